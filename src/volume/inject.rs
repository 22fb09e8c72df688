//! Doing the damage that a fault describes.

use std::{collections::BTreeSet, path::Path, sync::atomic::Ordering, time::Instant};

use itertools::Itertools;
use rand::SeedableRng;
use rand_pcg::Pcg64Mcg;

use super::{
    contents::{Contents, VolumeFs},
    fault::{Fault, FaultKind, FaultTarget, Injection},
    fault_status::FaultState,
    maintenance::Progress,
    map::about,
    open::Volume,
    schedule::await_strike,
    wear::Wear,
};
use crate::{
    array::{InterfaceFault, power_error},
    device::{Controller, TipSelection, check_rate},
    error::{Error, Result},
    fs::FileKind,
    media::TipId,
    model::Lbn,
    text::show_path,
    timing::Plan,
    units::{show_count, show_time},
};

/// A sentence names no more tips than this.
const MAX_TIPS_NAMED: usize = 16;

impl Volume {
    /// Returns when the fault has struck. A delayed one only has to be scheduled, unless it is to be waited for.
    pub(super) fn inject(&self, fault: &Fault, progress: Progress<'_>) -> Result<Injection> {
        if fault.needs_mount() && !self.is_mounted {
            return Err(Error::invalid(
                "this fault lasts as long as a mount; mount the image and name the mount point",
            ));
        }
        // Damage that is done at once checks its own arguments.
        if fault.needs_mount() {
            self.check_fault(fault)?;
        }
        // Short, to be easy to type again.
        let seed = fault.seed.unwrap_or_else(|| rand::random::<u32>().into());
        if !fault.is_power_cut() {
            self.empty_write_buffer();
        }
        if fault.delay.is_some() {
            let (scheduled, outcome) = self.schedule(fault, seed)?;
            return if fault.waits {
                await_strike(&outcome, progress)
            } else {
                Ok(scheduled)
            };
        }
        if fault.hits_requests() || fault.is_wear() {
            return self.strike_now(fault, seed);
        }
        self.commit_until_clean()?;
        let injection = self.strike_now(fault, seed)?;
        self.sync_image()?;
        Ok(injection)
    }

    /// Data that is read from the buffer would hide a fault of the device. What the device refuses stays there.
    fn empty_write_buffer(&self) {
        let mut plan = Plan::default();
        let _ = self.without_noise(|contents| {
            let fs = contents.files()?;
            fs.planning(&mut plan, |fs| fs.in_background(VolumeFs::write_back_all))
        });
        self.timer.start_at(Instant::now(), plan);
    }

    /// Commits nothing first.
    pub fn strike_now(&self, fault: &Fault, seed: u64) -> Result<Injection> {
        self.with(|contents| self.strike(contents, fault, seed))
    }

    pub(super) fn strike(
        &self,
        contents: &mut Contents,
        fault: &Fault,
        seed: u64,
    ) -> Result<Injection> {
        if contents.device()?.interface.has_lost_power() {
            return Err(power_error());
        }
        if fault.is_lasting() {
            self.check_still_writable()?;
        }
        let done = contents.without_noise(|contents| self.damage(contents, fault, seed))?;
        self.record_strike(contents, fault, seed, done)
    }

    /// Follows a strike, with its description and its tips.
    pub(super) fn record_strike(
        &self,
        contents: &mut Contents,
        fault: &Fault,
        seed: u64,
        (description, tips): (String, Vec<TipId>),
    ) -> Result<Injection> {
        self.drop_caches(contents);
        self.faults
            .lock()
            .note(FaultState::Struck, description.clone(), Some(seed));
        Ok(Injection {
            description,
            tips: tips.iter().map(|tip| tip.0).collect(),
            seed,
            lost_sectors: if fault.is_power_cut() {
                0
            } else {
                contents.device()?.errors().lost_sectors
            },
        })
    }

    /// They would hide a fault. The kernel's pages go at each file's next open.
    pub(super) fn drop_caches(&self, contents: &mut Contents) {
        if let Ok(fs) = contents.files() {
            fs.drop_cache();
        }
        self.injections.fetch_add(1, Ordering::Release);
    }

    /// The fault as the device carries it out by itself, if it does.
    pub(super) fn for_interface(&self, fault: &Fault, seed: u64) -> Option<InterfaceFault> {
        match fault.kind {
            FaultKind::PowerCut => Some(InterfaceFault::PowerCut {
                is_torn: fault.is_torn || self.write_cache.is_some_and(|cache| cache.is_torn),
                seed,
            }),
            FaultKind::IoErrors { on, count, rate } => Some(InterfaceFault::IoErrors {
                on,
                count,
                rate: rate.get(),
                seed,
            }),
            _ => None,
        }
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
            FaultKind::PowerCut | FaultKind::IoErrors { .. } => {
                let (device, fault) = (contents.device()?, self.for_interface(fault, seed));
                fault
                    .map(|fault| device.strike(fault))
                    .transpose()?
                    .unwrap_or_default()
            }
            FaultKind::Stall(time) => {
                self.stall_for(time);
                format!("the device answers nothing for {}", show_time(time))
            }
            FaultKind::Wear(mttf) => {
                let wear = Wear::start(contents.device()?, fault, mttf, seed);
                let description = wear.describe();
                self.faults.lock().set_wear(wear);
                description
            }
            FaultKind::Clear => {
                let device = contents.device()?;
                device
                    .live_controllers()
                    .for_each(|sled| sled.set_read_noise(0.0, seed));
                self.timer.set_seek_errors(None, 0.0, seed);
                let pending = self.end_faults(device, "`inject clear` came");
                format!(
                    "cleared {}, and ended those that were going on",
                    show_count(pending, "pending fault")
                )
            }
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
                let (chance, device) = (check_rate(rate.get())?, contents.device()?);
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
                    .set_seek_errors(fault.member, check_rate(rate.get())?, seed);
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
    Ok((description, tips.into_iter().merge(dead).collect()))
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
    fs.planning(&mut Plan::default(), |fs| fs.write_back(inode.ino))?;
    fs.first_written_sector(inode.ino)?
        .ok_or_else(|| refuse("has no written sector"))
}
