//! The filesystem's state: making it, opening it, and changing it all or nothing.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use self::{
    commit::CommitState,
    write_back::{Buffer, MAX_BUFFERED_PER_FILE},
};
use super::{
    alloc::{allocator::Allocator, zones::Layout},
    block_io::BlockIo,
    error::{FsError, FsResult},
    format::{
        block::{BLOCK_BYTES, Block, BlockRange},
        inode::{FileKind, Inode, Owner},
        key::Ino,
        superblock::Superblock,
    },
    tree::{Tree, Visit, WalkDepth},
};
use crate::{
    device::BlockDevice,
    error::{Error, Result},
    timing::Plan,
    units::show_size,
};

const MIN_BLOCKS: u64 = 256;
const MAX_SMALL_FILE_BYTES: u64 = MAX_BUFFERED_PER_FILE * BLOCK_BYTES;

/// What is fixed when a filesystem is made. The image's header keeps it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct FsParameters {
    pub layout: Layout,
    pub small_file_limit: u64,
    /// Keys the hash of names, so that nobody can aim them at one slot.
    pub(in crate::fs) salt: u64,
    pub(in crate::fs) slots: [[Block; 2]; 2],
}

impl FsParameters {
    pub fn new(layout: Layout, small_file_limit: u64, salt: u64) -> Result<Self> {
        if small_file_limit > MAX_SMALL_FILE_BYTES {
            return Err(Error::invalid(format!(
                "the small-file limit {small_file_limit} is out of range; choose from 0 to {}M",
                MAX_SMALL_FILE_BYTES >> 20
            )));
        }
        Ok(Self {
            layout,
            small_file_limit,
            salt,
            slots: Default::default(),
        })
    }

    pub(in crate::fs) fn superblocks(&self) -> Vec<BlockRange> {
        self.slots
            .into_iter()
            .flatten()
            .map(BlockRange::one)
            .collect()
    }
}

/// The counters that the superblock keeps.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::fs) struct Counters {
    pub next_ino: u64,
    pub inodes: u64,
}

pub(crate) struct Fs<D> {
    pub(in crate::fs) io: BlockIo<D>,
    pub(in crate::fs) parameters: FsParameters,
    pub(in crate::fs) tree: Tree,
    pub(in crate::fs) allocator: Allocator,
    pub(in crate::fs) counters: Counters,
    pub(in crate::fs) commit_state: CommitState,
    pub(in crate::fs) writable: bool,
    /// Written blocks that have no place yet. In the tree they are holes.
    pub(in crate::fs) buffers: BTreeMap<Ino, Buffer>,
    pub(in crate::fs) buffered_blocks: u64,
    /// Set while write-back fails, so that writers hear of it at once.
    pub(in crate::fs) writes_through: bool,
    /// Files that lost data on its way to the device, until an `fsync` has said so.
    pub(in crate::fs) failed_writes: BTreeSet<Ino>,
    /// References from outside, which keep a deleted inode alive.
    pub(in crate::fs) pins: FxHashMap<Ino, u64>,
}

