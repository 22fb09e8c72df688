//! An open filesystem. Only this folder touches the tree, the allocator and the commit state. An
//! operation reserves space, then changes items inside [`Fs::atomically`].

mod allocation;
mod bitmap;
mod commit;
mod commit_state;
mod evacuation;
mod extent_map;
mod items;
mod log_writer;
mod open;
mod repair;
mod replay;
mod space;
mod superblock_slots;
mod write_back;
mod zone_choices;

use std::sync::Arc;

use rustc_hash::FxHashMap;

use self::commit_state::CommitState;
pub(crate) use self::{commit::CommitKind, evacuation::Evacuation, space::Capacity};
use super::{
    alloc::allocator::Allocator,
    block_io::BlockIo,
    directory_reads::DirectoryReads,
    error::FsResult,
    format::{inode::FileKind, key::Ino, parameters::FsParameters, superblock::Counters},
    intent_log::IntentLog,
    tree::Tree,
    write_buffer::WriteBuffer,
};
use crate::{
    device::BlockDevice,
    timing::{Attribution, FileNames, Plan},
};

pub(crate) struct Fs<D> {
    parameters: FsParameters,
    tree: Tree,
    allocator: Allocator,
    commit_state: CommitState,
    log: IntentLog,
    counters: Counters,
    /// False saves looking for them.
    may_have_zone_choices: bool,
    writable: bool,
    /// Set after damage under `errors=remount-ro`. What was changed before is still committed.
    refuses_changes: bool,
    /// False sends each overwrite to the device as a write of its own.
    pub(super) buffers_overwrites: bool,
    pub(super) io: BlockIo<D>,
    pub(super) write_buffer: WriteBuffer,
    pub(super) directory_reads: DirectoryReads,
    /// References from outside, which keep a deleted inode alive.
    pub(super) pins: FxHashMap<Ino, u64>,
    file_names: Option<Arc<FileNames>>,
}

impl<D: BlockDevice + 'static> Fs<D> {
    fn new(device: D, parameters: FsParameters) -> Self {
        let io = BlockIo::new(device);
        Self {
            parameters,
            tree: Tree::empty(),
            allocator: Allocator::new(parameters.layout, &io),
            commit_state: CommitState::after(0, 1),
            counters: Counters {
                next_ino: Ino::ROOT.0 + 1,
                inodes: 1,
            },
            log: IntentLog::default(),
            may_have_zone_choices: true,
            writable: false,
            refuses_changes: false,
            buffers_overwrites: true,
            io,
            write_buffer: WriteBuffer::default(),
            directory_reads: DirectoryReads::new(),
            pins: FxHashMap::default(),
            file_names: None,
        }
    }

    pub fn is_writable(&self) -> bool {
        self.writable && !self.refuses_changes
    }

    pub fn refuse_changes(&mut self, refuses: bool) {
        self.refuses_changes = refuses;
    }

    /// Lets a power cut fall between any two overwrites, which a batch or a record would join.
    pub fn write_overwrites_through(&mut self) {
        self.buffers_overwrites = false;
    }

    #[cfg(test)]
    pub(super) fn allocator(&mut self) -> (&mut Allocator, &BlockIo<D>) {
        (&mut self.allocator, &self.io)
    }

    pub fn parameters(&self) -> FsParameters {
        self.parameters
    }

    pub fn device(&mut self) -> &mut D {
        &mut self.io.device
    }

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

    pub(super) fn attributing<T>(
        &mut self,
        attribution: Attribution,
        work: impl FnOnce(&mut Self) -> T,
    ) -> T {
        let before = std::mem::replace(&mut self.io.plan.attribution, attribution);
        let result = work(self);
        self.io.plan.attribution = before;
        result
    }

    /// From now on, every name that is looked up or given is noted there.
    pub fn report_names_to(&mut self, file_names: Arc<FileNames>) {
        self.file_names = Some(file_names);
    }

    pub fn note_name(&self, ino: Ino, kind: FileKind, (directory, name): (Ino, &[u8])) {
        if let Some(names) = &self.file_names {
            names.note(ino.0, kind == FileKind::Directory, (directory.0, name));
        }
    }

    pub(super) fn take_plan(&mut self) -> Plan {
        std::mem::take(&mut self.io.plan)
    }

    /// After this, whatever is committed is read from the medium again.
    pub fn drop_cache(&mut self) {
        self.tree.drop_cache();
        self.io.cache.clear();
    }

    /// Changes the tree all or nothing. `change` must not commit.
    pub(super) fn atomically<T>(
        &mut self,
        change: impl FnOnce(&mut Self) -> FsResult<T>,
    ) -> FsResult<T> {
        let savepoint = self.tree.savepoint();
        let counters = self.counters;
        let freed = self.commit_state.freed_runs();
        let changed = change(self);
        if changed.is_ok() {
            self.tree.release(savepoint);
        } else {
            self.tree.roll_back(savepoint);
            self.counters = counters;
            self.commit_state.forget_freed_after(freed);
        }
        changed
    }
}
