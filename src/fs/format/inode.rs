//! Inodes, in memory and in the tree.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use zerocopy::{
    FromBytes, Immutable, IntoBytes, KnownLayout,
    little_endian::{I64, U32, U64},
};

use super::{inode_flags::InodeFlags, key::Ino};

/// The largest offset that the kernel can express.
pub(crate) const MAX_FILE_BYTES: u64 = i64::MAX as u64;

/// The values are the top bits of a mode.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum FileKind {
    Fifo = 1,
    CharDevice = 2,
    Directory = 4,
    BlockDevice = 6,
    Regular = 8,
    Symlink = 10,
    Socket = 12,
}

impl FileKind {
    pub fn of_mode(mode: u32) -> Option<Self> {
        Self::of_code(u8::try_from(mode >> 12).ok()?)
    }

    pub(in crate::fs) fn of_code(code: u8) -> Option<Self> {
        use FileKind::*;
        let kinds = [
            Fifo,
            CharDevice,
            Directory,
            BlockDevice,
            Regular,
            Symlink,
            Socket,
        ];
        kinds.into_iter().find(|&kind| kind as u8 == code)
    }
}

/// Seconds since 1970, which may be negative, and nanoseconds after that second.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, FromBytes, IntoBytes, KnownLayout, Immutable,
)]
#[repr(C)]
pub(crate) struct Time {
    seconds: I64,
    nanoseconds: U32,
}

#[cfg(test)]
thread_local! {
    /// A seeded simulation sets it, so that it stores the same bytes each time. What a fault does depends on those.
    pub(in crate::fs) static SIMULATED_MS: std::cell::Cell<Option<u64>> = const { std::cell::Cell::new(None) };
}

/// The next millisecond of a simulation.
#[cfg(test)]
pub(in crate::fs) fn tick() -> Option<u64> {
    SIMULATED_MS.replace(SIMULATED_MS.get().map(|ms| ms + 1))
}

impl Time {
    pub fn now() -> Self {
        #[cfg(test)]
        if let Some(ms) = tick() {
            return (std::time::UNIX_EPOCH + std::time::Duration::from_millis(ms)).into();
        }
        SystemTime::now().into()
    }

    pub(in crate::fs) fn seconds(self) -> i64 {
        self.seconds.get()
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        let nanoseconds = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Self {
            seconds: (nanoseconds.div_euclid(1_000_000_000) as i64).into(),
            nanoseconds: (nanoseconds.rem_euclid(1_000_000_000) as u32).into(),
        }
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> Self {
        let whole = Duration::from_secs(time.seconds().unsigned_abs());
        let second = if time.seconds() < 0 {
            UNIX_EPOCH - whole
        } else {
            UNIX_EPOCH + whole
        };
        second + Duration::from_nanos(time.nanoseconds.get().min(999_999_999).into())
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Owner {
    pub uid: u32,
    pub gid: u32,
}

impl Owner {
    pub fn of_this_process() -> Self {
        Self {
            uid: nix::unistd::geteuid().as_raw(),
            gid: nix::unistd::getegid().as_raw(),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Inode {
    pub ino: Ino,
    pub kind: FileKind,
    /// The low twelve bits of the mode.
    pub permissions: u32,
    pub owner: Owner,
    pub links: u32,
    pub device: u32,
    pub size: u64,
    /// The data blocks that it has, written or not.
    pub blocks: u64,
    /// A directory's `..`.
    pub parent: Ino,
    pub accessed: Time,
    pub modified: Time,
    pub changed: Time,
    pub born: Time,
    pub flags: InodeFlags,
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
struct InodeRecord {
    mode: U32,
    uid: U32,
    gid: U32,
    links: U32,
    device: U32,
    size: U64,
    blocks: U64,
    parent: U64,
    times: [Time; 4],
}

impl Inode {
    /// An empty file with one name.
    pub fn new(ino: Ino, kind: FileKind, permissions: u32, owner: Owner) -> Self {
        let now = Time::now();
        Self {
            ino,
            kind,
            permissions,
            owner,
            links: if kind == FileKind::Directory { 2 } else { 1 },
            device: 0,
            size: 0,
            blocks: 0,
            parent: Ino::ROOT,
            accessed: now,
            modified: now,
            changed: now,
            born: now,
            flags: InodeFlags::empty(),
        }
    }

    /// Tells this inode from one that got the same number after a crash, or in another image.
    pub fn generation(&self) -> u32 {
        crc32c::crc32c(self.born.as_bytes())
    }

    pub fn is_directory(&self) -> bool {
        self.kind == FileKind::Directory
    }

    pub(in crate::fs) fn mark_changed(&mut self) {
        self.changed = Time::now();
    }

    pub(in crate::fs) fn mark_modified(&mut self) {
        self.mark_changed();
        self.modified = self.changed;
    }

    pub(in crate::fs) fn encode(&self) -> Vec<u8> {
        let record = InodeRecord {
            mode: ((self.kind as u32) << 12 | self.permissions).into(),
            uid: self.owner.uid.into(),
            gid: self.owner.gid.into(),
            links: self.links.into(),
            device: self.device.into(),
            size: self.size.into(),
            blocks: self.blocks.into(),
            parent: self.parent.0.into(),
            times: [self.accessed, self.modified, self.changed, self.born],
        };
        // Without flags it stays the record that every release can read.
        let flags = self.flags.bits().to_le_bytes();
        [
            record.as_bytes(),
            if self.flags.is_empty() { &[] } else { &flags },
        ]
        .concat()
    }

    pub(in crate::fs) fn decode(ino: Ino, bytes: &[u8]) -> Option<Self> {
        let (record, rest) = InodeRecord::ref_from_prefix(bytes).ok()?;
        let flags = match rest {
            [] => InodeFlags::empty(),
            _ => InodeFlags::from_bits(u32::from_le_bytes(rest.try_into().ok()?))?,
        };
        let [accessed, modified, changed, born] = record.times;
        let inode = Self {
            ino,
            kind: FileKind::of_mode(record.mode.get())?,
            permissions: record.mode.get() & 0o7777,
            owner: Owner {
                uid: record.uid.get(),
                gid: record.gid.get(),
            },
            links: record.links.get(),
            device: record.device.get(),
            size: record.size.get(),
            blocks: record.blocks.get(),
            parent: Ino(record.parent.get()),
            accessed,
            modified,
            changed,
            born,
            flags,
        };
        (inode.size <= MAX_FILE_BYTES && inode.blocks < 1 << 52).then_some(inode)
    }
}
