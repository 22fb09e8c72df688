//! The host's space under an image: reserving it before it is written, and giving it back.
//!
//! A write to a mapped page that the host cannot supply raises SIGBUS, so pages are reserved first.
//! They are the host's pages, because it needs space for all of a page in which one byte is written.

use std::{fs::File, ops::Range};

use nix::{
    errno::Errno,
    fcntl::{FallocateFlags, fallocate},
};

/// A sequential writer gets an eighth of what it has written reserved ahead, up to this much. That
/// saves it most system calls, and wastes little if it stops.
const MAX_BYTES_AHEAD: u64 = 2 << 20;

pub(super) struct Reservations {
    /// A bit for each page that is known to have space.
    bits: Vec<u64>,
    pages: u64,
    page_bytes: u64,
    /// The pages of the last reservations, as far as each continued the one before.
    stream: Range<u64>,
}

impl Reservations {
    pub fn new(file_bytes: u64, page_bytes: u64) -> Self {
        let pages = file_bytes.div_ceil(page_bytes);
        Self {
            bits: vec![0; pages.div_ceil(64) as usize],
            pages,
            page_bytes,
            stream: 0..0,
        }
    }

    pub fn grow(&mut self, file_bytes: u64) {
        self.pages = file_bytes.div_ceil(self.page_bytes);
        self.bits.resize(self.pages.div_ceil(64) as usize, 0);
    }

    fn pages_of(&self, bytes: &Range<u64>) -> Range<u64> {
        bytes.start / self.page_bytes..bytes.end.div_ceil(self.page_bytes)
    }

    /// A host that cannot do it is no error: the backlog catches its refusals, and its files just stay larger.
    fn call(&self, file: &File, how: FallocateFlags, pages: &Range<u64>) -> Result<(), Errno> {
        let how = how | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        let offset = pages.start * self.page_bytes;
        let bytes = (pages.end - pages.start) * self.page_bytes;
        loop {
            match fallocate(file, how, offset as i64, bytes as i64) {
                Err(Errno::EINTR) => {}
                Err(Errno::EOPNOTSUPP) => return Ok(()),
                result => return result,
            }
        }
    }

    fn has(&self, page: u64) -> bool {
        self.bits[(page / 64) as usize] >> (page % 64) & 1 == 1
    }

    fn set(&mut self, pages: Range<u64>, is_reserved: bool) {
        for page in pages {
            let word = &mut self.bits[(page / 64) as usize];
            let bit = page % 64;
            *word = *word & !(1 << bit) | u64::from(is_reserved) << bit;
        }
    }

    pub fn reserve(&mut self, file: &File, bytes: &Range<u64>) -> Result<(), Errno> {
        let pages = self.pages_of(bytes);
        let Some(first) = pages.clone().find(|&page| !self.has(page)) else {
            return Ok(());
        };
        let start = if first == self.stream.end {
            self.stream.start
        } else {
            first
        };
        let ahead = ((first - start) / 8).min(MAX_BYTES_AHEAD / self.page_bytes);
        let mut wanted = first..(pages.end + ahead).min(self.pages);
        if self.call(file, FallocateFlags::empty(), &wanted).is_err() {
            wanted.end = pages.end;
            self.call(file, FallocateFlags::empty(), &wanted)?;
        }
        self.stream = start..wanted.end;
        self.set(wanted, true);
        Ok(())
    }

    /// Notes that these bytes hold data, and so have their space.
    pub fn note_used(&mut self, bytes: &Range<u64>) {
        self.set(self.pages_of(bytes), true);
    }

    /// Gives back the pages that lie wholly within `bytes`. They read as zeros from then on.
    pub fn punch(&mut self, file: &File, bytes: &Range<u64>) -> Result<(), Errno> {
        let pages = bytes.start.div_ceil(self.page_bytes)..bytes.end / self.page_bytes;
        if pages.is_empty() {
            return Ok(());
        }
        self.set(pages.clone(), false);
        self.call(file, FallocateFlags::FALLOC_FL_PUNCH_HOLE, &pages)
    }
}
