//! Directory entries. They are keyed by the hash of their name, so an entry's key is a position in
//! the listing that stays valid whatever else is added or removed.

use siphasher::sip::SipHasher13;

use crate::{
    device::BlockDevice,
    fs::{
        core::Fs,
        error::{FsError, FsResult},
        format::{
            inode::{FileKind, Inode},
            key::{Ino, ItemKind, Key},
        },
    },
};

pub(crate) const MAX_NAME_BYTES: usize = 255;

/// Names with the same hash take the positions after it.
const POSITIONS_PER_HASH: u64 = 256;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct DirEntry {
    /// At least 256, and below 2⁶³. `.` and `..` are listed at 1 and 2.
    pub position: u64,
    pub ino: Ino,
    pub kind: FileKind,
    pub name: Vec<u8>,
}

impl DirEntry {
    pub(in crate::fs) fn key(&self, directory: Ino) -> Key {
        ItemKind::ENTRY.key(directory, self.position)
    }

    pub(in crate::fs) fn encode(&self) -> Vec<u8> {
        [
            &self.ino.0.to_le_bytes()[..],
            &[self.kind as u8],
            &self.name,
        ]
        .concat()
    }

    pub(in crate::fs) fn decode(key: Key, bytes: &[u8]) -> Option<Self> {
        let (ino, rest) = bytes.split_first_chunk()?;
        let (&kind, name) = rest.split_first()?;
        let (ino, kind) = (Ino(u64::from_le_bytes(*ino)), FileKind::of_code(kind)?);
        let sound = check_name(name).is_ok()
            && ino > Ino::ROOT
            && (POSITIONS_PER_HASH..1 << 63).contains(&key.offset);
        sound.then(|| Self {
            position: key.offset,
            ino,
            kind,
            name: name.to_vec(),
        })
    }
}

fn check_name(name: &[u8]) -> FsResult<()> {
    match name {
        b"" | b"." | b".." => Err(FsError::Invalid),
        _ if name.len() > MAX_NAME_BYTES => Err(FsError::NameTooLong),
        _ if name.iter().any(|byte| b"/\0".contains(byte)) => Err(FsError::Invalid),
        _ => Ok(()),
    }
}

/// The positions that an entry with this name can have.
pub(in crate::fs) fn positions_of(name: &[u8], salt: u64) -> std::ops::RangeInclusive<u64> {
    let first = (SipHasher13::new_with_keys(salt, 0).hash(name) >> 9).max(1) * POSITIONS_PER_HASH;
    first..=first + (POSITIONS_PER_HASH - 1)
}

impl<D: BlockDevice + 'static> Fs<D> {
    pub(in crate::fs) fn directory(&mut self, ino: Ino) -> FsResult<Inode> {
        Some(self.inode(ino)?)
            .filter(Inode::is_directory)
            .ok_or(FsError::NotDirectory)
    }

    fn entries_like(&mut self, directory: Ino, name: &[u8]) -> FsResult<Vec<DirEntry>> {
        check_name(name)?;
        let (first, last) = positions_of(name, self.parameters.salt).into_inner();
        self.scan_items(
            ItemKind::ENTRY.key(directory, first)..=ItemKind::ENTRY.key(directory, last),
            usize::MAX,
            DirEntry::decode,
        )
    }

    pub(in crate::fs) fn entry(
        &mut self,
        directory: Ino,
        name: &[u8],
    ) -> FsResult<Option<DirEntry>> {
        Ok(self
            .entries_like(directory, name)?
            .into_iter()
            .find(|entry| entry.name == name))
    }

    /// Adds a name, and keeps the directory's times and its count of subdirectories.
    pub(in crate::fs) fn add_entry(
        &mut self,
        directory: Ino,
        name: &[u8],
        inode: &Inode,
    ) -> FsResult<()> {
        let (mut parent, others) = (
            self.directory(directory)?,
            self.entries_like(directory, name)?,
        );
        if parent.links == 0 {
            return Err(FsError::NotFound);
        }
        if others.iter().any(|entry| entry.name == name) {
            return Err(FsError::Exists);
        }
        let is_free = |position: &u64| others.iter().all(|entry| entry.position != *position);
        let position = positions_of(name, self.parameters.salt)
            .find(is_free)
            .ok_or(FsError::NoSpace)?;
        let entry = DirEntry {
            position,
            ino: inode.ino,
            kind: inode.kind,
            name: name.to_vec(),
        };
        parent.links = parent
            .links
            .checked_add(inode.is_directory().into())
            .ok_or(FsError::TooManyLinks)?;
        parent.mark_modified();
        self.put(entry.key(directory), &entry.encode())?;
        self.store(&parent)
    }

    pub(in crate::fs) fn remove_entry(&mut self, directory: Ino, entry: &DirEntry) -> FsResult<()> {
        self.remove(entry.key(directory))?;
        let change = |parent: &mut Inode| {
            if entry.kind == FileKind::Directory {
                parent.links = parent.links.max(3) - 1;
            }
            parent.mark_modified();
        };
        self.update(directory, change).map(drop)
    }

    pub fn lookup(&mut self, directory: Ino, name: &[u8]) -> FsResult<Inode> {
        match self.entry(directory, name)? {
            Some(entry) => self.attributes(entry.ino),
            None => self.directory(directory).and(Err(FsError::NotFound)),
        }
    }

    /// Up to `most` entries after `position`, which is 0 at first. None means the end.
    pub fn list(&mut self, directory: Ino, position: u64, most: usize) -> FsResult<Vec<DirEntry>> {
        let parent = self.directory(directory)?.parent;
        let dots = [(1, directory, "."), (2, parent, "..")]
            .into_iter()
            .filter(|dot| dot.0 > position);
        let dots = dots.map(|(position, ino, name)| DirEntry {
            position,
            ino,
            kind: FileKind::Directory,
            name: name.into(),
        });
        let named = self.scan_items(
            ItemKind::ENTRY.from(directory, position.saturating_add(1)),
            most,
            DirEntry::decode,
        )?;
        Ok(dots.chain(named).take(most).collect())
    }
}
