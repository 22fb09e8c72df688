//! The subcommands and flags that describe a fault, for `inject` and `test --fault`.

use std::{ffi::OsStr, path::PathBuf, time::Duration};

use clap::{ArgGroup, Args, CommandFactory, Parser, Subcommand, error::ErrorKind};

use super::wear_flags::WearFlags;
use crate::{
    error::{Error, Result},
    host_interface::{Moment, RequestKind},
    text::printable,
    units::parse_time,
    volume::{Delay, Fault},
};

/// A fault, as `inject` and `test --fault` take it.
#[derive(Args)]
pub(super) struct FaultFlags {
    #[command(subcommand)]
    kind: Kind,
    /// Make the random choices repeatable
    #[arg(long, value_name = "N", global = true)]
    seed: Option<u64>,
    /// Aim the fault at this member of an enclosure or a hybrid
    #[arg(long, value_name = "I", global = true)]
    member: Option<usize>,
    /// Strike after this much time
    #[arg(long, value_name = "TIME", value_parser = parse_time, global = true)]
    after: Option<Duration>,
    /// Strike once the device has had N more writes
    #[arg(long, value_name = "N", global = true)]
    after_writes: Option<u64>,
    /// Strike once the device has had N more flushes
    #[arg(long, value_name = "N", global = true)]
    after_flushes: Option<u64>,
}

#[derive(Parser)]
#[command(name = "--fault", about = None, no_binary_name = true, subcommand_value_name = "FAULT")]
struct FaultText {
    #[command(flatten)]
    fault: FaultFlags,
}

pub(super) fn is_fault_name(word: &OsStr) -> bool {
    FaultText::command().find_subcommand(word).is_some()
}

/// Reads the words that would follow `memsfs inject TARGET`.
pub(super) fn parse_fault(text: &str) -> Result<Fault> {
    let words = shlex::split(text).ok_or_else(|| Error::invalid("a quote is not closed"))?;
    let parsed = FaultText::try_parse_from(words).map_err(|usage| {
        let advice = if usage.kind() == ErrorKind::InvalidSubcommand {
            let command = FaultText::command();
            let names = Vec::from_iter(command.get_subcommands().map(|fault| fault.get_name()));
            format!("the faults are {}", names.join(", "))
        } else {
            "`memsfs inject --help` describes the faults".to_owned()
        };
        let usage = usage.to_string();
        let cause = usage
            .strip_prefix("error: ")
            .and_then(|rest| rest.split("\n\n").next());
        let cause =
            Vec::from_iter(cause.unwrap_or("that is no fault").split_whitespace()).join(" ");
        Error::invalid(printable(cause.as_bytes())).advise(advice)
    });
    let flags = parsed?.fault;
    if flags.plot().is_some() {
        return Err(Error::invalid(
            "only `memsfs inject` draws wear; leave out --plot",
        ));
    }
    flags.fault()
}

