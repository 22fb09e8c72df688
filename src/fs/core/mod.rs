//! The filesystem's state: making it, opening it, and changing it all or nothing.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use self::{
    commit::Ledger,
    write_back::{Buffer, MAX_BUFFERED_PER_FILE},
};
use super::{
    alloc::{allocator::Space, zones::Layout},
    block_io::Disk,
    error::{FsError, Outcome},
    format::{
        block::{BLOCK_BYTES, Block, Run},
        inode::{FileKind, Inode, Owner},
        key::Ino,
        superblock::Superblock,
    },
    tree::{Depth, Sight, Tree},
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
pub(crate) struct Charter {
    pub layout: Layout,
    pub small_file_limit: u64,
    /// Keys the hash of names, so that nobody can aim them at one slot.
    pub(in crate::fs) salt: u64,
    pub(in crate::fs) slots: [[Block; 2]; 2],
}

impl Charter {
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

    pub(in crate::fs) fn superblocks(&self) -> Vec<Run> {
        self.slots.into_iter().flatten().map(Run::one).collect()
    }
}

/// The counters that the superblock keeps.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::fs) struct Tally {
    pub next_ino: u64,
    pub inodes: u64,
}

pub(crate) struct Fs<D> {
    pub(in crate::fs) disk: Disk<D>,
    pub(in crate::fs) charter: Charter,
    pub(in crate::fs) tree: Tree,
    pub(in crate::fs) space: Space,
    pub(in crate::fs) tally: Tally,
    pub(in crate::fs) ledger: Ledger,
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
    fn new(device: D, charter: Charter) -> Self {
        let disk = Disk {
            plan: Plan::default(),
            mends: false,
            refused: Vec::new(),
            device,
        };
        Self {
            space: Space::new(charter.layout, &disk),
            disk,
            charter,
            tree: Tree::empty(),
            tally: Tally {
                next_ino: Ino::ROOT.0 + 1,
                inodes: 1,
            },
            ledger: Ledger::after(0, 1),
            writable: false,
            buffers: BTreeMap::new(),
            buffered_blocks: 0,
            writes_through: false,
            failed_writes: BTreeSet::new(),
            pins: FxHashMap::default(),
        }
    }

    /// Makes an empty filesystem on a blank device. Opening it again takes its [`Self::charter`].
    pub fn format(device: D, charter: Charter, owner: Owner) -> Result<Self> {
        let mut fs = Self::new(device, charter);
        if fs.disk.blocks() < MIN_BLOCKS {
            let [has, needs] =
                [fs.disk.blocks(), MIN_BLOCKS].map(|blocks| show_size(blocks * BLOCK_BYTES));
            return Err(Error::invalid(format!(
                "the device holds {has}, and a filesystem needs {needs}; raise travel_um, or use --raw"
            )));
        }
        fs.charter.slots = [
            fs.space.allocate_pair(&fs.disk)?,
            fs.space.allocate_pair(&fs.disk)?,
        ];
        fs.writable = true;
        fs.store(&Inode::new(Ino::ROOT, FileKind::Directory, 0o755, owner))?;
        fs.settle()?;
        Ok(fs)
    }

    /// Opens a filesystem for reading, as of its last commit. A failure gives the device back.
    pub fn open(device: D, charter: Charter) -> std::result::Result<Self, Box<(D, FsError)>> {
        let mut fs = Self::new(device, charter);
        match Superblock::newest(&mut fs.disk, charter.slots) {
            Ok((superblock, slot)) => {
                fs.tree = Tree::at(superblock.root);
                fs.tally = Tally {
                    next_ino: superblock.next_ino.get(),
                    inodes: superblock.inodes.get(),
                };
                fs.ledger = Ledger::after(superblock.sequence.get(), slot);
                Ok(fs)
            }
            Err(error) => Err(Box::new((fs.disk.device, error))),
        }
    }

    /// Finds out which blocks are in use: the superblocks, the tree's own, and the bitmap's.
    pub fn measure(&mut self) -> Outcome<()> {
        let mut used = self.charter.superblocks();
        let mut whole = used.iter().all(|&run| self.disk.holds(run));
        self.tree
            .walk(&mut self.disk, Depth::Branches, &mut |sight| match sight {
                Sight::Block(block) => used.push(Run::one(block)),
                Sight::Gap(_) => whole = false,
                _ => {}
            })?;
        if !whole {
            return Err(FsError::damaged("a part of the tree is lost"));
        }
        for run in used.into_iter().chain(self.data_runs()?) {
            self.space.take(run);
        }
        self.inode(Ino::ROOT).map(drop)
    }

    /// Prepares a filesystem that was just opened for changes.
    pub fn start_writing(&mut self) -> Outcome<()> {
        self.measure()?;
        self.take_over_slots()?;
        for run in self.space.free_runs() {
            self.disk.discard(run)?;
        }
        self.finish_orphans()
    }

    /// Makes every superblock the newest, since an older one may point at blocks that are free now.
    pub(in crate::fs) fn take_over_slots(&mut self) -> Outcome<()> {
        (self.writable, self.disk.mends) = (true, true);
        self.commit()?;
        self.commit()
    }

    /// Lets a filesystem that is not written to rewrite damaged copies of its metadata.
    pub fn allow_mending(&mut self) {
        self.disk.mends = true;
    }

    pub fn charter(&self) -> Charter {
        self.charter
    }

    pub fn device(&mut self) -> &mut D {
        &mut self.disk.device
    }

    #[cfg(test)]
    pub fn into_device(self) -> D {
        self.disk.device
    }

    /// Adds to `plan` what the device has to do for `work`.
    pub fn planning<T>(&mut self, plan: &mut Plan, work: impl FnOnce(&mut Self) -> T) -> T {
        self.disk.plan = std::mem::take(plan);
        let result = work(self);
        *plan = self.take_plan();
        result
    }

    pub(in crate::fs) fn take_plan(&mut self) -> Plan {
        std::mem::take(&mut self.disk.plan)
    }

    /// After this, whatever is committed is read from the medium again.
    pub fn drop_cache(&mut self) {
        self.tree.drop_cache();
    }

    /// Changes the tree all or nothing. `change` must not commit.
    pub(in crate::fs) fn atomically<T>(
        &mut self,
        change: impl FnOnce(&mut Self) -> Outcome<T>,
    ) -> Outcome<T> {
        let (savepoint, tally, freed) =
            (self.tree.savepoint(), self.tally, self.ledger.freed_runs());
        change(self).inspect_err(|_| {
            self.tree.roll_back(savepoint);
            self.tally = tally;
            self.ledger.forget_freed_after(freed);
        })
    }
}

pub(super) mod bitmap;
pub(super) mod commit;
pub(super) mod items;
pub(super) mod space;
pub(super) mod write_back;
