//! The keys of the one tree. Everything about a file sorts together, its inode first.

use std::ops::RangeInclusive;

/// The longest value of an item: small enough that both halves of a split node fit.
pub(in crate::fs) const MAX_VALUE_BYTES: usize = 1000;

/// The longest byte string, which bounds all of a file's extended attributes together.
pub(in crate::fs) const MAX_BLOB_BYTES: usize = 128 << 10;

pub(in crate::fs) const MAX_TARGET_BYTES: usize = 4095;

/// An inode number. None is ever used twice.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Ino(pub u64);

impl Ino {
    /// Owns the items that belong to no file.
    pub const NONE: Self = Self(0);
    pub const ROOT: Self = Self(1);
}

/// What an item is, which also gives its key's offset a meaning.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(in crate::fs) struct ItemKind(pub u8);

impl ItemKind {
    /// The offset is 0.
    pub const INODE: Self = Self(1);
    /// The offset counts the pieces of the extended attributes.
    pub const XATTRS: Self = Self(2);
    /// The offset counts the pieces of a symbolic link's target.
    pub const TARGET: Self = Self(3);
    /// The offset comes from the name's hash.
    pub const ENTRY: Self = Self(4);
    /// The offset is the index of the extent's last block in the file.
    pub const EXTENT: Self = Self(5);
    /// The offset counts the chunks of the bitmap of data blocks.
    pub const BITMAP: Self = Self(6);
    /// The offset is an inode whose deletion or truncation is not finished.
    pub const ORPHAN: Self = Self(7);
    /// The offset counts the pieces of the list of the intent log's blocks.
    pub const LOG: Self = Self(8);
    /// The offset is an inode for which a user has chosen a zone.
    pub const ZONE_CHOICE: Self = Self(9);

    pub fn key(self, ino: Ino, offset: u64) -> Key {
        Key {
            ino,
            kind: self,
            offset,
        }
    }

    /// The keys of this kind from `offset` on.
    pub fn from(self, ino: Ino, offset: u64) -> RangeInclusive<Key> {
        self.key(ino, offset)..=self.key(ino, u64::MAX)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(in crate::fs) struct Key {
    pub ino: Ino,
    pub kind: ItemKind,
    pub offset: u64,
}

impl Key {
    pub const MIN: Self = Self {
        ino: Ino::NONE,
        kind: ItemKind(0),
        offset: 0,
    };

    pub const MAX: Self = Self {
        ino: Ino(u64::MAX),
        kind: ItemKind(u8::MAX),
        offset: u64::MAX,
    };
}

pub(in crate::fs) fn inode_key(ino: Ino) -> Key {
    ItemKind::INODE.key(ino, 0)
}

pub(in crate::fs) fn orphan_key(ino: Ino) -> Key {
    ItemKind::ORPHAN.key(Ino::NONE, ino.0)
}