#[derive(Subcommand)]
enum Kind {
    /// Crash tips: their subsectors are overwritten, and they store nothing again
    #[command(after_help = "Example:\n  memsfs inject mnt crash --cluster 9 --silent")]
    #[command(group(ArgGroup::new("which").required(true).args(["tips", "random", "cluster", "sector", "file"])))]
    Crash {
        /// The numbers of the tips
        #[arg(long, value_name = "T,...", value_delimiter = ',')]
        tips: Vec<u64>,
        /// Any N of the tips in use
        #[arg(long, value_name = "N")]
        random: Option<u64>,
        /// N tips that are neighbors on the chip
        #[arg(long, value_name = "N")]
        cluster: Option<u64>,
        /// Tips that hold this sector, as many as --count says
        #[arg(long, value_name = "LBN", requires = "count")]
        sector: Option<u64>,
        /// Tips that hold this file's first sector, as many as --count says
        #[arg(long, value_name = "PATH", requires = "count")]
        file: Option<PathBuf>,
        /// How many of the tips under the sector or the file
        #[arg(long, value_name = "N", conflicts_with_all = ["tips", "random", "cluster"])]
        count: Option<u64>,
        /// Do not report the crash to the controller, so that it has to detect it when it reads or writes
        #[arg(long)]
        silent: bool,
    },
    /// Make a media defect: a round area that stores nothing. It may reach under neighboring tips
    #[command(after_help = "Example:\n  memsfs inject mnt defect --tip 500 --at 0,0 --radius 100")]
    #[command(group(ArgGroup::new("which").required(true).args(["tip", "random"])))]
    Defect {
        /// The tip in whose region it lies
        #[arg(long, value_name = "T", requires = "at")]
        tip: Option<u64>,
        /// Its center, in bits from the center of the region
        #[arg(long, value_name = "X,Y", value_parser = point, allow_hyphen_values = true, conflicts_with = "random")]
        at: Option<(i64, i64)>,
        /// N defects anywhere
        #[arg(long, value_name = "N")]
        random: Option<u64>,
        /// The radius of the defect
        #[arg(long, value_name = "BITS", default_value_t = 25)]
        radius: u64,
    },
    /// Flip stored bits of written sectors
    #[command(after_help = "Example:\n  memsfs inject mnt bit-flips --rate 1e-6")]
    #[command(group(ArgGroup::new("which").required(true).args(["count", "rate"])))]
    BitFlips {
        /// The number of bits to flip
        #[arg(long, value_name = "N")]
        count: Option<u64>,
        /// Flip each stored bit with this probability
        #[arg(long, value_name = "P", allow_hyphen_values = true)]
        rate: Option<f64>,
    },
    /// Let the write of one sector also overwrite the neighboring cylinder
    #[command(after_help = "Example:\n  memsfs inject mnt off-track --file movie")]
    #[command(group(ArgGroup::new("which").required(true).args(["sector", "file"])))]
    OffTrack {
        /// The sector whose write goes astray
        #[arg(long, value_name = "LBN")]
        sector: Option<u64>,
        /// The same for this file's first sector
        #[arg(long, value_name = "PATH")]
        file: Option<PathBuf>,
    },
    /// Destroy a whole member of an enclosure or a hybrid
    #[command(after_help = "Example:\n  memsfs inject mnt device --member 3")]
    Device,
    /// Flip bits as they are read, until the unmount or --rate 0
    #[command(after_help = "Example:\n  memsfs inject mnt noise --rate 1e-4")]
    Noise {
        /// The probability for each bit
        #[arg(long, value_name = "P", allow_hyphen_values = true)]
        rate: f64,
    },
    /// Let seeks miss and start over, until the unmount or --rate 0
    #[command(after_help = "Example:\n  memsfs inject mnt seek-errors --rate 0.01")]
    SeekErrors {
        /// The probability for each seek
        #[arg(long, value_name = "P", allow_hyphen_values = true)]
        rate: f64,
    },
    /// Cut the power of the host and the device: what is not committed is lost, and every request fails until the next mount
    #[command(after_help = "Example:\n  memsfs inject mnt power-cut --after-flushes 10")]
    PowerCut {
        /// Leave the sectors under the tips unreadable. The mount needs --write-cache
        #[arg(long)]
        torn: bool,
    },
    /// Let some of the device's requests fail with EIO
    #[command(after_help = "Example:\n  memsfs inject mnt io-errors --on flush --count 1")]
    #[command(group(ArgGroup::new("which").required(true).args(["count", "rate"])))]
    IoErrors {
        /// The kind of request
        #[arg(long, value_name = "read|write|flush")]
        on: RequestKind,
        /// The next N fail
        #[arg(long, value_name = "N")]
        count: Option<u64>,
        /// Each fails with this probability, until the unmount or --rate 0
        #[arg(long, value_name = "P", allow_hyphen_values = true)]
        rate: Option<f64>,
    },
    /// Let the device answer nothing for a while
    #[command(after_help = "Example:\n  memsfs inject mnt stall --for 2s")]
    Stall {
        /// How long it lasts
        #[arg(long = "for", value_name = "TIME", value_parser = parse_time)]
        time: Duration,
    },
    /// Let tips crash at random: for years on a virtual clock, or else in real time until the unmount
    #[command(
        after_help = "Example:\n  memsfs inject dev.img wear --tip-mttf 200y --for 10y --plot life.svg\n  memsfs inject mnt wear --tip-mttf 1h\n\n\
        With --for, the exit status is 3 if data is lost."
    )]
    Wear {
        /// The mean time to failure of each tip. The default device has 6800 in use, so at 1h two crash each second
        #[arg(long, value_name = "TIME", value_parser = parse_time)]
        tip_mttf: Duration,
        /// Go through this much time at once, with the rebuilds and the scrubs
        #[arg(long = "for", value_name = "TIME", value_parser = parse_time)]
        time: Option<Duration>,
        /// Let each failure take N neighboring tips, and be N times as rare
        #[arg(long, value_name = "N", requires = "time")]
        cluster: Option<u32>,
        /// Also draw the device's life into an SVG file
        #[arg(long, value_name = "FILE", requires = "time")]
        plot: Option<PathBuf>,
        #[command(flatten)]
        flags: WearFlags,
    },
    /// End all faults that are pending or still going on. Damage stays
    #[command(after_help = "Example:\n  memsfs inject mnt clear")]
    Clear,
}

