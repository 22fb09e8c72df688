//! The FUSE translation. A request's bytes move at once; its reply is handed to the timer.

mod caller;
mod features;
mod files;
mod privileges;
mod probe;
mod process_ids;
mod raw;
mod transfer;
mod translate;

use std::{
    ffi::OsStr,
    os::unix::ffi::OsStrExt,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    time::Duration,
};

use fuser::{
    FileHandle, FopenFlags, INodeNo, InitFlags, KernelConfig, OpenFlags, ReplyEmpty, ReplyXattr,
    Request,
};

use self::{
    caller::Caller,
    features::{KernelFeatures, negotiate},
    probe::Probe,
    process_ids::ProcessIds,
    translate::{FuseReply, io_mode, send_xattr},
};
use super::{
    control::Endpoint,
    generic_options::{Behavior, OnError},
    kernel::{Access, Connection, PageCache},
};
use crate::{
    error::Result,
    fs::{FsError, FsResult, Ino, IoMode},
    timing::{Arrival, Plan, Polling, give_up_priority},
    volume::{CommitThread, SyncRequest, SyncScope, Volume},
};

pub(super) use files::{FilesAdapter, FilesOptions};
pub(super) use raw::RawAdapter;

/// Every change passes through the kernel, so what it has cached stays true.
const TTL: Duration = Duration::from_secs(86_400);

/// The low half of a file handle is the flags that the file was opened with, because `fcntl` can change some of them.
fn handle_with(flags: OpenFlags) -> FileHandle {
    FileHandle(flags.0 as u32 as u64)
}

fn flags_at_open(handle: FileHandle) -> OpenFlags {
    OpenFlags(handle.0 as i32)
}

fn access(flags: OpenFlags) -> Access {
    match flags.0 & libc::O_ACCMODE {
        libc::O_RDWR => Access::ReadWrite,
        libc::O_WRONLY => Access::Write,
        _ => Access::Read,
    }
}

/// The commit that a request waits for.
#[derive(Clone, Copy)]
struct Commit {
    scope: SyncScope,
    data_only: bool,
}

/// What both kinds of mount need.
pub(super) struct Shared {
    pub volume: Arc<Volume>,
    pub connection: Arc<Connection>,
    pub probe: Probe,
    process_ids: ProcessIds,
    pages: Arc<PageCache>,
    endpoint: Arc<Endpoint>,
    commit_thread: CommitThread,
    polling: Option<Polling>,
    unflushed_bytes: AtomicU64,
    has_seen_syncfs: AtomicBool,
    is_open_to_all: bool,
    kernel: OnceLock<KernelFeatures>,
}

impl Shared {
    pub fn new(
        volume: Arc<Volume>,
        connection: Arc<Connection>,
        pages: Arc<PageCache>,
        endpoint: Arc<Endpoint>,
        keeps_awake: bool,
        is_open_to_all: bool,
        has_log: bool,
    ) -> Result<Self> {
        let has_two_processors =
            std::thread::available_parallelism().is_ok_and(|count| count.get() > 1);
        let polls = keeps_awake && has_two_processors && !volume.timer.is_real();
        Ok(Self {
            polling: polls.then(Polling::default),
            commit_thread: CommitThread::start(Arc::clone(&volume), polls)?,
            volume,
            connection,
            probe: Probe::default(),
            process_ids: ProcessIds::new(has_log),
            pages,
            endpoint,
            unflushed_bytes: AtomicU64::new(0),
            has_seen_syncfs: AtomicBool::new(false),
            is_open_to_all,
            kernel: OnceLock::new(),
        })
    }

    /// Agrees on the features that both kinds of mount need, and on `more`.
    fn init(&self, config: &mut KernelConfig, more: InitFlags) {
        let _ = self
            .kernel
            .set(negotiate(config, more, self.is_open_to_all));
    }

    fn kernel(&self) -> KernelFeatures {
        self.kernel.get().copied().unwrap_or_default()
    }

    fn behavior(&self) -> Behavior {
        self.endpoint.options.behavior()
    }

    pub fn has_seen_syncfs(&self) -> bool {
        self.has_seen_syncfs.load(Ordering::Relaxed)
    }

