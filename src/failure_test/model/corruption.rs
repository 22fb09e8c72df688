//! The fault `corrupt`: damage to one of the files that the program has left.

use std::{ffi::OsStr, os::unix::ffi::OsStrExt, sync::Arc};

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::{
    file_fault::FileFault,
    state::{Recording, State},
    workspace::Workspace,
};
use crate::{
    crash_model::{in_turns, path_pattern, rarest_first},
    error::Result,
    fs::{BLOCK_BYTES, Ino, IoMode, Operation, SetAttributes},
    text::unicode,
};

/// A file is damaged at its start, at its end, and at random in up to so many places in all.
const MAX_PLACES: u64 = 32;

#[derive(Clone, Copy)]
enum Damage {
    FlippedBit,
    ZeroedBlock,
    CutOffEnd,
}

#[derive(Clone)]
pub(super) struct Corruption {
    path: Arc<[u8]>,
    offset: u64,
    damage: Damage,
}

const DAMAGES: [Damage; 3] = [Damage::FlippedBit, Damage::ZeroedBlock, Damage::CutOffEnd];

/// One for each sector, besides the two ends.
fn count_places(size: u64) -> u64 {
    (2 + size.div_ceil(512)).min(size).min(MAX_PLACES)
}

/// Each file gets its turn before any gets a second. Also returns their number.
pub(super) fn corruptions(
    workspace: &mut Workspace<'_>,
    state: &State,
    fault: &FileFault,
    seed: u64,
) -> Result<(impl Iterator<Item = Corruption> + Send + use<>, u64)> {
    let files = workspace.inspect(state, |fs| {
        let root = fs.attributes(Ino::ROOT)?;
        let mut files = Vec::new();
        for (path, ino) in fs.files_below(&root, Vec::new())? {
            let size = ino.map_or(Ok(0), |ino| fs.attributes(ino).map(|inode| inode.size))?;
            let text = unicode(&path[1..]);
            if size > 0 && fault.covers(&text) {
                files.push((path_pattern(&text), (Arc::<[u8]>::from(path), size)));
            }
        }
        Ok(in_turns(rarest_first(files.into_iter())))
    })?;
    if files.is_empty() {
        return Err(fault.refusal_without_target());
    }
    let place_count: u64 = files.iter().map(|file| count_places(file.1)).sum();
    let mut random = Pcg64Mcg::seed_from_u64(seed);
    let places = itertools::iproduct!(0..MAX_PLACES, files);
    let places = places.filter(|(nth, (_, size))| *nth < count_places(*size));
    let corruptions = places.flat_map(move |(nth, (path, size))| {
        let offset = match nth {
            0 => size - 1,
            1 => 0,
            _ => random.random_range(0..size),
        };
        DAMAGES.map(|damage| Corruption {
            path: Arc::clone(&path),
            offset,
            damage,
        })
    });
    Ok((corruptions, place_count * DAMAGES.len() as u64))
}

impl Corruption {
    /// Returns the damage as a recording that follows `state`, and in words.
    pub fn inflict(
        &self,
        workspace: &mut Workspace<'_>,
        state: &State,
    ) -> Result<(Arc<Recording>, String)> {
        let offset = self.offset;
        let block_start = offset - offset % BLOCK_BYTES;
        let (ino, mut block) = workspace.inspect(state, |fs| {
            let path = OsStr::from_bytes(&self.path);
            let ino = fs.resolve(path.as_ref())?.0.ino;
            Ok((
                ino,
                fs.read(ino, block_start, BLOCK_BYTES as usize, IoMode::Buffered)?,
            ))
        })?;
        let write = |offset, data| Operation::Write {
            ino,
            offset,
            data,
            io_mode: IoMode::Buffered,
        };
        let (operation, words) = match self.damage {
            Damage::FlippedBit => {
                let byte = &mut block[(offset - block_start) as usize..][..1];
                byte[0] ^= 1 << (offset % 8);
                (
                    write(offset, byte),
                    format!("a flipped bit in byte {offset}"),
                )
            }
            Damage::ZeroedBlock => {
                block.fill(0);
                (
                    write(block_start, &block),
                    format!("a zeroed block at {block_start}"),
                )
            }
            Damage::CutOffEnd => {
                let changes = SetAttributes {
                    size: Some(offset),
                    ..SetAttributes::default()
                };
                let truncation = Operation::SetAttributes { ino, changes };
                (truncation, format!("its end cut off at {offset}"))
            }
        };
        Ok((workspace.change(operation)?, words))
    }
}
