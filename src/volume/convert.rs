//! Converting tip groups to spares, and back. The filesystem moves off them first, in small steps.

use serde::{Deserialize, Serialize};

use super::{
    commit::commit_until_clean,
    contents::{Contents, VolumeFs, unmounted},
    maintenance::Progress,
    open::Volume,
};
use crate::{
    device::Controller,
    error::{Error, Result},
    fs::{BLOCK_BYTES, Evacuation, FsError},
    timing::Plan,
    units::show_size,
};

/// A pass can miss what changes behind it.
const MAX_PASSES: usize = 4;

/// Each block that moves may split an extent, and about this many such splits take one more block of the tree.
const MOVES_PER_TREE_BLOCK: u64 = 16;

/// Which way [`Target::convert`](crate::Target::convert) goes, with a number of tip groups.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Conversion {
    /// Moves the files off the groups, and makes their tips spares.
    ToSpares(u64),
    /// Gives back converted groups whose spares are not in use.
    ToCapacity(u64),
}

/// What a conversion has done, or would do.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Converted {
    /// Whether it was only planned.
    pub dry_run: bool,
    /// All the groups that are spares afterward.
    pub converted_groups: u64,
    /// The spare tips that were free before it.
    pub spares_free_before: u64,
    /// Those that are free afterward.
    pub spares_free: u64,
    /// The filesystem's size before it, as `df` gives it.
    pub size_bytes_before: u64,
    /// The size afterward.
    pub size_bytes: u64,
    /// The files' data and the metadata that lie on the groups.
    pub moved_bytes: u64,
}

fn controller(fs: &mut VolumeFs) -> Result<&mut Controller> {
    fs.device().check_has_tips()?;
    if fs.device().array_config().is_some() {
        return Err(Error::invalid(
            "only a single image can be converted; give an enclosure more spare members with `memsfs restock`",
        ));
    }
    fs.device().controller(None)
}

/// Leaves the plan in the controller, unless it fails.
fn plan(
    fs: &mut VolumeFs,
    conversion: Conversion,
    dry_run: bool,
) -> Result<(Converted, Evacuation)> {
    let before = fs.capacity();
    let fixed = fs.superblock_sectors();
    let device = controller(fs)?;
    let spares_free_before = device.tips().spares_free.into();
    let sectors = match conversion {
        Conversion::ToSpares(groups) => device.plan_spares(groups, &fixed)?,
        Conversion::ToCapacity(groups) => device.plan_capacity(groups).map(|()| Vec::new())?,
    };
    let (converted_groups, spares_free) = device.planned_tips();
    let evacuation = fs.begin_evacuation(&sectors);
    let after = fs.capacity();
    let moved_blocks = fs.blocks_to_evacuate(&evacuation);
    let needed_blocks =
        before.blocks.saturating_sub(after.blocks) + moved_blocks / MOVES_PER_TREE_BLOCK;
    if needed_blocks > before.free_blocks {
        controller(fs)?.abandon_conversion();
        let [needed, free] =
            [needed_blocks, before.free_blocks].map(|blocks| show_size(blocks * BLOCK_BYTES));
        return Err(Error::failed(format!(
            "the files would not fit: that takes {needed}, and {free} are free"
        ))
        .advise("delete some, or convert fewer groups"));
    }
    let converted = Converted {
        dry_run,
        converted_groups,
        spares_free_before,
        spares_free,
        size_bytes_before: before.blocks * BLOCK_BYTES,
        size_bytes: after.blocks * BLOCK_BYTES,
        moved_bytes: moved_blocks * BLOCK_BYTES,
    };
    Ok((converted, evacuation))
}

fn carry_out(fs: &mut VolumeFs) -> Result<()> {
    if fs.device().interface.has_lost_power() {
        return Err(Error::failed("the power is cut"));
    }
    controller(fs)?.convert()
}

