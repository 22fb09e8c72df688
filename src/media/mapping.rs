//! The image file in memory. Hands out copies only.

#![allow(unsafe_code)]

use std::{
    fs::File,
    ops::Range,
    os::{fd::AsRawFd, unix::fs::FileExt},
    sync::Arc,
};

use memmap2::{Advice, MmapOptions, MmapRaw};

use super::{
    backlog::{Backlog, Step},
    guard::{self, Copied, Guarded},
    host_file::HostFile,
    lock::Mode,
    reservations::Reservations,
};
use crate::error::{Error, ErrorKind, Result};

/// Makes everything written before it was created durable. It is slow, and needs no lock.
pub(crate) type Flush = Box<dyn FnOnce() -> Result<()> + Send>;

/// Shorter ranges are cheaper to fault in than to announce.
const LONG_RANGE_BYTES: u64 = 32 << 10;

/// Shorter writes go through the mapping.
const BULK_WRITE_BYTES: usize = 4 << 10;

const CACHE_LINE_BYTES: usize = 64;

pub(super) struct Mapping {
    map: MmapRaw,
    page_bytes: usize,
    host: Arc<HostFile>,
    backlog: Arc<Backlog>,
    mode: Mode,
    reservations: Reservations,
    host_was_full: bool,
}

fn map_file(file: &File, name: &str, bytes: u64, mode: Mode) -> Result<MmapRaw> {
    let mut options = MmapOptions::new();
    options.len(bytes as usize).no_reserve_swap();
    let map = match mode {
        // SAFETY: the map becomes raw at once, so no reference ever points into it.
        Mode::ReadOnly => unsafe { options.map_copy(file) }.map(MmapRaw::from),
        Mode::ReadWrite { .. } => options.map_raw(file),
    };
    let map = map.map_err(|cause| Error::io(format!("cannot map {name}"), cause))?;
    // Otherwise the kernel reads around each fault, and a small write dirties all of that.
    let _ = map.advise(Advice::Random);
    Ok(map)
}

impl Mapping {
    /// Maps the first `bytes` of a file. In read-only mode, writes stay in this process.
    pub fn new(file: File, name: &str, bytes: u64, mode: Mode) -> Result<Self> {
        guard::install();
        let page_bytes = crate::syscalls::page_bytes();
        let map = map_file(&file, name, bytes, mode)?;
        Ok(Self {
            map,
            page_bytes,
            host: Arc::new(HostFile::new(file, name, bytes)),
            backlog: Arc::default(),
            mode,
            reservations: Reservations::new(bytes, page_bytes as u64),
            host_was_full: false,
        })
    }

    /// Makes a writable file at least this long.
    pub fn grow(&mut self, bytes: u64) -> Result<()> {
        if bytes <= self.host.bytes() {
            return Ok(());
        }
        self.map = map_file(&self.host.file, &self.host.name, bytes, self.mode)?;
        self.reservations.grow(bytes);
        self.host.grow(bytes)
    }

    pub fn file(&self) -> &File {
        &self.host.file
    }

    /// The size of the host's pages.
    pub fn page_bytes(&self) -> u64 {
        self.page_bytes as u64
    }

    /// Acts from now on as on a host with larger pages.
    #[cfg(test)]
    pub fn set_page_bytes(&mut self, page_bytes: u64) {
        self.page_bytes = page_bytes as usize;
        self.reservations = Reservations::new(self.host.bytes(), page_bytes);
    }

    pub fn mode(&self) -> Mode {
        self.mode
    }

    /// Why the image can no longer be used, if so.
    pub fn failure(&self) -> Option<Error> {
        self.host.check_length().err()
    }

    pub fn backlog(&self) -> Arc<Backlog> {
        Arc::clone(&self.backlog)
    }

    /// Keeps this file's writes in order with those of other files while the host is full.
    pub fn share_backlog(&mut self, backlog: Arc<Backlog>) -> Result<()> {
        self.backlog.drain().map(|()| self.backlog = backlog)
    }

    pub fn read(&self, offset: u64, into: &mut [u8]) -> Result<()> {
        let mapped = self.address(offset, into.len())?;
        let read = |into: &mut [u8]| {
            let guarded = self.guarded(offset, into.len());
            // SAFETY: `address` checked the range, and `into` cannot point into a raw mapping.
            let copied = unsafe { guard::copy(mapped, into.as_mut_ptr(), guarded) };
            self.check_copy(copied, guarded).map(drop)
        };
        if self.backlog.is_pending() {
            self.backlog.read_through(&self.host, offset, into, read)
        } else {
            read(into)
        }
    }

