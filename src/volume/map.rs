//! Where files lie on the sled, and how full its subregions are.

use std::{ffi::OsString, path::Path};

use serde::{Deserialize, Serialize};

use super::{
    commit::commit_until_clean,
    contents::{Contents, VolumeFs, about},
    open::Volume,
};
use crate::{
    array::BackingDevice,
    device::{BlockDevice, Member},
    error::Result,
    fs::{BLOCK_BYTES, FileExtent, Fill, FsError, FsResult, Grid, Ino, ZoneChoice},
    media::State,
    model::{Lbn, Span},
    text::unicode,
    timing::Plan,
};

/// Where files lie, and how full each subregion is.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Map {
    /// The files that were asked for.
    pub files: Vec<MappedFile>,
    /// The paths whose metadata is lost, so that nothing can be said of them.
    pub unlisted: Vec<String>,
    /// By X, and then by Y.
    pub subregions: Grid<Fill>,
    /// Those of the paths that are directories with a zone for their new files.
    #[serde(default)]
    pub directories: Vec<MappedDirectory>,
}

/// A directory for which a zone is chosen.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MappedDirectory {
    /// As that of a [`MappedFile`].
    pub path: String,
    /// The choice that its new files get.
    pub zone_choice: ZoneChoice,
}

/// Where one file lies.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MappedFile {
    /// From the root, as `/a/b`. Replacing each `\xHH` by that byte gives the path's bytes.
    pub path: String,
    /// In bytes.
    pub size: u64,
    /// In the order of the file's bytes. Holes have none.
    pub extents: Vec<FileExtent>,
    /// X and Y of each subregion that it touches, from 0 to 4.
    pub subregions: Vec<[u64; 2]>,
    /// The zone that the user has chosen for it.
    #[serde(default)]
    pub zone_choice: ZoneChoice,
}

/// A report takes no time on the sled, so the plans are dropped.
pub(super) fn map(volume: &Volume, paths: &[OsString]) -> Result<Map> {
    // On a full host, what is not placed yet is left out.
    let _ = commit_until_clean(volume);
    let mut files = Vec::new();
    let mut unlisted = Vec::new();
    let everything = [OsString::from("/")];
    let mut directories = Vec::new();
    for path in if paths.is_empty() && !volume.is_raw() {
        &everything
    } else {
        paths
    } {
        let find = |fs: &mut VolumeFs| {
            let (top, path) = fs.resolve(Path::new(path))?;
            let zone_choice = fs.zone_choice(top.ino).unwrap_or_default();
            if top.is_directory() && zone_choice != ZoneChoice::Auto {
                directories.push(MappedDirectory {
                    path: unicode(if path.is_empty() { b"/" } else { &path }),
                    zone_choice,
                });
            }
            fs.files_below(&top, path)
        };
        for (name, ino) in volume
            .without_noise(|contents| contents.files()?.planning(&mut Plan::default(), find))
            .map_err(about(Path::new(path)))?
        {
            // The lock is taken for each file, so one may have been deleted since.
            let mapped = ino.map(|ino| {
                volume.without_noise(|contents| {
                    contents
                        .files()?
                        .planning(&mut Plan::default(), |fs| map_file(fs, ino, &name))
                })
            });
            match mapped {
                None | Some(Err(FsError::Damaged(_))) => unlisted.push(unicode(&name)),
                Some(mapped) => files.extend(mapped?),
            }
        }
    }
    Ok(Map {
        files,
        unlisted,
        directories,
        subregions: volume.without_noise(fill)?.0,
    })
}

fn map_file(fs: &mut VolumeFs, ino: Ino, path: &[u8]) -> FsResult<Option<MappedFile>> {
    if !fs.exists(ino)? {
        return Ok(None);
    }
    let size = fs.attributes(ino)?.size;
    let extents = fs.extents(ino)?;
    let zone_choice = fs.zone_choice(ino).unwrap_or_default();
    let device = fs.device();
    let rows = extents.iter().flat_map(|extent| {
        Span::new(Lbn(extent.lbn), extent.sectors).cut_at(device.sectors_per_row())
    });
    let subregions: std::collections::BTreeSet<_> = rows
        .filter_map(|row| device.subregion(row.start))
        .map(|at| [at.x, at.y])
        .collect();
    Ok(Some(MappedFile {
        path: unicode(path),
        size,
        subregions: Vec::from_iter(subregions),
        extents,
        zone_choice,
    }))
}

pub(super) fn fill(contents: &mut Contents) -> Result<(Grid<Fill>, bool)> {
    match contents {
        Contents::Files(fs) if fs.has_subregions() => {
            Ok(fs.planning(&mut Plan::default(), VolumeFs::fill)?)
        }
        _ => Ok((fill_of_sectors(contents.device()?), true)),
    }
}

/// What is written of the first sled, which stands for all.
fn fill_of_sectors(device: &mut BackingDevice) -> Grid<Fill> {
    let mut grid = Grid::<Fill>::default();
    let Some(device) = device.live_controllers().next() else {
        return grid;
    };
    let mut count = |spans: &[Span], field: fn(&mut Fill) -> &mut u64| {
        for row in spans
            .iter()
            .flat_map(|span| span.cut_at(device.sectors_per_row()))
        {
            if let Some(at) = device.subregion(row.start) {
                *field(&mut grid[at.x as usize][at.y as usize]) +=
                    row.sectors * device.sector_bytes() as u64;
            }
        }
        grid.as_flattened_mut()
            .iter_mut()
            .map(field)
            .for_each(|bytes| *bytes = bytes.div_ceil(BLOCK_BYTES));
    };
    count(&[device.everything()], |fill| &mut fill.blocks);
    count(&device.runs(device.everything(), State::Written), |fill| {
        &mut fill.large
    });
    grid
}
