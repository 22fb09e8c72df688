//! The image file in memory. Hands out copies only, and fails as a whole once the host lets it down.

#![allow(unsafe_code)]

use std::{
    fs::File,
    ops::Range,
    sync::{Arc, OnceLock},
};

use memmap2::{Advice, MmapOptions, MmapRaw, UncheckedAdvice};
use nix::{
    errno::Errno,
    fcntl::{FallocateFlags, fallocate},
};

use super::{Mode, guard, layout::PIECE_BYTES};
use crate::{Error, Result};

/// Makes everything written before it was created durable. It is slow, and needs no lock.
pub(crate) type Flush = Box<dyn FnOnce() -> Result<()> + Send>;

/// Shorter ranges are cheaper to fault in than to announce.
const LONG_RANGE_BYTES: u64 = 32 << 10;

const CACHE_LINE_BYTES: usize = 64;

struct Host {
    file: File,
    name: String,
    bytes: u64,
    failure: OnceLock<Error>,
}

impl Host {
    fn fail(&self, error: Error) -> Error {
        let first = self.failure.get_or_init(|| {
            let error = error.advise("what was committed before is still in it; unmount it");
            log::error!("{error}");
            error
        });
        first.clone()
    }

    fn check(&self) -> Result<()> {
        self.failure
            .get()
            .map_or(Ok(()), |error| Err(error.clone()))
    }

    fn check_length(&self) -> Result<()> {
        if self
            .file
            .metadata()
            .is_ok_and(|file| file.len() < self.bytes)
        {
            let error = Error::failed(format!(
                "{} was truncated while in use; unmount it",
                self.name
            ));
            if self.failure.set(error.clone()).is_ok() {
                log::error!("{error}");
            }
        }
        self.check()
    }
}

pub(super) struct Mapping {
    map: MmapRaw,
    host: Arc<Host>,
    mode: Mode,
    /// The pieces for which the host has promised space since the image was opened.
    reserved: Vec<bool>,
    host_was_full: bool,
}

impl Mapping {
    /// Maps the first `bytes` of a file. When only looking, writes stay in this process.
    pub fn new(file: File, name: &str, bytes: u64, mode: Mode) -> Result<Self> {
        guard::install();
        let mut options = MmapOptions::new();
        options.len(bytes as usize).no_reserve_swap();
        let map = match mode {
            // SAFETY: the map becomes raw at once, so no reference ever points into it.
            Mode::Look => unsafe { options.map_copy(&file) }.map(MmapRaw::from),
            Mode::Change { .. } => options.map_raw(&file),
        };
        let map = map.map_err(|cause| Error::io(format!("cannot map {name}"), cause))?;
        // Otherwise the kernel reads around each fault, and a small write dirties all of that.
        let _ = map.advise(Advice::Random);
        let (name, failure) = (name.to_owned(), OnceLock::new());
        Ok(Self {
            map,
            host: Arc::new(Host {
                file,
                name,
                bytes,
                failure,
            }),
            mode,
            reserved: vec![false; bytes.div_ceil(PIECE_BYTES) as usize],
            host_was_full: false,
        })
    }

    pub fn file(&self) -> &File {
        &self.host.file
    }

    pub fn mode(&self) -> Mode {
        self.mode
    }

    /// Why the image can no longer be used, if so.
    pub fn failure(&self) -> Option<Error> {
        self.host.check_length().err()
    }

