//! The faults that damage the medium at one stroke: their checks, and what each does.

use std::{collections::BTreeSet, path::Path};

use itertools::Itertools;
use rand::SeedableRng;
use rand_pcg::Pcg64Mcg;

use super::{
    fault::{Fault, FaultTarget, MediumFault},
    life::Life,
    struck::Struck,
};
use crate::{
    array::BackingDevice,
    device::{BlockDevice, Controller, TipSelection, check_rate},
    error::{Error, Result},
    fs::FileKind,
    media::TipId,
    model::{Lbn, Span},
    text::show_path,
    timing::Plan,
    units::show_count,
    volume::contents::{Contents, RAW_HAS_NO_FILES, about},
};

/// A sentence names no more tips than this.
const MAX_TIPS_NAMED: usize = 16;

impl MediumFault {
    pub(super) fn check(
        &self,
        device: &mut BackingDevice,
        member: Option<usize>,
        is_raw: bool,
    ) -> Result<()> {
        if let Self::CrashUnder { target, .. } | Self::OffTrack(target) = self
            && is_raw
            && matches!(target, FaultTarget::File(_))
        {
            return Err(Error::invalid(RAW_HAS_NO_FILES));
        }
        if member.is_some() && !matches!(self, Self::Device) {
            device.controller(member)?;
        }
        let random = &mut Pcg64Mcg::seed_from_u64(0);
        match *self {
            Self::Crash(ref choice) => device
                .controller(member)?
                .choose_tips(choice, random)
                .map(drop),
            Self::CrashUnder { count: 0, .. } | Self::BitFlips(0) => {
                Err(Error::invalid("the count must be at least 1"))
            }
            Self::CrashUnder { ref target, .. } | Self::OffTrack(ref target) => match *target {
                FaultTarget::Sector(lbn) => device.within(Span::new(Lbn(lbn), 1)).map(drop),
                FaultTarget::File(_) => Ok(()),
            },
            Self::Defect { tip, at, radius } => device
                .controller(member)?
                .aim_defect(tip, at, radius)
                .map(drop),
            Self::RandomDefects { count, radius } => device
                .controller(member)?
                .aim_random_defects(count, radius, random)
                .map(drop),
            Self::BitFlips(_) => device.controller(member).map(drop),
            Self::BitFlipRate(rate) => device
                .controller(member)
                .and(check_rate(rate.get()))
                .map(drop),
            Self::Device => device.member_to_kill(member).map(drop),
            Self::YearsOfWear(wear, time) => wear.check(("--for", time)),
        }
    }

    pub(super) fn strike(
        &self,
        contents: &mut Contents,
        fault: &Fault,
        seed: u64,
    ) -> Result<Struck> {
        let random = &mut Pcg64Mcg::seed_from_u64(seed);
        let flipped = |bits| format!("flipped {}", show_count(bits, "stored bit")).into();
        let device = contents.device()?;
        match *self {
            Self::Crash(ref choice) => crash(
                device.controller(fault.member)?,
                choice,
                fault.silent,
                random,
            ),
            Self::CrashUnder { ref target, count } => {
                let (member, lbn) = home_of(contents, target, fault.member)?;
                let choice = TipSelection::UnderSector { lbn: lbn.0, count };
                crash(
                    contents.device()?.controller(member)?,
                    &choice,
                    fault.silent,
                    random,
                )
            }
            Self::YearsOfWear(..) => {
                let mut life = Life::new(contents, fault, seed)?;
                while life.step(contents)? {}
                life.finish(contents)
            }
            Self::Device => {
                Ok(format!("destroyed member {}", device.kill_member(fault.member)?).into())
            }
            Self::Defect { tip, at, radius } => {
                let sled = device.controller(fault.member)?;
                sled.defect_at(tip, at, radius).map(describe_defects)
            }
            Self::RandomDefects { count, radius } => {
                let sled = device.controller(fault.member)?;
                sled.random_defects(count, radius, random)
                    .map(describe_defects)
            }
            Self::BitFlips(count) => {
                let sled = device.controller(fault.member)?;
                sled.flip_bits(count, random).map(flipped)
            }
            Self::BitFlipRate(rate) => {
                let sled = device.controller(fault.member)?;
                sled.flip_bits_at_rate(rate.get(), seed).map(flipped)
            }
            Self::OffTrack(ref target) => {
                let (member, lbn) = home_of(contents, target, fault.member)?;
                let sled = contents.device()?.controller(member)?;
                let (cylinder, hit) = sled.write_off_track(lbn)?;
                let hit = show_count(hit, "written sector");
                Ok(format!(
                    "wrote sector {} off track onto cylinder {cylinder}, over {hit}",
                    lbn.0
                )
                .into())
            }
        }
    }
}

