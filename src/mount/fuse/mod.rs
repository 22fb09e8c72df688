//! The FUSE translation. A request's bytes move at once; its reply is handed to the timer.

mod caller;
mod files;
mod privileges;
mod probe;
mod raw;
mod translate;

use std::{
    cell::Cell,
    ffi::OsStr,
    os::unix::ffi::OsStrExt,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    time::Duration,
};

use fuser::{
    FileHandle, FopenFlags, INodeNo, InitFlags, KernelConfig, OpenFlags, ReplyData, ReplyEmpty,
    ReplyWrite, ReplyXattr, Request, WriteFlags,
};

use self::{
    probe::{PROBE_INO, Probe},
    translate::{FuseReply, io_mode, send_xattr},
};
use super::{
    control::Endpoint,
    generic_options::{Behavior, OnError},
    kernel::{Connection, PageCache},
};
use crate::{
    error::Result,
    fs::{FsError, FsResult, Ino, IoMode},
    model::Op,
    timing::{Arrival, DirectTransfer, Plan, give_up_priority},
    volume::{CommitThread, SyncRequest, SyncScope, Volume},
};

pub(super) use files::FilesAdapter;
pub(super) use raw::RawAdapter;

/// Every change passes through the kernel, so what it has cached stays true.
const TTL: Duration = Duration::from_secs(86_400);

const FLUSH_AHEAD_BYTES: u64 = 8 << 20;

/// Shorter writes tend to come back to the same pages, which a flush makes slow to touch.
const STREAMING_WRITE_BYTES: usize = 128 << 10;

/// The round trip of a longer transfer depends on its length, so the timer does not calibrate by it.
const SMALL_TRANSFER_BYTES: usize = 32 << 10;

/// The low half of a file handle is the flags that the file was opened with, because `fcntl` can change some of them.
fn flags_at_open(handle: FileHandle) -> OpenFlags {
    OpenFlags(handle.0 as i32)
}

fn is_mappable(flags: OpenFlags) -> bool {
    flags.0 & libc::O_ACCMODE == libc::O_RDWR
}

/// The commit that a request waits for.
#[derive(Clone, Copy)]
struct Commit {
    scope: SyncScope,
    data_only: bool,
}

/// What reads and writes have in common.
#[derive(Clone, Copy)]
struct Transfer {
    /// The thread that asks.
    caller: u32,
    ino: INodeNo,
    offset: u64,
    bytes: usize,
    flags: OpenFlags,
}

impl Transfer {
    fn new(request: &Request, ino: INodeNo, offset: u64, bytes: usize, flags: OpenFlags) -> Self {
        Self {
            caller: request.pid(),
            ino,
            offset,
            bytes,
            flags,
        }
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
struct Write<'a> {
    transfer: Transfer,
    handle: FileHandle,
    data: &'a [u8],
    how: WriteFlags,
    /// Set while it is stored, if the file's own flags ask for a commit.
    is_sync_file: &'a Cell<bool>,
}

/// What both kinds of mount need.
pub(super) struct Shared {
    pub volume: Arc<Volume>,
    pub connection: Arc<Connection>,
    pub probe: Probe,
    pages: Arc<PageCache>,
    endpoint: Arc<Endpoint>,
    commit_thread: CommitThread,
    unflushed_bytes: AtomicU64,
    has_seen_syncfs: AtomicBool,
}

impl Shared {
    pub fn new(
        volume: Arc<Volume>,
        connection: Arc<Connection>,
        pages: Arc<PageCache>,
        endpoint: Arc<Endpoint>,
    ) -> Result<Self> {
        Ok(Self {
            commit_thread: CommitThread::start(Arc::clone(&volume))?,
            volume,
            connection,
            probe: Probe::default(),
            pages,
            endpoint,
            unflushed_bytes: AtomicU64::new(0),
            has_seen_syncfs: AtomicBool::new(false),
        })
    }

    fn behavior(&self) -> Behavior {
        self.endpoint.options.behavior()
    }

    pub fn has_seen_syncfs(&self) -> bool {
        self.has_seen_syncfs.load(Ordering::Relaxed)
    }

