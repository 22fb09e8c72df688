//! Every change that a program can make to files, as a value. From outside `fs`, [`Fs::apply`] is the only way to make one.

use super::{
    attributes::SetAttributes,
    names::{Name, NewFile, RenameMode},
    read::IoMode,
    resize::Fallocate,
};
use crate::{
    device::BlockDevice,
    fs::{
        core::Fs,
        error::{FsError, FsResult},
        format::{
            inode::{Inode, Owner},
            inode_flags::InodeFlags,
            key::Ino,
        },
    },
};

#[derive(Debug, Clone, Copy)]
pub(crate) enum Operation<'a> {
    /// A file without a name must be pinned.
    Create {
        directory: Ino,
        name: Option<&'a [u8]>,
        new: NewFile<'a>,
    },
    Link {
        ino: Ino,
        name: Name<'a>,
    },
    Unlink(Name<'a>),
    RemoveDirectory(Name<'a>),
    Rename {
        from: Name<'a>,
        to: Name<'a>,
        mode: RenameMode,
        whiteout: Option<Owner>,
    },
    SetAttributes {
        ino: Ino,
        changes: SetAttributes,
    },
    /// Without a value it removes the attribute. `exists` is what the caller insists on.
    SetXattr {
        ino: Ino,
        key: &'a [u8],
        value: Option<&'a [u8]>,
        exists: Option<bool>,
    },
    /// The flags in `kept` stay as they are.
    SetFlags {
        ino: Ino,
        flags: InodeFlags,
        kept: InodeFlags,
    },
    /// Takes away a file's capabilities, and these of its setuid and setgid bits.
    DropPrivileges {
        ino: Ino,
        set_id_bits: u32,
    },
    Write {
        ino: Ino,
        offset: u64,
        data: &'a [u8],
        io_mode: IoMode,
    },
    Fallocate {
        ino: Ino,
        offset: u64,
        bytes: u64,
        how: Fallocate,
    },
}

/// What an operation changes.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Subject<'a> {
    Names([Option<Name<'a>>; 2]),
    File(Ino),
}

/// What an operation has to tell besides its success.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Applied {
    Nothing,
    /// That of a file that has got a name or new attributes.
    Inode(Inode),
    /// How many bytes a write has taken.
    Written(usize),
}

impl Applied {
    pub fn inode(self) -> FsResult<Inode> {
        match self {
            Self::Inode(inode) => Ok(inode),
            _ => Err(FsError::Invalid),
        }
    }

    pub fn written_bytes(self) -> usize {
        match self {
            Self::Written(bytes) => bytes,
            _ => 0,
        }
    }
}

impl<'a> Operation<'a> {
    pub fn subject(self) -> Subject<'a> {
        match self {
            Self::Create {
                directory, name, ..
            } => Subject::Names([name.map(|name| (directory, name)), None]),
            Self::Link { name, .. } | Self::Unlink(name) | Self::RemoveDirectory(name) => {
                Subject::Names([Some(name), None])
            }
            Self::Rename { from, to, .. } => Subject::Names([Some(from), Some(to)]),
            Self::SetAttributes { ino, .. }
            | Self::SetXattr { ino, .. }
            | Self::SetFlags { ino, .. }
            | Self::DropPrivileges { ino, .. }
            | Self::Write { ino, .. }
            | Self::Fallocate { ino, .. } => Subject::File(ino),
        }
    }
}

impl<D: BlockDevice + 'static> Fs<D> {
    pub fn apply(&mut self, operation: Operation<'_>) -> FsResult<Applied> {
        let done = |()| Applied::Nothing;
        match operation {
            Operation::Create {
                directory,
                name,
                new,
            } => self.create(directory, name, new).map(Applied::Inode),
            Operation::Link { ino, name } => self.link(ino, name).map(Applied::Inode),
            Operation::Unlink(name) => self.unlink(name, false).map(done),
            Operation::RemoveDirectory(name) => self.unlink(name, true).map(done),
            Operation::Rename {
                from,
                to,
                mode,
                whiteout,
            } => self.rename_and_whiteout(from, to, mode, whiteout).map(done),
            Operation::SetAttributes { ino, changes } => {
                self.change(ino, changes).map(Applied::Inode)
            }
            Operation::SetXattr {
                ino,
                key,
                value,
                exists,
            } => self.set_xattr(ino, key, value, exists).map(done),
            Operation::SetFlags { ino, flags, kept } => self.set_flags(ino, flags, kept).map(done),
            Operation::DropPrivileges { ino, set_id_bits } => {
                self.drop_privileges(ino, set_id_bits).map(done)
            }
            Operation::Write {
                ino,
                offset,
                data,
                io_mode,
            } => self.write(ino, offset, data, io_mode).map(Applied::Written),
            Operation::Fallocate {
                ino,
                offset,
                bytes,
                how,
            } => self.fallocate(ino, offset, bytes, how).map(done),
        }
    }
}
