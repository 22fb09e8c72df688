//! Doing the damage that a fault describes.

use std::{collections::BTreeSet, path::Path, sync::atomic::Ordering};

use rand::SeedableRng;
use rand_pcg::Pcg64Mcg;

use super::{
    contents::Contents,
    fault::{Fault, FaultKind, FaultTarget, Injection},
    open::Volume,
    report::about,
};
use crate::{
    device::{Controller, TipSelection},
    error::{Error, Result},
    fs::FileKind,
    media::TipId,
    model::Lbn,
    text::show_path,
    units::show_count,
};

/// A sentence names no more tips than this.
const MAX_TIPS_NAMED: usize = 16;

impl Volume {
    pub(super) fn inject(&self, fault: &Fault) -> Result<Injection> {
        if !fault.is_lasting() && !self.is_mounted {
            return Err(Error::invalid(
                "this fault lasts as long as a mount; mount the image and name the mount point",
            ));
        }
        self.commit_until_clean()?;
        // Short, to be easy to type again.
        let seed = fault.seed.unwrap_or_else(|| rand::random::<u32>().into());
        let injection = self.without_noise(|contents| -> Result<Injection> {
            let (description, tips) = self.damage(contents, fault, seed)?;
            if let Ok(fs) = contents.files() {
                fs.drop_cache();
            }
            let (tips, lost_sectors) = (
                tips.iter().map(|tip| tip.0).collect(),
                contents.device()?.errors().lost_sectors,
            );
            Ok(Injection {
                description,
                tips,
                seed,
                lost_sectors,
            })
        })?;
        self.injections.fetch_add(1, Ordering::Release);
        self.flush()?;
        Ok(injection)
    }

    fn damage(
        &self,
        contents: &mut Contents,
        fault: &Fault,
        seed: u64,
    ) -> Result<(String, Vec<TipId>)> {
        let random = &mut Pcg64Mcg::seed_from_u64(seed);
        let flipped = |bits| format!("flipped {}", show_count(bits, "stored bit"));
        let description = match fault.kind {
            FaultKind::Crash(ref choice) => {
                return crash(
                    contents.device()?.controller(fault.member)?,
                    choice,
                    fault.silent,
                    random,
                );
            }
            FaultKind::CrashUnder { ref target, count } => {
                let (member, lbn) = home_of(contents, target, fault.member)?;
                return crash(
                    contents.device()?.controller(member)?,
                    &TipSelection::UnderSector { lbn: lbn.0, count },
                    fault.silent,
                    random,
                );
            }
            FaultKind::Device => format!(
                "destroyed member {}",
                contents.device()?.kill_member(fault.member)?
            ),
            FaultKind::Defect { tip, at, radius } => {
                return contents
                    .device()?
                    .controller(fault.member)?
                    .defect_at(tip, at, radius)
                    .map(describe_defects);
            }
            FaultKind::RandomDefects { count, radius } => {
                return contents
                    .device()?
                    .controller(fault.member)?
                    .random_defects(count, radius, random)
                    .map(describe_defects);
            }
            FaultKind::BitFlips(count) => flipped(
                contents
                    .device()?
                    .controller(fault.member)?
                    .flip_bits(count, random)?,
            ),
            FaultKind::BitFlipRate(rate) => flipped(
                contents
                    .device()?
                    .controller(fault.member)?
                    .flip_bits_at_rate(rate.get(), seed)?,
            ),
            FaultKind::OffTrack(ref target) => {
                let (member, lbn) = home_of(contents, target, fault.member)?;
                let (cylinder, hit) = contents
                    .device()?
                    .controller(member)?
                    .write_off_track(lbn)?;
                format!(
                    "wrote sector {} off track onto cylinder {cylinder}, over {}",
                    lbn.0,
                    show_count(hit, "written sector")
                )
            }
            FaultKind::ReadNoise(rate) => {
                let (chance, device) = (Controller::rate(rate.get())?, contents.device()?);
                match fault.member {
                    Some(_) => device
                        .controller(fault.member)?
                        .set_read_noise(chance, seed),
                    None => device.live_controllers().zip(0..).for_each(|(sled, nth)| {
                        sled.set_read_noise(chance, seed.wrapping_add(nth))
                    }),
                }
                format!(
                    "each bit that is read now flips with probability {}",
                    rate.get()
                )
            }
            FaultKind::SeekErrors(rate) => {
                if fault.member.is_some() {
                    contents.device()?.controller(fault.member)?;
                }
                self.timer
                    .set_seek_errors(fault.member, Controller::rate(rate.get())?, seed);
                format!("each seek now misses with probability {}", rate.get())
            }
        };
        Ok((description, Vec::new()))
    }
}

fn crash(
    device: &mut Controller,
    choice: &TipSelection,
    silent: bool,
    random: &mut Pcg64Mcg,
) -> Result<(String, Vec<TipId>)> {
    let tips = device.crash(choice, silent, random)?;
    let how = if silent {
        "silently crashed"
    } else {
        "crashed"
    };
    Ok((format!("{how} {}", list(&tips)), tips))
}

fn describe_defects((tips, subsectors): (BTreeSet<TipId>, u64)) -> (String, Vec<TipId>) {
    let tips = Vec::from_iter(tips);
    (
        format!(
            "damaged {} under {}",
            show_count(subsectors, "subsector"),
            list(&tips)
        ),
        tips,
    )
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
    fs.first_written_sector(inode.ino)?
        .ok_or_else(|| refuse("has no written sector"))
}
