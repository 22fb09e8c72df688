//! Starting and ending the intent log, and making a small commit one record in it.

use super::Fs;
use crate::{
    device::BlockDevice,
    fs::{
        alloc::reserve::Purpose,
        error::{FsError, FsResult},
        format::{
            block::{Block, BlockRange, Page},
            key::{Ino, ItemKind},
            log_record::{LogArea, LogEntry, MAX_FRAMES, Record, RecordId},
        },
    },
    media::Feature,
    timing::AccessCause,
};

/// The log takes 1/256 of the device, within these numbers of frames.
const DEVICE_BLOCKS_PER_FRAME: u64 = 512;
const MIN_FRAMES: usize = 16;

/// A log is started only if it takes at most this share of the free space, so that it need not soon make way.
const FREE_BLOCKS_PER_LOG_BLOCK: u64 = 4;

/// A replay holds all nodes that it changes in memory.
const MAX_LOGGED_NODES: usize = 1024;

/// A record that is ready to be written.
pub(super) struct PendingRecord {
    pub id: RecordId,
    pub frames: Vec<([Block; 2], Page)>,
    /// Whether it relies on data that has to be flushed before it.
    pub needs_barrier: bool,
}

impl<D: BlockDevice + 'static> Fs<D> {
    pub fn has_log(&self) -> bool {
        self.log.area().is_some()
    }

    pub(in crate::fs) fn log_blocks(&self) -> Vec<Block> {
        Vec::from_iter(self.log.area().into_iter().flat_map(LogArea::blocks))
    }

    /// Whether the next sync may be a record.
    pub(super) fn can_log(&self) -> bool {
        self.log.can_take_changes()
            && self.tree.dirty_nodes() <= MAX_LOGGED_NODES
            && !self.write_buffer.is_stalled()
    }

    /// Gives the log its blocks, as a part of the coming full commit. Without them syncs are only slower.
    pub(super) fn start_log(&mut self) -> FsResult<()> {
        let frames = (self.io.blocks() / DEVICE_BLOCKS_PER_FRAME) as usize;
        let frames = frames.clamp(MIN_FRAMES, MAX_FRAMES);
        let needed = 2 * frames as u64 * FREE_BLOCKS_PER_LOG_BLOCK;
        if self.has_log() || self.available_blocks(Purpose::Grow) < Some(needed) {
            return Ok(());
        }
        self.io.device.set_feature(Feature::IntentLog, true)?;
        let pairs = (0..frames).map_while(|_| self.allocator.allocate_pair(&self.io).ok());
        let id = rand::random();
        #[cfg(test)]
        let id = crate::fs::format::inode::tick().unwrap_or(id);
        let area = LogArea {
            frames: pairs.collect(),
            id,
        };
        let stored = self.atomically(|fs| fs.set_blob(ItemKind::LOG, Ino::NONE, &area.encode()));
        let Err(error) = stored else {
            self.log.replace_area(Some(area));
            return Ok(());
        };
        area.blocks()
            .for_each(|block| self.allocator.release(BlockRange::one(block)));
        unless_damaged(error)
    }

    /// Frees the log's blocks, as a part of the coming full commit.
    pub(super) fn end_log(&mut self) -> FsResult<()> {
        if !self.writable || !self.has_log() {
            return Ok(());
        }
        if let Err(error) = self.atomically(|fs| fs.set_blob(ItemKind::LOG, Ino::NONE, &[])) {
            return unless_damaged(error);
        }
        let mut blocks = self.log_blocks();
        blocks.sort_unstable();
        for run in blocks.chunk_by(|&one, &next| one + 1 == next) {
            self.commit_state
                .free(BlockRange::new(run[0], run.len() as u64));
        }
        self.log.replace_area(None);
        Ok(())
    }

    /// Whether the device can no longer store one of these.
    pub(super) fn has_bad_block(&mut self, blocks: impl IntoIterator<Item = Block>) -> bool {
        let mut blocks = blocks.into_iter();
        blocks.any(|block| self.good_blocks(BlockRange::one(block)) == 0)
    }

    /// All changes since the last commit as a record. None if the log has no room for it. Either way, the log
    /// takes no other until this commit has ended.
    pub(super) fn take_record(&mut self) -> FsResult<Option<PendingRecord>> {
        let relies_on_data = self.log.has_data_changes() || self.write_buffer.is_outdated_in_log();
        let needs_barrier = relies_on_data && self.io.has_unflushed_writes();
        let (Some(id), keys) = self.log.begin_record() else {
            return Ok(None);
        };
        // Until this record is durable, only a full commit can make up for it.
        if relies_on_data {
            self.commit_state.note_change();
        }
        let mut record = Record::new(self.counters);
        for key in keys {
            let value = self.first_item(key..=key, |_, value| Some(value.to_vec()))?;
            record.add(match &value {
                Some(value) => LogEntry::Put(key, value),
                None => LogEntry::Remove(key),
            });
        }
        self.write_buffer
            .take_log_entries(|entry| record.add(entry));
        let pages = record.frames(id);
        let places = self.log.area().and_then(|area| {
            let rest = area.frames.get(id.first_frame..)?;
            rest.get(..pages.len()).map(<[_]>::to_vec)
        });
        let places = places.filter(|places| !self.has_bad_block(places.concat()));
        Ok(places.map(|places| PendingRecord {
            id,
            frames: places.into_iter().zip(pages).collect(),
            needs_barrier,
        }))
    }

    /// False unless the device has taken both copies of every frame.
    pub(super) fn write_record(&mut self, record: &PendingRecord) -> FsResult<bool> {
        let mut attribution = self.io.plan.attribution;
        attribution.cause = AccessCause::Flush;
        for (copies, page) in &record.frames {
            let [first, second] = self
                .io
                .attributing(attribution, |io| io.write_copies(*copies, page));
            if !(first? & second?) {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

/// A damaged tree is still worth committing.
fn unless_damaged(error: FsError) -> FsResult<()> {
    match error {
        FsError::Damaged(_) => Ok(()),
        error => Err(error),
    }
}
