//! Reads and writes, as both kinds of mount serve them.

use std::{
    cell::Cell,
    ops::Range,
    sync::{Arc, atomic::Ordering, mpsc},
    time::Duration,
};

use fuser::{
    FileHandle, INodeNo, LockOwner, OpenFlags, ReplyData, ReplyWrite, Request, WriteFlags,
};
use parking_lot::Mutex;

use super::{Commit, Shared, flags_at_open, probe::PROBE_INO, translate::io_mode};
use crate::{
    fs::{FsResult, Ino, IoMode},
    model::Op,
    timing::{DirectTransfer, Plan, Priority},
    volume::{SyncScope, name_of},
};

const FLUSH_AHEAD_BYTES: u64 = 8 << 20;

/// Shorter writes tend to come back to the same pages, which a flush makes slow to touch.
const STREAMING_WRITE_BYTES: usize = 128 << 10;

/// The round trip of a longer transfer depends on its length, so the timer does not calibrate by it.
const SMALL_TRANSFER_BYTES: usize = 32 << 10;

const LOCKED_PAGE_TIMEOUT: Duration = Duration::from_millis(20);

/// What reads and writes have in common.
#[derive(Clone, Copy)]
pub(super) struct Transfer {
    /// The thread that asks.
    caller: u32,
    pub ino: INodeNo,
    pub offset: u64,
    pub bytes: usize,
    pub flags: OpenFlags,
}

impl Transfer {
    pub fn new(
        request: &Request,
        ino: INodeNo,
        offset: u64,
        bytes: usize,
        flags: OpenFlags,
    ) -> Self {
        Self {
            caller: request.pid(),
            ino,
            offset,
            bytes,
            flags,
        }
    }

    fn range(self) -> Range<u64> {
        self.offset..self.offset.saturating_add(self.bytes as u64)
    }

    fn is_probe(self) -> bool {
        self.ino == PROBE_INO
    }

    fn for_calibration(self, op: Op) -> Option<DirectTransfer> {
        let is_fit = io_mode(self.flags) == IoMode::Direct && self.bytes <= SMALL_TRANSFER_BYTES;
        is_fit.then_some(DirectTransfer {
            caller: self.caller,
            op,
            is_probe: self.is_probe(),
        })
    }
}

/// One write request.
#[derive(Clone, Copy)]
pub(super) struct Write<'a> {
    pub transfer: Transfer,
    pub handle: FileHandle,
    pub data: &'a [u8],
    pub how: WriteFlags,
    /// Set while it is stored, if the file's own flags ask for a commit.
    pub is_sync_file: &'a Cell<bool>,
}

impl Write<'_> {
    /// The kernel follows a synchronous write with an `fsync`, but not on a file that is or was open for direct I/O.
    pub fn is_sync_direct(self) -> bool {
        self.is_direct() && self.transfer.flags.0 & libc::O_DSYNC != 0
    }

    /// Whether it comes from a file that is or was open for direct I/O.
    fn is_direct(self) -> bool {
        [self.transfer.flags, flags_at_open(self.handle)]
            .into_iter()
            .any(|flags| io_mode(flags) == IoMode::Direct)
    }
}

/// A write's reply, which leaves when the last of those who hold it lets go.
#[derive(Default)]
struct HeldReply(Mutex<Option<(ReplyWrite, usize)>>);

impl Drop for HeldReply {
    fn drop(&mut self) {
        if let Some((reply, bytes)) = self.0.get_mut().take() {
            reply.written(bytes as u32);
        }
    }
}

impl Shared {
    /// `lock_owner` is the request's. The kernel names one only if a program asks, and not for its cache.
    pub(super) fn serve_read(
        &self,
        reply: ReplyData,
        read: Transfer,
        lock_owner: Option<LockOwner>,
        load: impl FnOnce(&mut Plan) -> FsResult<Vec<u8>>,
    ) {
        if lock_owner.is_none() {
            self.pages.note_read(read.ino, read.range());
        }
        let work = |plan: &mut Plan| {
            plan.attribution.file = read.ino.0;
            plan.direct_transfer = read.for_calibration(Op::Read);
            plan.is_untimed = !self.volume.timer.is_real();
            if read.is_probe() {
                Ok(vec![0; read.bytes])
            } else {
                load(plan)
            }
        };
        self.serve(read.caller, reply, work, |reply, data| reply.data(&data));
    }

