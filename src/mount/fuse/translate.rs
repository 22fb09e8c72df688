//! The filesystem's types as FUSE's, and its errors as errno.

use std::{ffi::OsStr, os::unix::ffi::OsStrExt};

use fuser::{
    Errno, FileAttr, FileType, Generation, INodeNo, OpenFlags, RenameFlags, ReplyAttr, ReplyCreate,
    ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLseek,
    ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr, TimeOrNow,
};

use crate::{
    error::ErrorKind,
    fs::{
        BLOCK_BYTES, Fallocate, FileKind, FsError, FsResult, Ino, Inode, IoMode, NewFile,
        Operation, Owner, RenameMode, Time,
    },
};

fn errno(error: &FsError) -> Errno {
    Errno::from_i32(match error {
        FsError::NotFound => libc::ENOENT,
        FsError::Exists => libc::EEXIST,
        FsError::NotDirectory => libc::ENOTDIR,
        FsError::IsDirectory => libc::EISDIR,
        FsError::NotEmpty => libc::ENOTEMPTY,
        FsError::NameTooLong => libc::ENAMETOOLONG,
        FsError::FileTooLarge => libc::EFBIG,
        FsError::TooManyLinks => libc::EMLINK,
        FsError::NoAttribute => libc::ENODATA,
        FsError::PastTheEnd => libc::ENXIO,
        FsError::NoSpace => libc::ENOSPC,
        FsError::ReadOnly => libc::EROFS,
        FsError::NotPermitted => libc::EPERM,
        FsError::Unsupported => libc::EOPNOTSUPP,
        FsError::Invalid => libc::EINVAL,
        FsError::Device(error) if error.kind() == ErrorKind::HostFull => libc::ENOSPC,
        FsError::Lost | FsError::Damaged(_) | FsError::Device(_) => libc::EIO,
    })
}

/// A reply that can carry an error.
pub(super) trait FuseReply: Sized + Send + 'static {
    fn refuse(self, errno: Errno);

    fn send_result<T>(self, result: FsResult<T>, send: impl FnOnce(Self, T)) {
        match result {
            Ok(value) => send(self, value),
            Err(error) => self.refuse(errno(&error)),
        }
    }
}

macro_rules! fuse_reply {
    ($($reply:ty),+) => {
        $(impl FuseReply for $reply {
            fn refuse(self, errno: Errno) {
                self.error(errno);
            }
        })+
    };
}

fuse_reply!(
    ReplyAttr,
    ReplyCreate,
    ReplyData,
    ReplyDirectory,
    ReplyDirectoryPlus,
    ReplyEmpty,
    ReplyEntry,
    ReplyIoctl,
    ReplyLseek,
    ReplyOpen,
    ReplyStatfs,
    ReplyStatx,
    ReplyWrite,
    ReplyXattr
);

pub(super) fn file_type(kind: FileKind) -> FileType {
    match kind {
        FileKind::Fifo => FileType::NamedPipe,
        FileKind::CharDevice => FileType::CharDevice,
        FileKind::Directory => FileType::Directory,
        FileKind::BlockDevice => FileType::BlockDevice,
        FileKind::Regular => FileType::RegularFile,
        FileKind::Symlink => FileType::Symlink,
        FileKind::Socket => FileType::Socket,
    }
}

pub(super) fn attributes(inode: &Inode) -> FileAttr {
    FileAttr {
        ino: INodeNo(inode.ino.0),
        size: if inode.is_directory() {
            BLOCK_BYTES
        } else {
            inode.size
        },
        blocks: inode.blocks * (BLOCK_BYTES / 512),
        atime: inode.accessed.into(),
        mtime: inode.modified.into(),
        ctime: inode.changed.into(),
        crtime: inode.born.into(),
        kind: file_type(inode.kind),
        perm: inode.permissions as u16,
        nlink: inode.links,
        uid: inode.owner.uid,
        gid: inode.owner.gid,
        rdev: inode.device,
        blksize: BLOCK_BYTES as u32,
        flags: 0,
    }
}

/// The kernel insists on 0 for the root.
pub(super) fn generation(inode: &Inode) -> Generation {
    Generation(if inode.ino == Ino::ROOT {
        0
    } else {
        inode.generation().into()
    })
}

pub(super) fn owner(fuser::Owner { uid, gid }: fuser::Owner) -> Owner {
    Owner { uid, gid }
}

pub(super) fn name(directory: INodeNo, name: &OsStr) -> (Ino, &[u8]) {
    (Ino(directory.0), name.as_bytes())
}

pub(super) fn new_file(
    kind: FileKind,
    mode: u32,
    umask: u32,
    who: fuser::Owner,
) -> NewFile<'static> {
    NewFile {
        umask,
        ..NewFile::new(kind, mode, owner(who))
    }
}

pub(super) fn creation<'a>(
    directory: INodeNo,
    name: Option<&'a OsStr>,
    new: NewFile<'a>,
) -> Operation<'a> {
    Operation::Create {
        directory: Ino(directory.0),
        name: name.map(OsStr::as_bytes),
        new,
    }
}

pub(super) fn rename_mode(flags: RenameFlags) -> FsResult<RenameMode> {
    match flags.bits() & !libc::RENAME_WHITEOUT {
        0 => Ok(RenameMode::Replace),
        libc::RENAME_NOREPLACE => Ok(RenameMode::NoReplace),
        libc::RENAME_EXCHANGE => Ok(RenameMode::Exchange),
        _ => Err(FsError::Invalid),
    }
}

pub(super) fn time(time: TimeOrNow) -> Time {
    match time {
        TimeOrNow::SpecificTime(time) => time.into(),
        TimeOrNow::Now => Time::now(),
    }
}

pub(super) fn io_mode(flags: OpenFlags) -> IoMode {
    if flags.0 & libc::O_DIRECT == 0 {
        IoMode::Buffered
    } else {
        IoMode::Direct
    }
}

pub(super) fn fallocate(mode: i32) -> FsResult<Fallocate> {
    let keep_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
    match mode & !libc::FALLOC_FL_KEEP_SIZE {
        0 => Ok(Fallocate::Reserve { keep_size }),
        libc::FALLOC_FL_ZERO_RANGE => Ok(Fallocate::Zero { keep_size }),
        libc::FALLOC_FL_PUNCH_HOLE if keep_size => Ok(Fallocate::Punch),
        _ => Err(FsError::Unsupported),
    }
}

/// A caller with no room asks how much it needs.
pub(super) fn send_xattr(room: u32) -> impl FnOnce(ReplyXattr, Vec<u8>) {
    move |reply, bytes| match room as usize {
        0 => reply.size(bytes.len() as u32),
        room if room < bytes.len() => reply.error(Errno::ERANGE),
        _ => reply.data(&bytes),
    }
}