impl<D: BlockDevice + 'static> Fs<D> {
    fn new(device: D, parameters: FsParameters) -> Self {
        let io = BlockIo {
            plan: Plan::default(),
            repairs_copies: false,
            refused: Vec::new(),
            device,
        };
        Self {
            allocator: Allocator::new(parameters.layout, &io),
            io,
            parameters,
            tree: Tree::empty(),
            counters: Counters {
                next_ino: Ino::ROOT.0 + 1,
                inodes: 1,
            },
            commit_state: CommitState::after(0, 1),
            writable: false,
            buffers: BTreeMap::new(),
            buffered_blocks: 0,
            writes_through: false,
            failed_writes: BTreeSet::new(),
            pins: FxHashMap::default(),
        }
    }

    /// Makes an empty filesystem on a blank device. Opening it again takes its [`Self::parameters`].
    pub fn format(device: D, parameters: FsParameters, owner: Owner) -> Result<Self> {
        let mut fs = Self::new(device, parameters);
        if fs.io.blocks() < MIN_BLOCKS {
            let [has, needs] =
                [fs.io.blocks(), MIN_BLOCKS].map(|blocks| show_size(blocks * BLOCK_BYTES));
            return Err(Error::invalid(format!(
                "the device holds {has}, and a filesystem needs {needs}; raise travel_um, or use --raw"
            )));
        }
        fs.parameters.slots = [
            fs.allocator.allocate_pair(&fs.io)?,
            fs.allocator.allocate_pair(&fs.io)?,
        ];
        fs.writable = true;
        fs.store(&Inode::new(Ino::ROOT, FileKind::Directory, 0o755, owner))?;
        fs.commit_until_clean()?;
        Ok(fs)
    }

    /// Opens a filesystem for reading, as of its last commit. A failure gives the device back.
    pub fn open(
        device: D,
        parameters: FsParameters,
    ) -> std::result::Result<Self, Box<(D, FsError)>> {
        let mut fs = Self::new(device, parameters);
        match Superblock::newest(&mut fs.io, parameters.slots) {
            Ok((superblock, slot)) => {
                fs.tree = Tree::at(superblock.root);
                fs.counters = Counters {
                    next_ino: superblock.next_ino.get(),
                    inodes: superblock.inodes.get(),
                };
                fs.commit_state = CommitState::after(superblock.sequence.get(), slot);
                Ok(fs)
            }
            Err(error) => Err(Box::new((fs.io.device, error))),
        }
    }

    /// Finds out which blocks are in use: the superblocks, the tree's own, and the bitmap's.
    pub fn load_free_space(&mut self) -> FsResult<()> {
        let mut used = self.parameters.superblocks();
        let mut whole = used.iter().all(|&run| self.io.holds(run));
        self.tree.walk(
            &mut self.io,
            WalkDepth::Branches,
            &mut |visit| match visit {
                Visit::Block(block) => used.push(BlockRange::one(block)),
                Visit::Unreadable(_) => whole = false,
                _ => {}
            },
        )?;
        if !whole {
            return Err(FsError::damaged("a part of the tree is lost"));
        }
        for run in used.into_iter().chain(self.data_runs()?) {
            self.allocator.claim(run);
        }
        self.inode(Ino::ROOT).map(drop)
    }

    /// Prepares a filesystem that was just opened for changes.
    pub fn start_writing(&mut self) -> FsResult<()> {
        self.load_free_space()?;
        self.take_over_slots()?;
        for run in self.allocator.free_runs() {
            self.io.discard(run)?;
        }
        self.finish_orphans()
    }

    /// Makes every superblock the newest, since an older one may point at blocks that are free now.
    pub(in crate::fs) fn take_over_slots(&mut self) -> FsResult<()> {
        (self.writable, self.io.repairs_copies) = (true, true);
        self.commit()?;
        self.commit()
    }

    /// Lets a filesystem that is not written to rewrite damaged copies of its metadata.
    pub fn allow_copy_repairs(&mut self) {
        self.io.repairs_copies = true;
    }

    pub fn parameters(&self) -> FsParameters {
        self.parameters
    }

    pub fn device(&mut self) -> &mut D {
        &mut self.io.device
    }

    #[cfg(test)]
    pub fn into_device(self) -> D {
        self.io.device
    }

    /// Adds to `plan` what the device has to do for `work`.
    pub fn planning<T>(&mut self, plan: &mut Plan, work: impl FnOnce(&mut Self) -> T) -> T {
        self.io.plan = std::mem::take(plan);
        let result = work(self);
        *plan = self.take_plan();
        result
    }

    pub(in crate::fs) fn take_plan(&mut self) -> Plan {
        std::mem::take(&mut self.io.plan)
    }

    /// After this, whatever is committed is read from the medium again.
    pub fn drop_cache(&mut self) {
        self.tree.drop_cache();
    }

    /// Changes the tree all or nothing. `change` must not commit.
    pub(in crate::fs) fn atomically<T>(
        &mut self,
        change: impl FnOnce(&mut Self) -> FsResult<T>,
    ) -> FsResult<T> {
        let (savepoint, counters, freed) = (
            self.tree.savepoint(),
            self.counters,
            self.commit_state.freed_runs(),
        );
        change(self).inspect_err(|_| {
            self.tree.roll_back(savepoint);
            self.counters = counters;
            self.commit_state.forget_freed_after(freed);
        })
    }
}

pub(super) mod bitmap;
pub(super) mod commit;
pub(super) mod items;
pub(super) mod space;
pub(super) mod write_back;