pub(super) fn convert(
    volume: &Volume,
    conversion: Conversion,
    dry_run: bool,
    progress: Progress<'_>,
) -> Result<Converted> {
    if volume.is_raw() {
        return Err(Error::invalid(format!(
            "{} is a raw device, whose sectors cannot be moved; make it with more spares, as with --set spare_tips=200",
            volume.name
        )).in_library("--set spare_tips=200", "the parameter spare_tips"));
    }
    if !volume.is_mounted {
        volume.start()?;
    }
    let (converted, moving) = volume.with(|contents| {
        if !dry_run {
            volume.image.check_still_writable()?;
        }
        let fs = contents.files()?;
        let (converted, evacuation) = plan(fs, conversion, dry_run)?;
        // Groups that come back must not be used before they are back.
        let has_to_move = !dry_run && matches!(conversion, Conversion::ToSpares(_));
        if !has_to_move {
            let done = if dry_run { Ok(()) } else { carry_out(fs) };
            controller(fs)?.abandon_conversion();
            done?;
        }
        let moving = has_to_move.then(|| PlannedConversion {
            volume,
            reopens: volume.image.reopens(),
            evacuation,
            blocks: converted.moved_bytes / BLOCK_BYTES,
        });
        Ok::<_, Error>((converted, moving))
    })?;
    if let Some(mut moving) = moving {
        // After a success, a plan in the controller is that of the next conversion.
        moving.run(progress).inspect_err(|_| moving.abandon())?;
    }
    Ok(converted)
}

/// A conversion whose plan is in the controller, and whose files have yet to move.
struct PlannedConversion<'a> {
    volume: &'a Volume,
    /// Those of the image when the plan was made.
    reopens: u64,
    evacuation: Evacuation,
    /// How many have to move.
    blocks: u64,
}

impl PlannedConversion<'_> {
    /// The filesystem, unless the image has been opened again since the plan was made. The plan is gone
    /// then, and one in the new controller is that of another conversion.
    fn files<'a>(&self, contents: &'a mut Contents) -> Result<&'a mut VolumeFs> {
        if self.volume.image.reopens() != self.reopens {
            return Err(Error::failed(
                "a remount interrupted the conversion, so no group is converted",
            )
            .advise("run it again"));
        }
        Ok(contents.files()?)
    }

    fn run(&mut self, progress: Progress<'_>) -> Result<()> {
        for _ in 0..MAX_PASSES {
            while self.move_some_blocks()? {
                if !progress(self.evacuation.moved_blocks.min(self.blocks), self.blocks) {
                    return Err(Error::failed("interrupted; no group is converted"));
                }
            }
            if self.convert_if_empty()? {
                return Ok(());
            }
            self.evacuation.start_over();
        }
        Err(
            Error::failed("some blocks of those groups stay in use, so no group is converted")
                .advise("run `memsfs fsck --repair` on the image")
                .naming_repair(),
        )
    }

    /// Says whether the pass has more to do.
    fn move_some_blocks(&mut self) -> Result<bool> {
        let volume = self.volume;
        let mut plan = Plan::background();
        let stepped = volume.without_noise(|contents| {
            let fs = self.files(contents)?;
            match fs.planning(&mut plan, |fs| fs.evacuate_step(&mut self.evacuation)) {
                Err(FsError::NoSpace) => Err(Error::failed(
                    "the files do not fit any more, so no group is converted",
                )),
                other => Ok(other?),
            }
        });
        volume.timer.wait(plan);
        if volume.is_closing() {
            return Err(unmounted());
        }
        stepped
    }

    fn convert_if_empty(&mut self) -> Result<bool> {
        commit_until_clean(self.volume)?;
        let mut plan = Plan::background();
        let is_done = self.volume.with(|contents| {
            let fs = self.files(contents)?;
            fs.planning(&mut plan, VolumeFs::commit_until_clean)?;
            match fs.blocks_to_evacuate(&self.evacuation) {
                0 => carry_out(fs).map(|()| true),
                _ => Ok(false),
            }
        });
        self.volume.timer.wait(plan);
        is_done
    }

    fn abandon(&self) {
        let _ = self
            .volume
            .with(|contents| controller(self.files(contents)?).map(Controller::abandon_conversion));
    }
}
