//! One version of a file: its size, its attributes, and where each of its bytes comes from.

use std::{collections::BTreeMap, ops::Range, sync::Arc, time::SystemTime};

use itertools::Itertools;
use rangemap::RangeMap;

/// A file or a directory, under whatever name. Those of the setup have their inode numbers.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct FileId(pub u64);

impl FileId {
    const NEW: u64 = 1 << 63;

    /// One that the setup does not have.
    pub fn new_file(number: u64) -> Self {
        Self(Self::NEW | number)
    }

    pub fn is_new(self) -> bool {
        self.0 & Self::NEW != 0
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Source {
    /// The same bytes of the same file, as the setup left them.
    Setup,
    /// The written data of a record. A byte's offset there is that in the file plus `shift`, which wraps.
    Written { record: u64, shift: u64 },
}

/// Bytes without a source are zeros.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub(crate) struct Content(RangeMap<u64, Source>);

impl Content {
    pub fn set(&mut self, bytes: Range<u64>, source: Option<Source>) {
        match source {
            _ if bytes.is_empty() => {}
            Some(source) => self.0.insert(bytes, source),
            None => self.0.remove(bytes),
        }
    }

    pub fn truncate(&mut self, size: u64) {
        self.set(size..u64::MAX, None);
    }

    pub fn copy_from(&mut self, other: &Self, bytes: Range<u64>) {
        self.set(bytes.clone(), None);
        for (part, &source) in other.0.overlapping(&bytes) {
            let common = part.start.max(bytes.start)..part.end.min(bytes.end);
            self.set(common, Some(source));
        }
    }

    pub fn source_at(&self, offset: u64) -> Option<Source> {
        self.0.get(&offset).copied()
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub(crate) struct Attributes {
    /// With the bits for the kind of file.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub device: u32,
    /// A symbolic link's.
    pub target: Vec<u8>,
    pub xattrs: BTreeMap<Vec<u8>, Vec<u8>>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct File {
    pub size: u64,
    pub content: Content,
    pub attributes: Arc<Attributes>,
    pub modified: SystemTime,
}

impl File {
    /// Its bytes are those of the setup.
    pub fn new(size: u64, attributes: Attributes, modified: SystemTime) -> Self {
        let mut content = Content::default();
        content.set(0..size, Some(Source::Setup));
        Self {
            size,
            content,
            attributes: attributes.into(),
            modified,
        }
    }

    pub fn is_directory(&self) -> bool {
        self.attributes.mode & libc::S_IFMT == libc::S_IFDIR
    }

    /// All that tells two crash states apart. Times do not.
    pub fn identity(&self) -> (u64, &Content, &Attributes) {
        (self.size, &self.content, &self.attributes)
    }

    /// What has to be written over `old` to get this file's bytes, once that has this size.
    pub fn differences(&self, old: &Content) -> Vec<(Range<u64>, Option<Source>)> {
        let parts = self.content.0.iter().chain(old.0.iter());
        let edges = parts.flat_map(|(bytes, _)| [bytes.start, bytes.end]);
        let edges = edges.map(|edge| edge.min(self.size)).sorted().dedup();
        edges
            .tuple_windows()
            .map(|(start, end)| (start..end, self.content.source_at(start)))
            .filter(|(bytes, source)| *source != old.source_at(bytes.start))
            .collect()
    }
}
