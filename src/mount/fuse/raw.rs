//! A mount of a raw device: one directory with one file, `device`, that behaves like a disk.

use std::{cell::Cell, ffi::OsStr, sync::Arc, time::SystemTime};

use fuser::*;

use super::{
    Commit, Shared, TTL,
    caller::{Caller, SystemCall},
    flags_at_open,
    transfer::{Transfer, Write},
    translate::{self, FuseReply, attributes, io_mode, send_xattr},
};
use crate::{
    array::RAW_DEVICE_ATTRIBUTE,
    error::Result,
    fs::{BLOCK_BYTES, Fallocate, FileKind, FsError, Ino, Inode, MAX_NAME_BYTES, Owner},
    volume::{SyncScope, discard_raw, raw_bytes, read_raw, write_raw},
};

const NAME: &str = "device";

/// The answer to a change of the directory. `create` falls back to `mknod`, and links get it by default.
const FIXED_NAMES: Errno = Errno::EPERM;

/// A disk refuses `truncate` and `ftruncate`, but ignores `O_TRUNC`, which comes without a handle as `truncate` does.
/// And `dd seek=` ignores the refusal of a disk, but would not ignore that of a file.
fn disk_ignores_truncation(caller: Caller, size: u64, handle: Option<FileHandle>) -> bool {
    let is_truncate = |call: SystemCall| call.number == libc::SYS_truncate;
    match handle {
        Some(_) => caller.program() == "dd",
        None => size == 0 && !caller.system_call().is_some_and(is_truncate),
    }
}

pub(in crate::mount) struct RawAdapter {
    shared: Arc<Shared>,
    root: FileAttr,
    device: FileAttr,
}

impl RawAdapter {
    pub fn new(shared: Arc<Shared>) -> Result<Self> {
        let owner = Owner::of_this_process();
        let size = raw_bytes(&shared.volume)?;
        let device = Inode {
            size,
            blocks: size / BLOCK_BYTES,
            ..Inode::new(Ino(2), FileKind::Regular, 0o660, owner)
        };
        // Writable, so that the owner who runs `rm` hears "not permitted", as root does, and does not try `sudo`.
        let names = &shared.volume.timer.file_names;
        names.note(device.ino.0, false, (Ino::ROOT.0, b"device"));
        let root = Inode::new(Ino::ROOT, FileKind::Directory, 0o755, owner);
        Ok(Self {
            shared,
            root: attributes(&root),
            device: attributes(&device),
        })
    }

    fn attributes_of(&self, ino: INodeNo) -> &FileAttr {
        if ino == self.root.ino {
            &self.root
        } else {
            &self.device
        }
    }
}