fn crash(
    device: &mut Controller,
    choice: &TipSelection,
    silent: bool,
    random: &mut Pcg64Mcg,
) -> Result<Struck> {
    let chosen = device.choose_tips(choice, random)?;
    let (dead, tips): (Vec<_>, Vec<_>) = chosen.iter().partition(|&&tip| device.has_crashed(tip));
    device.crash_tips(&chosen, silent)?;
    let how = if silent {
        "silently crashed"
    } else {
        "crashed"
    };
    let description = match (&tips[..], &dead[..]) {
        (_, []) => format!("{how} {}", list(&tips)),
        ([], _) => format!("crashed no tip; already dead: {}", list(&dead)),
        _ => format!("{how} {}; already dead: {}", list(&tips), list(&dead)),
    };
    Ok(Struck {
        description,
        tips: tips.into_iter().merge(dead).collect(),
        ..Struck::default()
    })
}

fn describe_defects((tips, subsectors): (BTreeSet<TipId>, u64)) -> Struck {
    let tips = Vec::from_iter(tips);
    let damaged = show_count(subsectors, "subsector");
    Struck {
        description: format!("damaged {damaged} under {}", list(&tips)),
        tips,
        ..Struck::default()
    }
}

fn list(tips: &[TipId]) -> String {
    let named: Vec<String> = tips
        .iter()
        .take(MAX_TIPS_NAMED)
        .map(|tip| tip.0.to_string())
        .collect();
    let rest = if tips.len() > MAX_TIPS_NAMED {
        ", ..."
    } else {
        ""
    };
    let colon = if tips.is_empty() { "" } else { ": " };
    format!(
        "{}{colon}{}{rest}",
        show_count(tips.len(), "tip"),
        named.join(", ")
    )
}

/// The member that is meant, and the sector there. Another member than the sector's own has a sector
/// of the same stripe at that place.
fn home_of(
    contents: &mut Contents,
    target: &FaultTarget,
    member: Option<usize>,
) -> Result<(Option<usize>, Lbn)> {
    let lbn = sector_of(contents, target)?;
    contents
        .device()?
        .home_of(lbn)
        .map(|home| (member.or(Some(home.0)), home.1))
}

fn sector_of(contents: &mut Contents, target: &FaultTarget) -> Result<Lbn> {
    let path = match target {
        FaultTarget::Sector(lbn) => return Ok(Lbn(*lbn)),
        FaultTarget::File(path) => Path::new(path),
    };
    let fs = contents.files()?;
    let inode = fs.resolve(path).map_err(about(path))?.0;
    let refuse = |why| {
        Error::invalid(format!(
            "{} {why}; name a file that holds data",
            show_path(path)
        ))
    };
    if inode.kind != FileKind::Regular {
        return Err(refuse("is not a regular file"));
    }
    fs.planning(&mut Plan::default(), |fs| fs.write_back(inode.ino))?;
    fs.first_written_sector(inode.ino)?
        .ok_or_else(|| refuse("has no written sector"))
}
