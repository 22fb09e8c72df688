//! Directory entries. They are keyed by the hash of their name, so an entry's key is a position in
//! the listing that stays valid whatever else is added or removed.

use siphasher::sip::SipHasher13;

use super::{
    inode::FileKind,
    key::{Ino, ItemKind, Key},
};
use crate::fs::error::{FsError, FsResult};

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
        let ino = Ino(u64::from_le_bytes(*ino));
        let kind = FileKind::of_code(kind)?;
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

pub(in crate::fs) fn check_name(name: &[u8]) -> FsResult<()> {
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
