//! Rebuilds, scrubs and write-backs. They go in small steps, and wait for the sleds after each, so
//! that users' requests are served in between.

use serde::{Deserialize, Serialize};

use super::{
    commit::commit_until_clean,
    contents::{Contents, unmounted},
    losses::damaged_paths,
    open::Volume,
};
use crate::{
    array::BackingDevice,
    error::{Error, Result},
    model::Lbn,
    timing::{AccessCause, Plan},
};

/// Is told how much of how much is done, and says whether to go on.
pub(crate) type Progress<'a> = &'a mut dyn FnMut(u64, u64) -> bool;

/// The result of a scrub, a rebuild or a write-back.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
#[must_use = "it says whether data is lost"]
pub struct Mended {
    /// The sectors that this run had to correct.
    pub corrected_sectors: u64,
    /// The sectors that cannot be read now.
    pub lost_sectors: u64,
    /// The files that cannot be read in full. A path that ends in `/` cannot be listed.
    pub damaged_files: Vec<String>,
}

/// Runs `step` until it has no more progress to report. Returns the sectors that it corrected.
fn in_steps(
    volume: &Volume,
    cause: AccessCause,
    progress: Progress<'_>,
    mut step: impl FnMut(&mut BackingDevice, &mut Plan) -> Result<Option<(u64, u64)>>,
) -> Result<u64> {
    let mut corrected = 0;
    loop {
        let mut plan = Plan::background().caused_by(cause);
        let stepped = volume.with_device(|device| {
            volume.halt.check_power()?;
            volume.image.check_still_writable()?;
            let before = device.corrected_sectors();
            let stepped = step(device, &mut plan);
            corrected += device.corrected_sectors().saturating_sub(before);
            stepped
        });
        volume.timer.wait(plan);
        match stepped? {
            None => return Ok(corrected),
            Some(_) if volume.is_closing() => return Err(unmounted()),
            Some((done, all)) if !progress(done, all) => {
                return Err(Error::failed("interrupted"));
            }
            Some(_) => {}
        }
    }
}

fn for_each_of(
    volume: &Volume,
    cause: AccessCause,
    places: std::collections::BTreeSet<u64>,
    progress: Progress<'_>,
    step: fn(&mut BackingDevice, u64, &mut Plan) -> Result<()>,
) -> Result<u64> {
    let mut rest = (1..).zip(&places);
    in_steps(volume, cause, progress, |device, plan| {
        rest.next()
            .map(|(done, &place)| step(device, place, plan).map(|()| (done, places.len() as u64)))
            .transpose()
    })
}

/// Gives members back what they have lost and the others know.
fn restore_lost(volume: &Volume, cause: AccessCause, progress: Progress<'_>) -> Result<u64> {
    for_each_of(
        volume,
        cause,
        volume.with_device(|device| Ok(device.places_to_restore()))?,
        progress,
        BackingDevice::restore_lost,
    )
}

pub(super) fn rebuild(volume: &Volume, progress: Progress<'_>) -> Result<u64> {
    let rebuilt = in_steps(volume, AccessCause::Rebuild, progress, |device, plan| {
        device.rebuild_step(plan)?;
        Ok(device
            .needs_rebuild()
            .then(|| ((1e3 * device.rebuild_progress()) as u64, 1000)))
    })?;
    Ok(rebuilt + restore_lost(volume, AccessCause::Rebuild, progress)?)
}

pub(super) fn scrub(volume: &Volume, progress: Progress<'_>) -> Result<u64> {
    let tracks =
        volume.with_device(|device| device.repair_records().map(|_| device.written_tracks()))?;
    let scrubbed = for_each_of(
        volume,
        AccessCause::Scrub,
        tracks,
        progress,
        BackingDevice::scrub_track,
    );
    // Also when it is interrupted, because only a flush saves its last remaps.
    volume.sync_image()?;
    Ok(scrubbed? + restore_lost(volume, AccessCause::Scrub, progress)?)
}

pub(super) fn write_back(volume: &Volume, progress: Progress<'_>) -> Result<u64> {
    let mut next = Lbn(0);
    let mut at_first = None;
    in_steps(volume, AccessCause::Data, progress, |device, plan| {
        let hybrid = device
            .hybrid()
            .ok_or_else(|| Error::invalid("only a hybrid has anything to write back"))?;
        let from = hybrid.write_back_step(next, plan)?;
        let traffic = hybrid.traffic();
        let all = *at_first.get_or_insert(traffic.dirty_bytes);
        next = from.unwrap_or(next);
        Ok(from.map(|_| (all.saturating_sub(traffic.dirty_bytes), all)))
    })
}

/// A lost copy of metadata is no lost data: the other copy restores it.
pub(super) fn repair_metadata(volume: &Volume) -> Result<()> {
    let mut plan = Plan::background().caused_by(AccessCause::Metadata);
    let repaired = volume.without_noise(|contents| {
        volume.image.check_still_writable()?;
        match contents {
            Contents::Files(fs) => match fs.device().lost_runs().len() {
                0 => Ok(()),
                _ => fs.planning(&mut plan, |fs| fs.repair_copies()),
            },
            _ => Ok(()),
        }
    });
    volume.timer.wait(plan);
    Ok(repaired?)
}

/// Runs a user's rebuild or scrub, which returns the sectors that it corrected, and reports on it.
pub(super) fn maintain(volume: &Volume, work: impl FnOnce() -> Result<u64>) -> Result<Mended> {
    commit_until_clean(volume)?;
    let corrected = work()?;
    allow_repairs(volume);
    finish_maintenance(volume, corrected)
}

/// Lets the filesystem of an image that is not mounted write. That discards what a crash left behind. A damaged tree still
/// gets its copies repaired.
pub(super) fn allow_repairs(volume: &Volume) {
    if !volume.is_mounted {
        let _ = volume.with(|contents| {
            contents
                .files()
                .and_then(|fs| fs.start_writing().inspect_err(|_| fs.allow_copy_repairs()))
        });
    }
}

/// Ends a scrub or a rebuild, and finds out what is lost.
pub(super) fn finish_maintenance(volume: &Volume, corrected_sectors: u64) -> Result<Mended> {
    commit_until_clean(volume)?;
    repair_metadata(volume)?;
    volume.sync_image()?;
    volume.without_noise(|contents| {
        let lost = contents.device()?.lost_runs();
        Ok(Mended {
            corrected_sectors,
            lost_sectors: lost.iter().map(|run| run.sectors).sum(),
            damaged_files: damaged_paths(contents)?,
        })
    })
}
