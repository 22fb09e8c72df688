//! The FUSE translation. A request's bytes move at once; its reply is handed to the timer.

mod files;
mod privileges;
mod raw;
mod translate;

use std::{
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

pub(super) use files::FilesAdapter;
use fuser::{FopenFlags, InitFlags, KernelConfig, Notifier, OpenFlags, ReplyEmpty, ReplyWrite};
use parking_lot::Mutex;
pub(super) use raw::RawAdapter;
use rustc_hash::FxHashSet;
use translate::{Refusable, transfer};

use crate::{
    Result,
    fs::{FsError, Ino, Outcome, Transfer},
    timing::Plan,
    volume::{Sync, Syncer, Volume},
};

/// Every change passes through the kernel, so what it has cached stays true.
const TTL: Duration = Duration::from_secs(86_400);

const FLUSH_AHEAD_BYTES: u64 = 8 << 20;

/// Shorter writes tend to come back to the same pages, which a flush makes slow to touch.
const STREAMING_WRITE_BYTES: usize = 128 << 10;

/// What both kinds of mount need.
pub(super) struct Shared {
    pub volume: Arc<Volume>,
    pub notifier: OnceLock<Notifier>,
    syncer: Syncer,
    unflushed_bytes: AtomicU64,
    /// A count of injections, and the files whose cached pages are newer than the last of them.
    fresh: Mutex<(u64, FxHashSet<u64>)>,
}

impl Shared {
    pub fn new(volume: Arc<Volume>) -> Result<Self> {
        let syncer = Syncer::start(Arc::clone(&volume))?;
        Ok(Self {
            volume,
            notifier: OnceLock::new(),
            syncer,
            unflushed_bytes: AtomicU64::new(0),
            fresh: Mutex::default(),
        })
    }

    /// Does `work` now, and calls `then` when the sled would have finished it.
    fn later<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Plan) -> Outcome<T>,
        then: impl FnOnce(Outcome<T>) + Send + 'static,
    ) {
        let (arrived, mut plan) = (Instant::now(), Plan::default());
        self.volume.timer.note_request();
        let outcome = work(&mut plan);
        if let Err(trouble @ (FsError::Damaged(_) | FsError::Device(_))) = &outcome {
            self.volume.warn(trouble);
        }
        self.volume
            .timer
            .submit(arrived, plan, move || then(outcome));
    }

    fn serve<R: Refusable, T: Send + 'static>(
        &self,
        reply: R,
        work: impl FnOnce(&mut Plan) -> Outcome<T>,
        send: impl FnOnce(R, T) + Send + 'static,
    ) {
        self.later(work, move |outcome| reply.conclude(outcome, send));
    }

    /// The kernel follows other synchronous writes with an `fsync`, but not direct ones.
    fn serve_write(
        &self,
        reply: ReplyWrite,
        flags: OpenFlags,
        ino: Option<Ino>,
        work: impl FnOnce(&mut Plan) -> Outcome<usize>,
    ) {
        let work = |plan: &mut Plan| work(plan).inspect(|&bytes| self.flush_ahead(bytes));
        let send = |reply: ReplyWrite, bytes: usize| reply.written(bytes as u32);
        if transfer(flags) == Transfer::Buffered || flags.0 & libc::O_DSYNC == 0 {
            return self.serve(reply, work, send);
        }
        let (syncer, data_only) = (self.syncer.clone(), flags.0 & libc::O_SYNC != libc::O_SYNC);
        self.serve(reply, work, move |reply, bytes| {
            let reply =
                Box::new(move |synced: Outcome<()>| reply.conclude(synced.map(|()| bytes), send));
            syncer.sync(Sync {
                arrived: Instant::now(),
                ino,
                data_only,
                reply,
            });
        });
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
            self.syncer.flush_ahead();
        }
    }

    fn sync(&self, ino: Option<Ino>, data_only: bool, reply: ReplyEmpty) {
        let reply = Box::new(|synced: Outcome<()>| reply.conclude(synced, |reply, ()| reply.ok()));
        self.syncer.sync(Sync {
            arrived: Instant::now(),
            ino,
            data_only,
            reply,
        });
    }

    /// The first open after an injection drops the file's cached pages, which would hide the fault.
    fn open_flags(&self, ino: u64, flags: OpenFlags) -> FopenFlags {
        let (injections, mut fresh) = (self.volume.injections(), self.fresh.lock());
        if fresh.0 != injections {
            *fresh = (injections, FxHashSet::default());
        }
        let mut answer = FopenFlags::FOPEN_NOFLUSH;
        answer.set(
            FopenFlags::FOPEN_KEEP_CACHE,
            injections == 0 || !fresh.1.insert(ino),
        );
        answer.set(
            FopenFlags::FOPEN_DIRECT_IO | FopenFlags::FOPEN_PARALLEL_DIRECT_WRITES,
            transfer(flags) == Transfer::Direct,
        );
        answer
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