    pub fn read(&self, offset: u64, into: &mut [u8]) -> Result<()> {
        let mapped = self.address(offset, into.len())?;
        // SAFETY: `address` checked the range, and `into` cannot point into a raw mapping.
        self.outcome(unsafe { guard::copy(mapped, into.as_mut_ptr(), into.len(), mapped) })
    }

    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        let mapped = self.address(offset, bytes.len())?;
        self.reserve(offset..offset + bytes.len() as u64)?;
        // SAFETY: as in `read`.
        self.outcome(unsafe { guard::copy(bytes.as_ptr(), mapped, bytes.len(), mapped) })
    }

    /// Has the processor fetch what is about to be copied. By itself it stops at each page's end.
    pub fn prefetch(&self, offset: u64, bytes: usize) {
        let start = self.map.as_ptr().wrapping_add(offset as usize);
        for _line in (0..bytes)
            .step_by(CACHE_LINE_BYTES)
            .map(|at| start.wrapping_add(at))
        {
            // SAFETY: a prefetch is a hint, and faults on no address.
            #[cfg(target_arch = "x86_64")]
            unsafe {
                std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(_line.cast());
            }
        }
    }

    fn address(&self, offset: u64, bytes: usize) -> Result<*mut u8> {
        self.host.check()?;
        if offset
            .checked_add(bytes as u64)
            .is_none_or(|end| end > self.host.bytes)
        {
            return Err(Error::bad_image(format!(
                "{} has no byte {offset}",
                self.host.name
            )));
        }
        Ok(self.map.as_mut_ptr().wrapping_add(offset as usize))
    }

    fn outcome(&self, copied: bool) -> Result<()> {
        if copied {
            return Ok(());
        }
        self.host.check_length()?;
        let name = &self.host.name;
        Err(self.host.fail(Error::failed(format!(
            "the host's disk is full or failing under {name}"
        ))))
    }

    /// Has the host set space aside, so that a full disk is an error here and not a fault later.
    pub fn reserve(&mut self, range: Range<u64>) -> Result<()> {
        for piece in range.start / PIECE_BYTES..range.end.div_ceil(PIECE_BYTES) {
            if !self.reserved[piece as usize] && self.mode != Mode::Look {
                self.reserve_piece(piece)?;
            }
        }
        Ok(())
    }

    fn reserve_piece(&mut self, piece: u64) -> Result<()> {
        let (flags, offset) = (FallocateFlags::FALLOC_FL_KEEP_SIZE, piece * PIECE_BYTES);
        match fallocate(&self.host.file, flags, offset as i64, PIECE_BYTES as i64) {
            Err(Errno::EINTR) => self.reserve_piece(piece),
            // A host that cannot promise space leaves us with the guard.
            Ok(()) | Err(Errno::EOPNOTSUPP) => {
                self.reserved[piece as usize] = true;
                Ok(())
            }
            Err(cause) => {
                let error = Error::io(
                    format!("the host's disk cannot hold more of {}", self.host.name),
                    cause,
                )
                .advise("free some space on it");
                if !std::mem::replace(&mut self.host_was_full, true) {
                    log::error!("{error}");
                }
                Err(error)
            }
        }
    }

    /// Asks for a long range in one go instead of page by page.
    pub fn will_read(&self, range: Range<u64>) {
        self.advise(Advice::WillNeed, &range);
        self.advise(Advice::PopulateRead, &range);
    }

    pub fn will_write(&mut self, range: Range<u64>) -> Result<()> {
        self.reserve(range.clone())?;
        self.advise(Advice::WillNeed, &range);
        self.advise(Advice::PopulateWrite, &range);
        Ok(())
    }

    /// Unmaps a long range in one go. Its pages stay dirty in the host's cache, and a flush need not
    /// interrupt our threads to write-protect each of them.
    pub fn has_written(&self, range: Range<u64>) {
        if Self::is_long(&range) && self.mode != Mode::Look {
            let (start, bytes) = (range.start as usize, (range.end - range.start) as usize);
            // SAFETY: the mapping is shared, so its content stays, and no reference points into it.
            let _ = unsafe {
                self.map
                    .unchecked_advise_range(UncheckedAdvice::DontNeed, start, bytes)
            };
        }
    }

    pub fn is_long(range: &Range<u64>) -> bool {
        range.end - range.start >= LONG_RANGE_BYTES
    }

    fn advise(&self, advice: Advice, range: &Range<u64>) {
        let bytes = range.end - range.start;
        if Self::is_long(range) {
            let _ = self
                .map
                .advise_range(advice, range.start as usize, bytes as usize);
        }
    }

    /// Makes a few pages durable now.
    pub fn flush_range(&self, offset: u64, bytes: usize) -> Result<()> {
        if self.mode != (Mode::Change { host_sync: true }) {
            return Ok(());
        }
        let flushed = self.map.flush_range(offset as usize, bytes);
        flushed.map_err(|cause| {
            self.host
                .fail(Error::io(format!("cannot flush {}", self.host.name), cause))
        })
    }

    /// After a failed flush the kernel has dropped the dirty pages, so the image fails for good.
    pub fn flush(&self) -> Flush {
        let (host, mode) = (Arc::clone(&self.host), self.mode);
        Box::new(move || {
            host.check_length()?;
            if mode != (Mode::Change { host_sync: true }) {
                return Ok(());
            }
            let synced = host.file.sync_data();
            synced
                .map_err(|cause| host.fail(Error::io(format!("cannot flush {}", host.name), cause)))
        })
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // Closing is not enough: a child that is being spawned shares the lock until it execs.
        let _ = self.host.file.unlock();
    }
}
