//! The flags that build an enclosure or a hybrid, for `mkfs`, `run` and `simulate`.

use clap::{Args, ValueEnum};

use crate::{
    array::{ArrayConfig, CachePolicy, Enclosure, Hybrid, Raid, Sparing},
    error::{Error, Result},
    model::DriveParameters,
    units::parse_size,
    volume::Format,
};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Kind {
    /// Writes are appended to logs
    WriteBuffer,
    /// A write-back cache of segments
    Cache,
}

pub(super) fn needs_mems() -> Error {
    Error::invalid("enclosures and hybrids are built from MEMS devices; choose another --device")
}

#[derive(Args)]
pub(super) struct ArrayFlags {
    /// An enclosure of this level: 1, 5 or 6
    #[arg(
        long,
        value_name = "LEVEL",
        conflicts_with = "hybrid",
        help_heading = "Enclosures"
    )]
    raid: Option<Raid>,
    /// The number of data and parity members, without the spares [default: 2 for level 1, and else the level]
    #[arg(long, value_name = "N", requires = "raid", help_heading = "Enclosures")]
    members: Option<usize>,
    /// The number of spare members [default: 0]
    #[arg(long, value_name = "K", requires = "raid", help_heading = "Enclosures")]
    spare_members: Option<usize>,
    /// Where the spare space is: dedicated members, or distributed over all [default: dedicated]
    #[arg(
        long,
        value_name = "NAME",
        requires = "raid",
        help_heading = "Enclosures"
    )]
    sparing: Option<Sparing>,
    /// Put the MEMS device in front of an Atlas 10K disk
    #[arg(
        long,
        value_name = "KIND",
        ignore_case = true,
        help_heading = "Hybrids"
    )]
    hybrid: Option<Kind>,
    /// How much of the MEMS device the hybrid uses [default: 256M]
    #[arg(long, value_name = "SIZE", value_parser = parse_size, requires = "hybrid", help_heading = "Hybrids")]
    mems_size: Option<u64>,
    /// The size of a segment or a log [default: 64K for a cache, 128K for a write buffer]
    #[arg(long, value_name = "SIZE", value_parser = parse_size, help_heading = "Hybrids")]
    segment: Option<u64>,
    /// Which segment a cache evicts: lru or lfuda [default: lru]
    #[arg(long, value_name = "NAME", help_heading = "Hybrids")]
    replacement: Option<CachePolicy>,
    /// Answer a miss only once the segment is on the MEMS device
    #[arg(long, help_heading = "Hybrids")]
    no_shortcut: bool,
    /// Reuse a dirty segment's place only once it is on the disk
    #[arg(long, help_heading = "Hybrids")]
    no_immediate_report: bool,
    /// Always fetch a whole segment from the disk before writing part of it
    #[arg(long, help_heading = "Hybrids")]
    no_partial_write: bool,
    /// Cache sequential streams too
    #[arg(long, help_heading = "Hybrids")]
    no_bypass: bool,
}

impl ArrayFlags {
    pub fn default_to_spares(&mut self, spare_members: usize) {
        self.spare_members.get_or_insert(spare_members);
    }

    pub fn is_hybrid(&self) -> bool {
        self.hybrid.is_some()
    }

    /// A cache as the flags tune it.
    pub fn cache(&self) -> Hybrid {
        let cache = Hybrid::cache()
            .replacement(self.replacement.unwrap_or_default())
            .bypass(!self.no_bypass);
        self.sized(
            cache
                .shortcut(!self.no_shortcut)
                .immediate_report(!self.no_immediate_report)
                .partial_write(!self.no_partial_write),
        )
    }

    fn sized(&self, hybrid: Hybrid) -> Hybrid {
        self.segment.into_iter().fold(
            self.mems_size.into_iter().fold(hybrid, Hybrid::mems_size),
            Hybrid::segment,
        )
    }

    /// An image of such a drive, or of such drives.
    pub fn format(&self, drive: &DriveParameters) -> Result<Format> {
        match (drive, self.config()?) {
            (DriveParameters::Sled(sled), config) => {
                Ok(Format::new().device(sled.clone()).array(config))
            }
            (DriveParameters::Disk(disk), None) => Ok(Format::new().disk_with(*disk)),
            (DriveParameters::Disk(_), Some(_)) => Err(needs_mems()),
        }
    }

    pub fn config(&self) -> Result<Option<ArrayConfig>> {
        let tunes_a_cache = self.replacement.is_some()
            || self.no_shortcut
            || self.no_immediate_report
            || self.no_partial_write
            || self.no_bypass;
        match (self.hybrid, self.raid) {
            (Some(Kind::Cache), _) => Ok(Some(ArrayConfig::Hybrid(self.cache()))),
            _ if tunes_a_cache => Err(Error::invalid(
                "--replacement and the switches for a cache go with --hybrid cache",
            )),
            (Some(Kind::WriteBuffer), _) => Ok(Some(ArrayConfig::Hybrid(
                self.sized(Hybrid::write_buffer()),
            ))),
            _ if self.segment.is_some() => Err(Error::invalid("--segment goes with --hybrid")),
            (None, raid) => Ok(raid.map(|raid| {
                let members = self.members.unwrap_or(match raid {
                    Raid::Mirror => 2,
                    Raid::Five => 5,
                    Raid::Six => 6,
                });
                ArrayConfig::Enclosure(
                    Enclosure::new(raid, members)
                        .spare_members(self.spare_members.unwrap_or(0))
                        .sparing(self.sparing.unwrap_or_default()),
                )
            })),
        }
    }
}