    /// `store` writes bytes at an offset, and says how many of them it took.
    pub(super) fn serve_write(
        &self,
        reply: ReplyWrite,
        write: Write<'_>,
        mut store: impl FnMut(u64, &[u8], &mut Plan) -> FsResult<usize>,
    ) {
        let held = self.drop_outdated_pages(write);
        let is_write_back = write.how.contains(WriteFlags::FUSE_WRITE_CACHE);
        let unanswered = is_write_back.then(|| self.pages.note_write_back());
        let work = |plan: &mut Plan| {
            plan.attribution.file = write.transfer.ino.0;
            plan.direct_transfer = write.transfer.for_calibration(Op::Write);
            if write.transfer.is_probe() {
                return Ok((write.data.len(), None));
            }
            // The cache acknowledges a write before the sled has done it.
            if self.volume.has_write_cache() {
                plan.switch_to(Priority::WriteBack);
                plan.throttle();
            }
            let bytes = if is_write_back {
                self.write_pages(write, |offset, data| store(offset, data, plan))
            } else {
                let stored = store(write.transfer.offset, write.data, plan);
                if stored != Ok(write.data.len()) && !write.is_direct() {
                    self.drop_refused_pages(write.transfer);
                }
                stored
            }?;
            self.flush_ahead(bytes);
            let is_sync_file = write.is_sync_file.get();
            let commit = Commit {
                scope: SyncScope::File(Ino(write.transfer.ino.0)),
                data_only: !is_sync_file && write.transfer.flags.0 & libc::O_SYNC != libc::O_SYNC,
            };
            Ok((
                bytes,
                (write.is_sync_direct() || is_sync_file).then_some(commit),
            ))
        };
        self.serve_and_commit(
            write.transfer.caller,
            reply,
            work,
            |reply, bytes| {
                match held {
                    Some(held) => *held.0.lock() = Some((reply, bytes)),
                    None => reply.written(bytes as u32),
                }
                drop(unanswered);
            },
            || {},
        );
    }

    /// Starts to drop the cached pages that a direct write outdates, if there may be any, and holds its reply until
    /// they are gone. That waits for reads and write-backs, so the request thread cannot do it. Those that it brings
    /// about are served after this write.
    fn drop_outdated_pages(&self, write: Write<'_>) -> Option<Arc<HeldReply>> {
        if !write.is_direct()
            || write.how.contains(WriteFlags::FUSE_WRITE_CACHE)
            || !self
                .pages
                .note_direct_write(write.transfer.ino, write.transfer.range())
        {
            return None;
        }
        let held = Arc::<HeldReply>::default();
        self.drop_pages(write.transfer, Arc::clone(&held));
        Some(held)
    }

    /// The kernel has copied a write into its cache before it asks, and may keep there what was refused.
    ///
    /// The writer may hold its last page locked until the reply, so this waits only a moment. Such a page is not valid anyway.
    fn drop_refused_pages(&self, write: Transfer) {
        let (sender, receiver) = mpsc::channel::<()>();
        self.drop_pages(write, sender);
        let _ = receiver.recv_timeout(LOCKED_PAGE_TIMEOUT);
    }

    /// Drops the cached pages of a transfer on another thread, and then `guard`.
    fn drop_pages(&self, transfer: Transfer, guard: impl Send + 'static) {
        let Some(notifier) = self.connection.notifier() else {
            return;
        };
        let drop_pages = move || {
            let _ =
                notifier.inval_inode(transfer.ino, transfer.offset as i64, transfer.bytes as i64);
            drop(guard);
        };
        drop(std::thread::Builder::new().spawn(drop_pages));
    }

    /// The kernel takes a short reply to a write-back for a whole one. So this writes all, or fails.
    fn write_pages(
        &self,
        write: Write<'_>,
        mut store: impl FnMut(u64, &[u8]) -> FsResult<usize>,
    ) -> FsResult<usize> {
        let mut done = 0;
        while done < write.data.len() {
            let stored = store(write.transfer.offset + done as u64, &write.data[done..]);
            done += stored.inspect_err(|cause| {
                self.pages.note_loss(write.transfer.ino, || {
                    let name = name_of(&self.volume, Ino(write.transfer.ino.0));
                    let loss = format!("mapped pages of {name} could not be written: {cause}");
                    self.volume.warn(&loss);
                    loss
                })
            })?;
        }
        Ok(done)
    }

    /// The host writes the image while the data still comes in, so that an `fsync` after a long
    /// write waits for the sled and not for the host.
    fn flush_ahead(&self, bytes: usize) {
        if (self.volume.timer.is_real() || bytes >= STREAMING_WRITE_BYTES)
            && self
                .unflushed_bytes
                .fetch_add(bytes as u64, Ordering::Relaxed)
                > FLUSH_AHEAD_BYTES
        {
            self.unflushed_bytes.store(0, Ordering::Relaxed);
            self.commit_thread.flush_ahead();
        }
    }
}
