//! Replaying the intent log. That changes only the tree and the write buffer in memory, so it also works on
//! an image that is read-only. The next full commit makes it last.

use super::Fs;
use crate::{
    device::BlockDevice,
    fs::{
        block_io::BlockIo,
        error::{FsError, FsResult},
        format::{
            block::Page,
            key::{Ino, ItemKind},
            log_record::{Frame, LogArea, LogEntry, Record},
        },
        write_buffer::MAX_BUFFERED_BLOCKS,
    },
};

/// The records that follow one superblock.
struct LogReader<'a> {
    area: &'a LogArea,
    sequence: u64,
    /// Whether a copy of a frame was unreadable since the last whole record.
    has_met_loss: bool,
}

impl LogReader<'_> {
    /// A sound copy of a frame, if it was written after that superblock.
    fn frame(&mut self, io: &mut BlockIo, index: usize) -> FsResult<Option<Page>> {
        let is_current = |frame: Frame<'_>| {
            (frame.record.log, frame.record.sequence, frame.index)
                == (self.area.id, self.sequence, index)
        };
        for &block in self.area.frames.get(index).into_iter().flatten() {
            let mut page = [0; _];
            if !io.read_copy(block, &mut page)? {
                self.has_met_loss = true;
            } else if Frame::decode(&page).is_some_and(is_current) {
                return Ok(Some(page));
            }
        }
        Ok(None)
    }

    /// The record that starts at `first` if it is whole, and the frame after it.
    fn record(&mut self, io: &mut BlockIo, first: usize) -> FsResult<Option<(Vec<u8>, usize)>> {
        self.has_met_loss = false;
        let mut bytes = Vec::new();
        for index in first..self.area.frames.len() {
            let page = self.frame(io, index)?;
            let frame = page.as_ref().and_then(Frame::decode);
            let Some(frame) = frame.filter(|frame| frame.record.first_frame == first) else {
                break;
            };
            bytes.extend(frame.payload);
            if bytes.len() >= frame.record_bytes {
                bytes.truncate(frame.record_bytes);
                return Ok(Some((bytes, index + 1)));
            }
        }
        Ok(None)
    }

    /// Whether the record at `first`, which is not whole, had been synced. Otherwise a crash has cut it short.
    fn was_synced(&mut self, io: &mut BlockIo, first: usize) -> FsResult<bool> {
        if !self.has_met_loss {
            return Ok(false);
        }
        for index in first + 1..self.area.frames.len() {
            let page = self.frame(io, index)?;
            let frame = page.as_ref().and_then(Frame::decode);
            if frame.is_some_and(|frame| frame.record.first_frame > first) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

impl<D: BlockDevice + 'static> Fs<D> {
    /// Applies the records that follow the superblock with this sequence number, as far as they can be read.
    pub(super) fn replay_log(&mut self, sequence: u64) -> FsResult<()> {
        match self.has_log_item() {
            // The checker reports that node, and a writable mount refuses it.
            Ok(false) | Err(FsError::Damaged(_)) => return Ok(()),
            found => found?,
        };
        let replayed = self.replay_records(sequence);
        // The log has these pages already.
        self.write_buffer.take_log_entries(|_| {});
        self.commit_state.note_change();
        self.note_log_damage(replayed)
    }

    pub(super) fn has_log_item(&mut self) -> FsResult<bool> {
        self.has_item(ItemKind::LOG.from(Ino::NONE, 0))
    }

    /// Why a replay has left out something that was synced.
    pub(in crate::fs) fn log_damage(&self) -> Option<String> {
        let cause = self.log.damage.as_ref()?;
        Some(format!(
            "the last synced changes are lost, because the intent log cannot be replayed in full: {cause}"
        ))
    }

    fn note_log_damage(&mut self, replayed: FsResult<()>) -> FsResult<()> {
        let Err(FsError::Damaged(cause)) = replayed else {
            return replayed;
        };
        self.log.damage.get_or_insert(cause);
        Ok(())
    }

    fn replay_records(&mut self, sequence: u64) -> FsResult<()> {
        let area = LogArea::decode(&self.blob(ItemKind::LOG, Ino::NONE)?, self.io.blocks())
            .ok_or_else(|| FsError::damaged("the list of its blocks is malformed"))?;
        self.log.replace_area(Some(area.clone()));
        let mut reader = LogReader {
            area: &area,
            sequence,
            has_met_loss: false,
        };
        let mut first = 0;
        while let Some((record, next)) = reader.record(&mut self.io, first)? {
            self.apply_record(&record)?;
            first = next;
        }
        if reader.was_synced(&mut self.io, first)? {
            return Err(FsError::damaged("a record has lost both copies"));
        }
        Ok(())
    }

    fn apply_record(&mut self, record: &[u8]) -> FsResult<()> {
        let (counters, entries) = Record::decode(record)
            .filter(|_| self.write_buffer.totals().blocks <= 2 * MAX_BUFFERED_BLOCKS)
            .ok_or_else(|| FsError::damaged("a record is malformed"))?;
        self.counters = counters;
        for entry in entries {
            // An item of a lost node is lost with it. The other items are still worth having.
            let applied = self.apply_entry(entry);
            self.note_log_damage(applied)?;
        }
        Ok(())
    }

    fn apply_entry(&mut self, entry: LogEntry<'_>) -> FsResult<()> {
        match entry {
            LogEntry::Put(key, value) => return self.put_item(key, value),
            LogEntry::Remove(key) => return self.remove_item(key),
            LogEntry::Data {
                ino,
                offset,
                backing,
                bytes,
            } => self.write_buffer.write(ino, offset, bytes, backing),
            LogEntry::Forget { ino, index } => self.write_buffer.remove(ino, index..index + 1),
        }
        Ok(())
    }
}
