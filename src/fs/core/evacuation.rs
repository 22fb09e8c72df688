//! Emptying blocks that the device is about to lose. It lists them as bad already, so nothing new goes there.

use rangemap::RangeSet;

use super::Fs;
use crate::{
    device::BlockDevice,
    fs::{
        alloc::{placement::PlacementHint, reserve::Purpose},
        error::FsResult,
        format::{
            extent::Extent,
            key::{ItemKind, Key},
        },
        tree::NodePath,
    },
    model::Span,
};

/// One step looks at so many items, moves so many blocks, or changes so many nodes.
const STEP: u64 = 64;

enum Phase {
    /// From this key on.
    Extents(Key),
    Nodes(Vec<NodePath>),
}

/// One pass over the filesystem, in steps between which it may change.
pub(crate) struct Evacuation {
    blocks: RangeSet<u64>,
    phase: Phase,
    pub moved_blocks: u64,
}

impl Evacuation {
    pub fn start_over(&mut self) {
        self.phase = Phase::Extents(Key::MIN);
    }

    /// The first part of an extent that has to move.
    fn first_part(&self, extent: Extent) -> Option<Extent> {
        let run = extent.run()?;
        let inside = self.blocks.overlapping(run.start.0..run.end().0).next()?;
        let first = extent.first + inside.start.saturating_sub(run.start.0);
        Some(extent.clip(first..(extent.first + inside.end - run.start.0).min(first + STEP)))
    }
}

impl<D: BlockDevice + 'static> Fs<D> {
    /// The sectors that cannot be moved.
    pub fn superblock_sectors(&self) -> Vec<Span> {
        let superblocks = self.parameters.superblocks().into_iter();
        superblocks
            .filter(|&run| self.io.holds(run))
            .map(|run| self.io.span(run))
            .collect()
    }

    pub fn begin_evacuation(&self, sectors: &[Span]) -> Evacuation {
        let blocks = sectors.iter().map(|&span| self.io.blocks_under(span));
        Evacuation {
            blocks: blocks.filter(|blocks| !blocks.is_empty()).collect(),
            phase: Phase::Extents(Key::MIN),
            moved_blocks: 0,
        }
    }

    /// How many of those blocks are still in use, or wait for a commit.
    pub fn blocks_to_evacuate(&mut self, evacuation: &Evacuation) -> u64 {
        self.allocator.notice_bad_blocks(&mut self.io);
        evacuation
            .blocks
            .iter()
            .map(|blocks| self.allocator.count_used_bad_blocks(blocks))
            .sum()
    }

    /// False once the pass is done.
    pub fn evacuate_step(&mut self, evacuation: &mut Evacuation) -> FsResult<bool> {
        self.reserve_space(STEP, Purpose::Modify)?;
        let from = match &mut evacuation.phase {
            Phase::Extents(from) => *from,
            Phase::Nodes(nodes) => {
                for node in nodes.split_off(nodes.len().saturating_sub(STEP as usize / 8)) {
                    self.tree.make_dirty(&mut self.io, node)?;
                }
                return Ok(!nodes.is_empty());
            }
        };
        let device_blocks = self.io.blocks();
        let items = self.scan_items(from..=Key::MAX, STEP as usize, |key, value| {
            match key.kind {
                ItemKind::EXTENT => Some((
                    key,
                    evacuation.first_part(Extent::decode(key, value, device_blocks)?),
                )),
                _ => Some((key, None)),
            }
        })?;
        evacuation.phase = match (
            items.iter().find_map(|&(key, part)| Some((key.ino, part?))),
            &items[..],
        ) {
            (Some((ino, part)), _) => {
                let hint = PlacementHint {
                    size: self.inode(ino)?.size,
                    growing: false,
                };
                evacuation.moved_blocks += self.move_blocks(ino, part, hint)?;
                Phase::Extents(ItemKind::EXTENT.key(ino, part.first))
            }
            (None, [_, .., last]) => Phase::Extents(last.0),
            (None, _) => Phase::Nodes(self.tree.nodes_in(&mut self.io, &evacuation.blocks)?),
        };
        Ok(true)
    }
}