    /// Does `work` now, and calls `then` when the sled would have finished it. `thread` is the caller's, or 0.
    fn later<T: Send + 'static>(
        &self,
        thread: u32,
        work: impl FnOnce(&mut Plan) -> FsResult<T>,
        then: impl FnOnce(FsResult<T>) + Send + 'static,
    ) {
        let arrival = self.volume.timer.note_request();
        let mut plan = Plan::default();
        plan.attribution.pid = self.process_ids.of(thread);
        self.pages.note_request();
        let result = work(&mut plan);
        self.note_failure(&result);
        self.volume.submit(arrival, plan, move || then(result));
    }

    /// The volume must not be locked.
    fn note_failure<T>(&self, result: &FsResult<T>) {
        if let Err(trouble @ (FsError::Damaged(_) | FsError::Device(_))) = result {
            self.volume.warn(trouble);
        }
        if let Err(FsError::Damaged(_)) = result {
            self.react_to_damage();
        }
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
        thread: u32,
        reply: R,
        work: impl FnOnce(&mut Plan) -> FsResult<T>,
        send: impl FnOnce(R, T) + Send + 'static,
    ) {
        self.later(thread, work, move |result| reply.send_result(result, send));
        if let Some(polling) = &self.polling {
            polling.wait(|| self.connection.has_request());
        }
    }

    /// Does `work`, and if that asks for a commit, replies only after it. `failed` is called if the work
    /// was done but could not be committed.
    fn serve_and_commit<R: FuseReply, T: Send + 'static>(
        &self,
        thread: u32,
        reply: R,
        work: impl FnOnce(&mut Plan) -> FsResult<(T, Option<Commit>)>,
        send: impl FnOnce(R, T) + Send + 'static,
        failed: impl FnOnce() + Send + 'static,
    ) {
        let work = |plan: &mut Plan| {
            let (value, commit) = work(plan)?;
            let pid = plan.attribution.pid;
            Ok((
                value,
                commit.map(|commit| (commit, pid, self.commit_thread.clone())),
            ))
        };
        self.serve(thread, reply, work, move |reply, (value, commit)| {
            let Some((Commit { scope, data_only }, pid, commit_thread)) = commit else {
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
                pid: Some(pid),
                scope,
                data_only,
                reply: Box::new(reply),
            });
        });
    }

    /// The mount's own has no `thread`.
    fn sync(&self, thread: Option<u32>, scope: SyncScope, data_only: bool, reply: ReplyEmpty) {
        let reply =
            Box::new(|synced: FsResult<()>| reply.send_result(synced, |reply, ()| reply.ok()));
        self.commit_thread.sync(SyncRequest {
            arrival: self.volume.timer.note_request(),
            pid: thread.map(|thread| self.process_ids.of(thread)),
            scope,
            data_only,
            reply,
        });
    }

    fn fsync(&self, thread: u32, ino: INodeNo, data_only: bool, reply: ReplyEmpty) {
        // The kernel sends this only after it has reported a failed write-back.
        self.pages.clear_loss(ino);
        self.sync(Some(thread), SyncScope::File(Ino(ino.0)), data_only, reply);
    }

    fn syncfs(&self, thread: u32, reply: ReplyEmpty) {
        // The first is the mount's own, by which it finds out whether they come through.
        let is_of_user = self.has_seen_syncfs.swap(true, Ordering::Relaxed);
        self.sync(
            is_of_user.then_some(thread),
            SyncScope::AllFiles,
            false,
            reply,
        );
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
            .open(ino, access(flags), self.volume.injections());
        let mut answer = FopenFlags::empty();
        // Otherwise `close` writes the dirty pages of mappings, and reports it if that fails.
        answer.set(
            FopenFlags::FOPEN_NOFLUSH,
            access(flags) != Access::ReadWrite,
        );
        // A read that the page cache answers would not change the access time.
        answer.set(
            FopenFlags::FOPEN_KEEP_CACHE,
            keeps_cache && !self.behavior().notes_every_access,
        );
        // Without these, `O_DIRECT` still reaches the daemon, but one write at a time for each file.
        answer.set(
            FopenFlags::FOPEN_DIRECT_IO | FopenFlags::FOPEN_PARALLEL_DIRECT_WRITES,
            io_mode(flags) == IoMode::Direct && self.kernel().has_coherent_direct_io,
        );
        (handle_with(flags), answer)
    }

    fn release(&self, ino: INodeNo, handle: FileHandle) {
        self.pages.release(ino, access(flags_at_open(handle)));
    }

    /// Answers for an extended attribute of the control channel. Gives the reply back for any other.
    fn serve_control(
        &self,
        request: &Request,
        key: &OsStr,
        room: u32,
        reply: ReplyXattr,
    ) -> Option<ReplyXattr> {
        let uid = || Caller::of(request).uid();
        match self.endpoint.attribute(key.as_bytes(), uid, room as usize) {
            None => return Some(reply),
            Some(Ok(value)) => send_xattr(room)(reply, value),
            Some(Err(cause)) => reply.error(cause.into()),
        }
        None
    }
}
