//! Making a filesystem, opening one, and preparing it for changes.

use super::{Fs, commit::CommitKind, commit_state::CommitState};
use crate::{
    device::BlockDevice,
    error::{Error, ErrorKind, Result},
    fs::{
        error::{FsError, FsResult},
        format::{
            block::{BLOCK_BYTES, BlockRange},
            inode::{FileKind, Inode, Owner},
            key::Ino,
            parameters::FsParameters,
            superblock::Superblock,
        },
        tree::{Tree, Visit, WalkDepth},
    },
    units::show_size,
};

const MIN_BLOCKS: u64 = 256;

impl<D: BlockDevice + 'static> Fs<D> {
    /// Makes an empty filesystem on a blank device. Opening it again takes its [`Self::parameters`].
    pub fn format(device: D, parameters: FsParameters, owner: Owner) -> Result<Self> {
        let mut fs = Self::new(device, parameters);
        if fs.io.blocks() < MIN_BLOCKS {
            let [has, needs] =
                [fs.io.blocks(), MIN_BLOCKS].map(|blocks| show_size(blocks * BLOCK_BYTES));
            return Err(Error::invalid(format!(
                "the device holds {has}, and a filesystem needs {needs}; raise travel_um, or use --raw"
            )).in_library("--raw", "Format::raw"));
        }
        fs.parameters.slots = [
            fs.allocator.allocate_pair(&fs.io)?,
            fs.allocator.allocate_pair(&fs.io)?,
        ];
        fs.writable = true;
        fs.store_inode(&Inode::new(Ino::ROOT, FileKind::Directory, 0o755, owner))?;
        fs.commit_until_clean()?;
        Ok(fs)
    }

    /// Opens a filesystem for reading, as of its last commit. A failure gives the device back.
    pub fn open(
        device: D,
        parameters: FsParameters,
    ) -> std::result::Result<Self, Box<(D, FsError)>> {
        let mut fs = Self::new(device, parameters);
        match fs.load_last_commit() {
            Ok(()) => Ok(fs),
            Err(error) => Err(Box::new((fs.io.device, error))),
        }
    }

    fn load_last_commit(&mut self) -> FsResult<()> {
        let (superblock, slot) = Superblock::newest(&mut self.io, self.parameters.slots)?;
        self.tree = Tree::at(superblock.root);
        self.counters = superblock.counters();
        self.commit_state = CommitState::after(superblock.sequence.get(), slot);
        self.replay_log(superblock.sequence.get())
    }

    /// Finds out which blocks are in use: the superblocks, the log's, the tree's own, and the bitmap's.
    pub fn load_free_space(&mut self) -> FsResult<()> {
        let mut used = self.parameters.superblocks();
        let mut whole = used.iter().all(|&run| self.io.holds(run));
        used.extend(self.log_blocks().into_iter().map(BlockRange::one));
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
        self.has_log_item()?;
        if let Some(damage) = self.log_damage() {
            return Err(FsError::Damaged(damage));
        }
        self.may_have_zone_choices = self.has_zone_choices()?;
        self.take_over_slots()?;
        for run in self.allocator.free_runs() {
            self.io.discard(run)?;
        }
        self.finish_unpinned_orphans()
    }

    /// Makes every superblock the newest, since an older one may point at blocks that are free now. That folds
    /// a replayed log into the tree.
    pub(super) fn take_over_slots(&mut self) -> FsResult<()> {
        for &block in self.tree.retired() {
            self.allocator.claim(BlockRange::one(block));
        }
        self.writable = true;
        self.io.allow_copy_repairs();
        let committed = self.commit_as(CommitKind::Clean).and_then(|_| {
            self.log.damage = None;
            self.commit()
        });
        committed.map_err(|error| match error {
            FsError::Lost => Error::new(
                ErrorKind::DataLost,
                "dead tips have taken both copies of a superblock or of a tree node, so the filesystem can no longer be changed",
            )
            .advise("mount it read-only, and copy the files that are left")
            .into(),
            error => error,
        })
    }

    /// Lets a filesystem that is not written to rewrite damaged copies of its metadata.
    pub fn allow_copy_repairs(&mut self) {
        self.io.allow_copy_repairs();
    }
}