    /// Never fails for want of room: what the host refuses goes into the backlog.
    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        let mapped = self.address(offset, bytes.len())?;
        let is_first = !self.backlog.is_pending();
        if is_first {
            match self.allocate(offset..offset + bytes.len() as u64) {
                Err(error) if error.kind() == ErrorKind::HostFull => {}
                allocated => {
                    let guarded = allocated.map(|()| self.guarded(offset, bytes.len()))?;
                    // SAFETY: as in `read`.
                    let copied = unsafe { guard::copy(bytes.as_ptr(), mapped, guarded) };
                    if self.check_copy(copied, guarded)? {
                        return Ok(());
                    }
                }
            }
        }
        let bytes = bytes.to_vec();
        self.backlog.push(&self.host, Step::Write { offset, bytes });
        // SIGBUS does not say why. Writing the other way tells a full disk from a failing one.
        if is_first {
            let _ = self.check_room();
        }
        self.host.check()
    }

    /// As [`Self::write`], for reserved bytes. One system call is far cheaper than a fault for each page,
    /// and spares the next flush from write-protecting them. If it fails, `write` finds out why.
    pub fn write_in_bulk(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        if bytes.len() >= BULK_WRITE_BYTES
            && self.mode != Mode::ReadOnly
            && !self.backlog.is_pending()
        {
            self.address(offset, bytes.len())?;
            // The write would make a truncated file long again.
            self.host.check_length()?;
            if self.host.file.write_all_at(bytes, offset).is_ok() {
                return Ok(());
            }
        }
        self.write(offset, bytes)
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
            .is_none_or(|end| end > self.host.bytes())
        {
            return Err(Error::bad_image(format!(
                "{} has no byte {offset}",
                self.host.name
            )));
        }
        Ok(self.map.as_mut_ptr().wrapping_add(offset as usize))
    }

    fn guarded(&self, offset: u64, bytes: usize) -> Guarded {
        Guarded {
            address: self.map.as_ptr().addr() + offset as usize,
            bytes,
            file: self.host.file.as_raw_fd(),
            offset,
            page_bytes: self.page_bytes,
        }
    }

    /// Says whether what was copied to the mapping, if anything, is where it should be.
    fn check_copy(&self, copied: Copied, guarded: Guarded) -> Result<bool> {
        match copied {
            Copied::InPlace => return Ok(true),
            // All that is written in read-only mode is private anyway.
            Copied::Privately if self.mode == Mode::ReadOnly => return Ok(true),
            Copied::Privately if self.map_again(guarded) => return Ok(false),
            _ => self.host.check_length()?,
        }
        let name = &self.host.name;
        Err(self.host.fail(Error::failed(format!(
            "the host's disk is failing under {name}"
        ))))
    }

    /// Puts the file's pages back where the guard has put private ones.
    fn map_again(&self, guarded: Guarded) -> bool {
        let start = guarded.offset as usize / self.page_bytes * self.page_bytes;
        let end = (guarded.offset as usize + guarded.bytes).next_multiple_of(self.page_bytes);
        let bytes = end - start;
        let address = self.map.as_mut_ptr().wrapping_add(start).cast();
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_SHARED | libc::MAP_FIXED | libc::MAP_NORESERVE;
        // SAFETY: the pages belong to this mapping, into which no reference points.
        let mapped =
            unsafe { libc::mmap(address, bytes, access, flags, guarded.file, start as i64) };
        let _ = self.map.advise_range(Advice::Random, start, bytes);
        mapped == address
    }

    /// Fails while the host has no room for what it has refused before. Whatever may write much
    /// asks first.
    pub fn check_room(&mut self) -> Result<()> {
        self.backlog
            .drain()
            .inspect_err(|error| self.log_once(error))
    }

    /// The same, and has the host set space aside as far as it can promise any.
    pub fn reserve(&mut self, range: Range<u64>) -> Result<()> {
        self.check_room().and_then(|()| self.allocate(range))
    }

    fn allocate(&mut self, range: Range<u64>) -> Result<()> {
        if self.mode == Mode::ReadOnly {
            return Ok(());
        }
        let reserved = self.reservations.reserve(&self.host.file, &range);
        reserved
            .map_err(|cause| self.host.refusal(cause))
            .inspect_err(|error| self.log_once(error))
    }

    /// Notes that these bytes hold data, so that overwriting them needs no reservation.
    pub fn note_used(&mut self, range: Range<u64>) {
        self.reservations.note_used(&range);
    }

    /// Gives the host back the pages that lie wholly within `range`. False if that has to wait, because
    /// the writes that made them unused are still in the backlog, or the host has no room for the change.
    pub fn punch(&mut self, range: Range<u64>) -> bool {
        self.mode == Mode::ReadOnly
            || (!self.backlog.is_pending()
                && self.reservations.punch(&self.host.file, &range).is_ok())
    }

    fn log_once(&mut self, error: &Error) {
        if !std::mem::replace(&mut self.host_was_full, true) {
            log::error!("{error}");
        }
    }

    /// Asks for a long range in one go instead of page by page.
    pub fn will_read(&self, range: Range<u64>) {
        self.advise(Advice::WillNeed, &range);
        self.advise(Advice::PopulateRead, &range);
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

    /// Makes a few pages durable before anything else is written.
    pub fn flush_range(&self, offset: u64, bytes: usize) -> Result<()> {
        if self.mode != (Mode::ReadWrite { host_sync: true }) {
            return Ok(());
        }
        if self.backlog.is_pending() {
            self.backlog.push(&self.host, Step::Flush);
            return Ok(());
        }
        let flushed = self.map.flush_range(offset as usize, bytes);
        flushed.map_err(|cause| self.host.fail_flush(cause))
    }

    /// It may be tried again if the host was full. Any other failure is for good.
    pub fn flush(&self) -> Flush {
        let host = Arc::clone(&self.host);
        let backlog = self.backlog();
        let mode = self.mode;
        Box::new(move || {
            backlog.drain()?;
            host.check_length()?;
            match mode {
                Mode::ReadWrite { host_sync: true } => host.sync(),
                _ => Ok(()),
            }
        })
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        self.backlog.forget(&self.host);
        // Closing is not enough: a child that is being spawned shares the lock until it execs.
        let _ = self.host.file.unlock();
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::MetadataExt;

    use super::*;

    const FILE_BYTES: u64 = 2 << 20;
    const MODE: Mode = Mode::ReadWrite { host_sync: false };

    /// A blank file's mapping for each size of page that this host can imitate.
    fn mappings() -> impl Iterator<Item = Mapping> {
        let sizes = [4 << 10, 16 << 10, 64 << 10].into_iter();
        sizes
            .filter(|&bytes| bytes >= crate::syscalls::page_bytes())
            .map(|page_bytes| {
                let file = tempfile::tempfile().unwrap();
                file.set_len(FILE_BYTES).unwrap();
                let mut mapping = Mapping::new(file, "file", FILE_BYTES, MODE).unwrap();
                mapping.set_page_bytes(page_bytes as u64);
                mapping
            })
    }

    #[test]
    fn space_is_reserved_and_given_back_in_whole_pages_of_the_host() {
        for mut mapping in mappings() {
            let page = mapping.page_bytes();
            let taken = |mapping: &Mapping| 512 * mapping.file().metadata().unwrap().blocks();
            let blank = taken(&mapping);
            let three_pages = 4 * page - 1..5 * page + 1;
            mapping.reserve(three_pages.clone()).unwrap();
            assert_eq!(taken(&mapping) - blank, 3 * page);
            assert!(mapping.punch(3 * page + 1..6 * page - 1));
            assert_eq!(taken(&mapping) - blank, 2 * page);
            mapping.reserve(three_pages).unwrap();
            assert_eq!(taken(&mapping) - blank, 3 * page);
        }
    }

    #[test]
    fn a_page_that_the_host_could_not_supply_is_read_and_then_shared_again_in_full() {
        for mut mapping in mappings() {
            let page = mapping.page_bytes();
            mapping
                .file()
                .write_all_at(b"old", 3 * page + page / 2)
                .unwrap();
            // Every page of an empty file raises SIGBUS.
            let empty = tempfile::tempfile().unwrap();
            mapping.map = map_file(&empty, "empty", FILE_BYTES, MODE).unwrap();
            let mut read = [0; 3];
            mapping.read(3 * page + page / 2, &mut read).unwrap();
            assert_eq!(&read, b"old");
            for offset in [3 * page, 4 * page - 3] {
                mapping.write(offset, b"new").unwrap();
                mapping.file().read_exact_at(&mut read, offset).unwrap();
                assert_eq!(&read, b"new", "pages of {page}");
            }
        }
    }
}