fn point(text: &str) -> Result<(i64, i64)> {
    let point = text
        .split_once(',')
        .and_then(|(x, y)| x.trim().parse().ok().zip(y.trim().parse().ok()));
    point.ok_or_else(|| Error::invalid("write two whole numbers, as in 120,-40"))
}

impl Kind {
    /// The argument groups guarantee that one choice is present.
    fn fault(self, member: Option<usize>) -> Result<Fault> {
        Ok(match self {
            Self::Device => Fault::device(
                member.ok_or_else(|| Error::invalid("say which member dies, with --member I"))?,
            ),
            Self::Crash {
                tips,
                random,
                cluster,
                sector,
                file,
                count,
                silent,
            } => {
                let fault = (random
                    .map(Fault::crash_random)
                    .or(cluster.map(Fault::crash_cluster)))
                .or(sector
                    .zip(count)
                    .map(|(lbn, count)| Fault::crash_under_sector(lbn, count)))
                .or(file
                    .zip(count)
                    .map(|(path, count)| Fault::crash_under_file(path, count)))
                .unwrap_or(Fault::crash_tips(tips.into_iter().map(tip_number)));
                if silent { fault.silent() } else { fault }
            }
            Self::Defect {
                tip: Some(tip),
                at: Some(at),
                radius,
                ..
            } => Fault::defect(tip_number(tip), at, radius),
            Self::Defect { random, radius, .. } => {
                Fault::random_defects(random.unwrap_or_default(), radius)
            }
            Self::BitFlips {
                rate: Some(rate), ..
            } => Fault::bit_flip_rate(rate),
            Self::BitFlips { count, .. } => Fault::bit_flips(count.unwrap_or_default()),
            Self::OffTrack {
                file: Some(path), ..
            } => Fault::off_track_file(path),
            Self::OffTrack { sector, .. } => Fault::off_track_sector(sector.unwrap_or_default()),
            Self::Noise { rate } => Fault::read_noise(rate),
            Self::SeekErrors { rate } => Fault::seek_errors(rate),
            Self::PowerCut { torn: true } => Fault::power_cut().torn(),
            Self::PowerCut { torn: false } => Fault::power_cut(),
            Self::IoErrors {
                on,
                rate: Some(rate),
                ..
            } => Fault::io_error_rate(on, rate),
            Self::IoErrors { on, count, .. } => Fault::io_errors(on, count.unwrap_or_default()),
            Self::Stall { time } => Fault::stall(time),
            Self::Wear {
                tip_mttf,
                time: Some(time),
                cluster,
                flags,
                ..
            } => Fault::wear_for(flags.wear(tip_mttf).cluster(cluster.unwrap_or(1)), time),
            Self::Wear { flags, .. }
                if flags.weibull_shape.is_some() || flags.scrub_interval.is_some() =>
            {
                return Err(Error::invalid(
                    "--weibull-shape and --scrub-interval need --for",
                ));
            }
            Self::Wear {
                tip_mttf, flags, ..
            } if flags.silent => Fault::wear(tip_mttf).silent(),
            Self::Wear { tip_mttf, .. } => Fault::wear(tip_mttf),
            Self::Clear => Fault::clear(),
        })
    }
}

impl FaultFlags {
    /// Where to draw the years of wear.
    pub fn plot(&self) -> Option<PathBuf> {
        match &self.kind {
            Kind::Wear { plot, .. } => plot.clone(),
            _ => None,
        }
    }

    pub fn fault(self) -> Result<Fault> {
        let delays = [
            self.after.map(Delay::Time),
            self.after_writes.map(Moment::AfterWrite).map(Delay::Until),
            self.after_flushes.map(Moment::AfterFlush).map(Delay::Until),
        ];
        if delays.iter().flatten().count() > 1 {
            return Err(Error::invalid(
                "a fault waits for one thing; give only one of --after, --after-writes and --after-flushes",
            ));
        }
        let fault = self
            .seed
            .into_iter()
            .fold(self.kind.fault(self.member)?, Fault::seed);
        let fault = self.member.into_iter().fold(fault, Fault::member);
        Ok(delays.into_iter().flatten().fold(fault, Fault::delayed))
    }
}

/// One that is too large for any device is left to the device, which knows the valid range.
fn tip_number(tip: u64) -> u32 {
    u32::try_from(tip).unwrap_or(u32::MAX)
}
