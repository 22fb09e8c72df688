//! `memsfs place`: the zone of some files and directories, as the user chooses it.

use std::{ffi::OsString, path::Path};

use serde::{Deserialize, Serialize};

use super::{
    commit::commit_until_clean,
    contents::{VolumeFs, about, unmounted},
    maintenance::Progress,
    open::Volume,
};
use crate::{
    error::{Error, Result},
    fs::{BLOCK_BYTES, FileKind, Ino, Relocation, ZoneChoice},
    text::show_path,
    timing::Plan,
    units::show_size,
};

/// Once this many blocks have been left, commits make them free for the files that move next.
const RECLAIM_BLOCKS: u64 = 1024;

/// What [`Target::place`](crate::Target::place) has done.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Placed {
    /// The choice that the files and directories now have.
    pub zone_choice: ZoneChoice,
    /// The regular files at or below the paths.
    pub files: u64,
    /// The data that had to move.
    pub moved_bytes: u64,
}

fn find_target(fs: &mut VolumeFs, path: &Path) -> Result<(Ino, FileKind)> {
    let (inode, _) = fs.resolve(path).map_err(about(path))?;
    match inode.kind {
        FileKind::Regular | FileKind::Directory => Ok((inode.ino, inode.kind)),
        _ => Err(Error::invalid(format!(
            "{} holds no data; name a regular file or a directory",
            show_path(path)
        ))),
    }
}

/// Returns when the files have moved, and that is committed.
pub(super) fn place(
    volume: &Volume,
    paths: &[OsString],
    choice: ZoneChoice,
    progress: Progress<'_>,
) -> Result<Placed> {
    if volume.is_raw() {
        return Err(Error::invalid(format!(
            "{} is a raw device, and has no files to place",
            volume.name
        )));
    }
    let targets = volume.without_noise(|contents| {
        let fs = contents.files()?;
        if choice != ZoneChoice::Auto && !fs.uses_zones() {
            return Err(Error::invalid(format!(
                "{} has no {choice} zone, because it is a hybrid or has the layout simple; only --zone auto works on it",
                volume.name
            )).in_library("--zone auto", "ZoneChoice::Auto"));
        }
        if choice == ZoneChoice::Center && !fs.has_center() {
            return Err(Error::invalid(format!(
                "{} has no center zone, because no block fits its middle subregion; format it with a longer travel_um",
                volume.name
            )));
        }
        fs.planning(&mut Plan::default(), |fs| {
            let targets = paths.iter().map(|path| find_target(fs, Path::new(path)));
            targets.collect::<Result<Vec<_>>>()
        })
    })?;
    if !volume.is_mounted {
        volume.start()?;
    }
    let mut relocation = Relocation::new(&targets, choice);
    while relocate_step(volume, &mut relocation)? {
        if !progress(relocation.files, relocation.files_found()) {
            return Err(Error::failed(
                "interrupted; some files may have moved, and the same command moves the rest",
            ));
        }
    }
    commit_until_clean(volume)?;
    if choice != ZoneChoice::Auto && relocation.misplaced_blocks > 0 {
        let rest = show_size(relocation.misplaced_blocks * BLOCK_BYTES);
        return Err(Error::failed(format!(
            "the {choice} zone is full, so {rest} of these files stay outside it"
        ))
        .advise("make room there and run this again, or take the choice back with --zone auto")
        .in_library("--zone auto", "ZoneChoice::Auto"));
    }
    Ok(Placed {
        zone_choice: choice,
        files: relocation.files,
        moved_bytes: relocation.moved_blocks * BLOCK_BYTES,
    })
}

/// Read noise is muted, because a sector that it hid would be lost for good in its new place.
fn relocate_step(volume: &Volume, relocation: &mut Relocation) -> Result<bool> {
    let mut plan = Plan::background();
    let stepped = volume.without_noise(|contents| {
        let fs = contents.files()?;
        let has_more = fs.planning(&mut plan, |fs| fs.relocate_step(relocation))?;
        Ok::<_, Error>((has_more, fs.held_back_blocks()))
    });
    volume.timer.wait(plan);
    if volume.is_closing() {
        return Err(unmounted());
    }
    let (has_more, held_back_blocks) = stepped?;
    if held_back_blocks >= RECLAIM_BLOCKS {
        commit_until_clean(volume)?;
    }
    Ok(has_more)
}
