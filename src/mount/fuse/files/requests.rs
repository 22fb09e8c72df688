//! Each FUSE request as a call on the filesystem.

use std::{
    cell::{Cell, LazyCell},
    ffi::OsStr,
    os::unix::ffi::OsStrExt,
    path::Path,
    time::SystemTime,
};

use fuser::*;

use super::{
    FilesAdapter,
    changes::{Change, RequestFlags},
    replies::{OpeningReply, send_attributes, send_capacity, send_statx},
};
use crate::{
    fs::{FileKind, FsError, Ino, NewFile, Operation, SetAttributes},
    mount::{
        fuse::{
            access,
            caller::{Caller, Capability},
            flags_at_open, handle_with,
            probe::PROBE_INO,
            transfer::{Transfer, Write},
            translate::{self, FuseReply, creation, io_mode, name, new_file, send_xattr},
        },
        kernel::Access,
    },
    volume::{SyncScope, VolumeFs},
};

impl Filesystem for FilesAdapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        let lists = InitFlags::FUSE_DO_READDIRPLUS | InitFlags::FUSE_READDIRPLUS_AUTO;
        let mut wanted = lists
            | InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_EXPORT_SUPPORT
            | InitFlags::FUSE_HAS_IOCTL_DIR
            | InitFlags::FUSE_DONT_MASK;
        wanted.set(InitFlags::FUSE_CACHE_SYMLINKS, !self.refuses_links);
        self.shared.init(config, wanted);
        Ok(())
    }

    fn destroy(&self) {
        self.shared.destroy();
    }

    fn lookup(&self, request: &Request, parent: INodeNo, entry: &OsStr, reply: ReplyEntry) {
        if let Some(reply) = self.shared.probe.serve_lookup(entry, reply) {
            self.serve_lookup(request.pid(), reply, name(parent, entry));
        }
    }

    fn forget(&self, request: &Request, ino: INodeNo, times: u64) {
        let pages = &self.shared.pages;
        pages.forget(ino);
        let unpin = |fs: &mut VolumeFs| {
            fs.unpin(Ino(ino.0), times)?;
            if pages.has_loss(ino) && !fs.exists(Ino(ino.0))? {
                pages.clear_loss(ino);
            }
            Ok(())
        };
        self.shared
            .later(request.pid(), |plan| self.with_files(plan, unpin), drop);
    }

    fn getattr(&self, request: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.serve(
            request.pid(),
            reply,
            |fs| fs.attributes(Ino(ino.0)),
            send_attributes,
        );
    }

    fn statx(
        &self,
        request: &Request,
        ino: INodeNo,
        _: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        self.serve(
            request.pid(),
            reply,
            |fs| fs.attributes(Ino(ino.0)),
            send_statx,
        );
    }

    fn setattr(
        &self,
        request: &Request,
        ino: INodeNo,
        permissions: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drops_set_id: bool,
        reply: ReplyAttr,
    ) {
        let is_now = |time: Option<TimeOrNow>| !matches!(time, Some(TimeOrNow::SpecificTime(_)));
        let only_touches = permissions.or(uid).or(gid).is_none()
            && size.is_none()
            && is_now(accessed)
            && is_now(modified);
        let [accessed, modified] = [accessed, modified].map(|time| time.map(translate::time));
        let changes = SetAttributes {
            permissions,
            uid,
            gid,
            size,
            accessed,
            modified,
        };
        let mut change = Change::new(
            request,
            Operation::SetAttributes {
                ino: Ino(ino.0),
                changes,
            },
        );
        change.flags.drops_set_id = drops_set_id;
        change.flags.only_touches = only_touches;
        let answer = move |adapter: &Self| adapter.serve_change(change, reply);
        // A write-back would change the time again. During a truncation the kernel holds it up.
        if modified.is_some() && size.is_none() {
            self.after_write_back(ino, 0, answer);
        } else {
            answer(self);
        }
    }

    fn readlink(&self, request: &Request, ino: INodeNo, reply: ReplyData) {
        if self.refuses_links && !Caller::of(request).is_reading_link() {
            return reply.error(Errno::ELOOP);
        }
        self.serve(
            request.pid(),
            reply,
            |fs| {
                self.note_access(fs, ino, OpenFlags(0));
                fs.target(Ino(ino.0))
            },
            |reply, target| reply.data(&target),
        );
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        entry: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let Some(kind) = FileKind::of_mode(mode) else {
            return reply.error(Errno::EINVAL);
        };
        let new = NewFile {
            device,
            ..new_file(kind, mode, umask, owner)
        };
        let create = creation(parent, Some(entry), new);
        self.serve_change(Change::new(request, create), reply);
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        entry: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let new = new_file(FileKind::Directory, mode, umask, owner);
        let create = creation(parent, Some(entry), new);
        self.serve_change(Change::new(request, create), reply);
    }

    fn symlink(
        &self,
        request: &Request,
        parent: INodeNo,
        entry: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let new = NewFile {
            target: target.as_os_str().as_bytes(),
            ..new_file(FileKind::Symlink, 0o777, 0, owner)
        };
        let create = creation(parent, Some(entry), new);
        self.serve_change(Change::new(request, create), reply);
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        entry: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let new = new_file(FileKind::Regular, mode, umask, owner);
        let change = Change::new(request, creation(parent, Some(entry), new));
        self.serve_change(change, OpeningReply::new(reply, &self.shared, flags));
    }

    fn tmpfile(
        &self,
        request: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let new = new_file(FileKind::Regular, mode, umask, owner);
        let change = Change::new(request, creation(parent, None, new));
        self.serve_change(change, OpeningReply::new(reply, &self.shared, flags));
    }

    fn link(
        &self,
        request: &Request,
        ino: INodeNo,
        parent: INodeNo,
        entry: &OsStr,
        reply: ReplyEntry,
    ) {
        let link = Operation::Link {
            ino: Ino(ino.0),
            name: name(parent, entry),
        };
        self.serve_change(Change::new(request, link), reply);
    }

    fn unlink(&self, request: &Request, parent: INodeNo, entry: &OsStr, reply: ReplyEmpty) {
        let unlink = Operation::Unlink(name(parent, entry));
        self.serve_change(Change::new(request, unlink), reply);
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, entry: &OsStr, reply: ReplyEmpty) {
        let remove = Operation::RemoveDirectory(name(parent, entry));
        self.serve_change(Change::new(request, remove), reply);
    }

    fn rename(
        &self,
        request: &Request,
        parent: INodeNo,
        entry: &OsStr,
        new_parent: INodeNo,
        new_entry: &OsStr,
        flags: RenameFlags,
        whiteout: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        reply.send_result(translate::rename_mode(flags), |reply, mode| {
            let rename = Operation::Rename {
                from: name(parent, entry),
                to: name(new_parent, new_entry),
                mode,
                whiteout: whiteout.map(translate::owner),
            };
            self.serve_change(Change::new(request, rename), reply);
        });
    }

    fn open(&self, request: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        self.serve_open(request.pid(), reply, ino, flags);
    }

    fn opendir(&self, _: &Request, _: INodeNo, flags: OpenFlags, reply: ReplyOpen) {
        let handle = handle_with(flags);
        let handle = self
            .short_offsets
            .as_ref()
            .map_or(handle, |offsets| offsets.open(handle));
        reply.opened(handle, FopenFlags::empty());
    }

    fn releasedir(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.short_offsets
            .iter()
            .for_each(|offsets| offsets.release(handle));
        reply.ok();
    }

    fn ioctl(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        command: u32,
        input: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        self.serve_ioctl(Caller::of(request), ino, command, input, reply);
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
        let load = |fs: &mut VolumeFs| {
            self.note_access(fs, ino, flags);
            fs.read(Ino(ino.0), offset, read.bytes, io_mode(flags))
        };
        self.shared
            .serve_read(reply, read, lock_owner, |plan| self.with_files(plan, load));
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
        let request_flags = RequestFlags {
            drops_set_id: how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID),
            appends: flags_at_open(handle).0 & libc::O_APPEND != 0,
            is_write_back: how.contains(WriteFlags::FUSE_WRITE_CACHE),
            is_sync_direct: write.is_sync_direct(),
            ..RequestFlags::default()
        };
        self.shared.serve_write(reply, write, |offset, data, plan| {
            let store = Operation::Write {
                ino: Ino(ino.0),
                offset,
                data,
                io_mode: io_mode(flags),
            };
            let mut change = Change::new(request, store);
            change.flags = request_flags;
            let (applied, is_sync_file) = self.with_files(plan, |fs| self.apply(fs, change))?;
            write.is_sync_file.set(is_sync_file);
            Ok(applied.written_bytes())
        });
    }

    /// Nothing waits for a close, and the kernel stops sending them once it hears this.
    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.error(Errno::ENOSYS);
    }

    fn release(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        flags: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.shared.release(ino, handle);
        reply.ok();
        if access(flags) != Access::Read && ino != PROBE_INO {
            self.orphans.note_release(Ino(ino.0));
            let close = |fs: &mut VolumeFs| fs.close(Ino(ino.0), flags.0 & libc::O_APPEND != 0);
            self.shared
                .later(request.pid(), |plan| self.with_files(plan, close), drop);
        }
    }

    fn fsync(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        data_only: bool,
        reply: ReplyEmpty,
    ) {
        let scope = SyncScope::File(Ino(ino.0));
        self.serve_sync(request, scope, data_only, reply);
    }

    fn fsyncdir(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        data_only: bool,
        reply: ReplyEmpty,
    ) {
        self.fsync(request, ino, handle, data_only, reply);
    }

    fn syncfs(&self, request: &Request, _: INodeNo, reply: ReplyEmpty) {
        self.serve_sync(request, SyncScope::AllFiles, false, reply);
    }

    fn readdir(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        position: u64,
        reply: ReplyDirectory,
    ) {
        self.serve_list(request.pid(), reply, (ino, handle), position);
    }

    fn readdirplus(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        position: u64,
        reply: ReplyDirectoryPlus,
    ) {
        self.serve_list_with_inodes(request.pid(), reply, (ino, handle), position);
    }

    fn statfs(&self, request: &Request, _: INodeNo, reply: ReplyStatfs) {
        let capacity = |fs: &mut VolumeFs| {
            // What cannot be freed now still counts as used.
            let _ = self.free_forgotten(fs);
            Ok(fs.capacity())
        };
        self.serve(request.pid(), reply, capacity, send_capacity);
    }

    fn setxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        key: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let set = Operation::SetXattr {
            ino: Ino(ino.0),
            key: key.as_bytes(),
            value: Some(value),
            exists: (flags != 0).then_some(flags & libc::XATTR_REPLACE != 0),
        };
        self.serve_change(Change::new(request, set), reply);
    }

    fn getxattr(&self, request: &Request, ino: INodeNo, key: &OsStr, room: u32, reply: ReplyXattr) {
        let Some(reply) = self.shared.serve_control(request, key, room, reply) else {
            return;
        };
        self.serve(
            request.pid(),
            reply,
            |fs| {
                fs.xattrs(Ino(ino.0))?
                    .remove(key.as_bytes())
                    .ok_or(FsError::NoAttribute)
            },
            send_xattr(room),
        );
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        let list = |fs: &mut VolumeFs| {
            let keys = fs.xattrs(Ino(ino.0))?.into_keys();
            let is_admin = LazyCell::new(|| Caller::of(request).has(Capability::Admin));
            let visible = keys.filter(|key| !key.starts_with(b"trusted.") || *is_admin);
            Ok(visible.flat_map(|key| key.into_iter().chain([0])).collect())
        };
        self.serve(request.pid(), reply, list, send_xattr(room));
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, key: &OsStr, reply: ReplyEmpty) {
        let remove = Operation::SetXattr {
            ino: Ino(ino.0),
            key: key.as_bytes(),
            value: None,
            exists: Some(true),
        };
        self.serve_change(Change::new(request, remove), reply);
    }

    fn fallocate(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        bytes: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let ino = Ino(ino.0);
        reply.send_result(translate::fallocate(mode), |reply, how| {
            let mut change = Change::new(
                request,
                Operation::Fallocate {
                    ino,
                    offset,
                    bytes,
                    how,
                },
            );
            change.flags.is_synchronous = flags_at_open(handle).0 & libc::O_DSYNC != 0;
            self.serve_change(change, reply);
        });
    }

    fn lseek(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        self.serve_seek(
            request.pid(),
            reply,
            ino,
            offset as u64,
            whence == libc::SEEK_DATA,
        );
    }
}