    /// Does `work` now, and calls `then` when the sled would have finished it.
    fn later<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Plan) -> FsResult<T>,
        then: impl FnOnce(FsResult<T>) + Send + 'static,
    ) {
        let (arrival, mut plan) = (self.volume.timer.note_request(), Plan::default());
        let result = work(&mut plan);
        if let Err(trouble @ (FsError::Damaged(_) | FsError::Device(_))) = &result {
            self.volume.warn(trouble);
        }
        if let Err(FsError::Damaged(_)) = &result {
            self.react_to_damage();
        }
        self.volume
            .timer
            .submit(arrival, plan, move || then(result));
    }

    /// Does what `-o errors=` asks for.
    fn react_to_damage(&self) {
        match self.behavior().errors {
            OnError::Continue => {}
            OnError::Panic => self.volume.shut_down(),
            OnError::RemountReadOnly => {
                let _ = self.volume.with_files(&mut Plan::default(), |fs| {
                    fs.refuse_changes(true);
                    Ok(())
                });
                self.volume.warn(&"the filesystem is read-only from now on, because it is damaged; unmount it, and run memsfs fsck --repair");
            }
        }
    }

    fn serve<R: FuseReply, T: Send + 'static>(
        &self,
        reply: R,
        work: impl FnOnce(&mut Plan) -> FsResult<T>,
        send: impl FnOnce(R, T) + Send + 'static,
    ) {
        self.later(work, move |result| reply.send_result(result, send));
    }

    /// Does `work`, and if that asks for a commit, replies only after it. `failed` is called if the work
    /// was done but could not be committed.
    fn serve_and_commit<R: FuseReply, T: Send + 'static>(
        &self,
        reply: R,
        work: impl FnOnce(&mut Plan) -> FsResult<(T, Option<Commit>)>,
        send: impl FnOnce(R, T) + Send + 'static,
        failed: impl FnOnce() + Send + 'static,
    ) {
        let work = |plan: &mut Plan| {
            let (value, commit) = work(plan)?;
            Ok((
                value,
                commit.map(|commit| (commit, self.commit_thread.clone())),
            ))
        };
        self.serve(reply, work, move |reply, (value, commit)| {
            let Some((Commit { scope, data_only }, commit_thread)) = commit else {
                return send(reply, value);
            };
            let reply = move |synced: FsResult<()>| {
                if synced.is_err() {
                    failed();
                }
                reply.send_result(synced.map(|()| value), send)
            };
            commit_thread.sync(SyncRequest {
                arrival: Arrival::now(),
                scope,
                data_only,
                reply: Box::new(reply),
            });
        });
    }

    fn serve_read(
        &self,
        reply: ReplyData,
        read: Transfer,
        load: impl FnOnce(&mut Plan) -> FsResult<Vec<u8>>,
    ) {
        let work = |plan: &mut Plan| {
            plan.direct_transfer = read.for_calibration(Op::Read);
            plan.is_untimed = !self.volume.timer.is_real();
            if read.is_probe() {
                Ok(vec![0; read.bytes])
            } else {
                load(plan)
            }
        };
        self.serve(reply, work, |reply, data| reply.data(&data));
    }

    /// `store` writes bytes at an offset, and says how many of them it took.
    fn serve_write(
        &self,
        reply: ReplyWrite,
        write: Write<'_>,
        mut store: impl FnMut(u64, &[u8], &mut Plan) -> FsResult<usize>,
    ) {
        // The kernel follows a synchronous write with an `fsync`, but not on a file that is or was
        // open for direct I/O.
        let is_direct = [write.transfer.flags, flags_at_open(write.handle)]
            .into_iter()
            .any(|flags| io_mode(flags) == IoMode::Direct);
        let is_sync_direct = is_direct && write.transfer.flags.0 & libc::O_DSYNC != 0;
        let work = |plan: &mut Plan| {
            plan.direct_transfer = write.transfer.for_calibration(Op::Write);
            if write.transfer.is_probe() {
                return Ok((write.data.len(), None));
            }
            let bytes = if write.how.contains(WriteFlags::FUSE_WRITE_CACHE) {
                self.write_pages(write, |offset, data| store(offset, data, plan))
            } else {
                store(write.transfer.offset, write.data, plan)
            }?;
            self.flush_ahead(bytes);
            let is_sync_file = write.is_sync_file.get();
            let commit = Commit {
                scope: SyncScope::File(Ino(write.transfer.ino.0)),
                data_only: !is_sync_file && write.transfer.flags.0 & libc::O_SYNC != libc::O_SYNC,
            };
            Ok((bytes, (is_sync_direct || is_sync_file).then_some(commit)))
        };
        self.serve_and_commit(
            reply,
            work,
            |reply, bytes| reply.written(bytes as u32),
            || {},
        );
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
                    let name = self.volume.name_of(Ino(write.transfer.ino.0));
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

    fn sync(&self, scope: SyncScope, data_only: bool, reply: ReplyEmpty) {
        let reply =
            Box::new(|synced: FsResult<()>| reply.send_result(synced, |reply, ()| reply.ok()));
        self.commit_thread.sync(SyncRequest {
            arrival: self.volume.timer.note_request(),
            scope,
            data_only,
            reply,
        });
    }

    fn fsync(&self, ino: INodeNo, data_only: bool, reply: ReplyEmpty) {
        // The kernel sends this only after it has reported a failed write-back.
        self.pages.clear_loss(ino);
        self.sync(SyncScope::File(Ino(ino.0)), data_only, reply);
    }

    fn syncfs(&self, reply: ReplyEmpty) {
        self.has_seen_syncfs.store(true, Ordering::Relaxed);
        self.sync(SyncScope::AllFiles, false, reply);
    }

    /// On `fuseblk`, `umount` waits for this.
    fn destroy(&self) {
        give_up_priority();
        // Whoever ends the mount gets the same result, and reports it.
        let _ = self.volume.close();
    }

    fn open(&self, ino: INodeNo, flags: OpenFlags) -> (FileHandle, FopenFlags) {
        let keeps_cache = self
            .pages
            .open(ino, is_mappable(flags), self.volume.injections());
        let mut answer = FopenFlags::empty();
        // Otherwise `close` writes the dirty pages of mappings, and reports it if that fails.
        answer.set(FopenFlags::FOPEN_NOFLUSH, !is_mappable(flags));
        // A read that the page cache answers would not change the access time.
        answer.set(
            FopenFlags::FOPEN_KEEP_CACHE,
            keeps_cache && !self.behavior().notes_every_access,
        );
        answer.set(
            FopenFlags::FOPEN_DIRECT_IO | FopenFlags::FOPEN_PARALLEL_DIRECT_WRITES,
            io_mode(flags) == IoMode::Direct,
        );
        (FileHandle(flags.0 as u32 as u64), answer)
    }

    fn release(&self, ino: INodeNo, handle: FileHandle) {
        if is_mappable(flags_at_open(handle)) {
            self.pages.release(ino);
        }
    }

    /// Answers for an extended attribute of the control channel. Gives the reply back for any other.
    fn serve_control(
        &self,
        request: &Request,
        key: &OsStr,
        room: u32,
        reply: ReplyXattr,
    ) -> Option<ReplyXattr> {
        match self
            .endpoint
            .attribute(key.as_bytes(), request.uid(), room as usize)
        {
            None => return Some(reply),
            Some(Ok(value)) => send_xattr(room)(reply, value),
            Some(Err(cause)) => reply.error(cause.into()),
        }
        None
    }
}

/// Asks for what lets queue depth reach the scheduler, and for `more`, as far as the kernel has it.
fn negotiate(config: &mut KernelConfig, more: InitFlags) {
    let wanted = more
        | InitFlags::FUSE_ASYNC_DIO
        | InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP
        | InitFlags::FUSE_HANDLE_KILLPRIV_V2
        | InitFlags::FUSE_PARALLEL_DIROPS;
    if let Err(refused) = config.add_capabilities(wanted & config.capabilities()) {
        log::warn!("fuser refuses the capabilities {refused:?}");
    }
    let _ = (
        config.set_max_background(1024),
        config.set_congestion_threshold(768),
        config.set_max_write(1 << 20),
    );
}