impl Filesystem for RawAdapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        self.shared.init(config, InitFlags::empty());
        Ok(())
    }

    fn destroy(&self) {
        self.shared.destroy();
    }

    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let Some(reply) = self.shared.probe.serve_lookup(name, reply) else {
            return;
        };
        if name == NAME {
            reply.entry(&TTL, &self.device, Generation(0))
        } else {
            reply.error(Errno::ENOENT)
        }
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&TTL, self.attributes_of(ino));
    }

    fn setattr(
        &self,
        request: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        _: Option<TimeOrNow>,
        _: Option<TimeOrNow>,
        _: Option<SystemTime>,
        handle: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let is_refused = |size| {
            size != self.device.size && !disk_ignores_truncation(Caller::of(request), size, handle)
        };
        if mode.or(uid).or(gid).is_some() {
            reply.error(Errno::EPERM)
        } else if size.is_some_and(is_refused) {
            reply.error(Errno::EINVAL)
        } else {
            reply.attr(&TTL, self.attributes_of(ino))
        }
    }

    fn mknod(
        &self,
        _: &Request,
        _: INodeNo,
        _: &OsStr,
        _: u32,
        _: u32,
        _: u32,
        _: fuser::Owner,
        reply: ReplyEntry,
    ) {
        reply.error(FIXED_NAMES);
    }

    fn mkdir(
        &self,
        _: &Request,
        _: INodeNo,
        _: &OsStr,
        _: u32,
        _: u32,
        _: fuser::Owner,
        reply: ReplyEntry,
    ) {
        reply.error(FIXED_NAMES);
    }

    fn unlink(&self, _: &Request, _: INodeNo, _: &OsStr, reply: ReplyEmpty) {
        reply.error(FIXED_NAMES);
    }

    fn rename(
        &self,
        _: &Request,
        _: INodeNo,
        _: &OsStr,
        _: INodeNo,
        _: &OsStr,
        _: RenameFlags,
        _: Option<fuser::Owner>,
        reply: ReplyEmpty,
    ) {
        reply.error(FIXED_NAMES);
    }

    fn readdir(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        position: u64,
        mut reply: ReplyDirectory,
    ) {
        let entries = (1..).zip([(".", &self.root), ("..", &self.root), (NAME, &self.device)]);
        let _is_full = entries
            .skip(position as usize)
            .any(|(position, (name, file))| reply.add(file.ino, position, file.kind, name));
        reply.ok();
    }

    fn open(&self, _: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.send_result(
            self.shared
                .volume
                .halt
                .check_running()
                .map_err(FsError::from),
            |reply, ()| {
                let (handle, flags) = self.shared.open(ino, flags);
                reply.opened(handle, flags);
            },
        );
    }

    fn release(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.shared.release(ino, handle);
        reply.ok();
    }

    fn getxattr(&self, request: &Request, ino: INodeNo, key: &OsStr, room: u32, reply: ReplyXattr) {
        if key == RAW_DEVICE_ATTRIBUTE && ino != INodeNo::ROOT {
            return send_xattr(room)(reply, Vec::new());
        }
        if let Some(reply) = self.shared.serve_control(request, key, room, reply) {
            reply.error(Errno::EOPNOTSUPP);
        }
    }

    fn read(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: u32,
        flags: OpenFlags,
        lock_owner: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let read = Transfer::new(request, ino, offset, bytes as usize, flags);
        self.shared.serve_read(reply, read, lock_owner, |plan| {
            read_raw(&self.shared.volume, offset, read.bytes, plan)
        });
    }

    fn write(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        data: &[u8],
        how: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let write = Write {
            transfer: Transfer::new(request, ino, offset, data.len(), flags),
            handle,
            data,
            how,
            is_sync_file: &Cell::new(false),
        };
        self.shared.serve_write(reply, write, |offset, data, plan| {
            write_raw(&self.shared.volume, offset, data, io_mode(flags), plan)
        });
    }

    fn fsync(&self, request: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.shared.fsync(request.pid(), ino, true, reply);
    }

    fn fsyncdir(&self, request: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.shared.sync(
            Some(request.pid()),
            SyncScope::File(Ino(ino.0)),
            true,
            reply,
        );
    }

    fn syncfs(&self, request: &Request, _: INodeNo, reply: ReplyEmpty) {
        self.shared.syncfs(request.pid(), reply);
    }

    fn fallocate(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        bytes: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let end = offset.saturating_add(bytes);
        let work = |plan: &mut _| match translate::fallocate(mode)? {
            Fallocate::Reserve { keep_size: false } | Fallocate::Zero { keep_size: false }
                if end > self.device.size =>
            {
                Err(FsError::NoSpace)
            }
            Fallocate::Reserve { .. } => Ok(()),
            Fallocate::Zero { .. } | Fallocate::Punch => {
                discard_raw(&self.shared.volume, offset..end, plan)
            }
        };
        let is_sync = self.shared.behavior().commits_attributes
            || flags_at_open(handle).0 & libc::O_DSYNC != 0;
        let commit = is_sync.then_some(Commit {
            scope: SyncScope::LastChange,
            data_only: true,
        });
        self.shared.serve_and_commit(
            request.pid(),
            reply,
            |plan| work(plan).map(|()| ((), commit)),
            |reply, ()| reply.ok(),
            || {},
        );
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let unit = BLOCK_BYTES as u32;
        reply.statfs(
            self.device.size / BLOCK_BYTES,
            0,
            0,
            2,
            0,
            unit,
            MAX_NAME_BYTES as u32,
            unit,
        );
    }
}
