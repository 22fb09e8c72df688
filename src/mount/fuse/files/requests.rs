//! Each FUSE request as a call on the filesystem.

use std::{
    cell::{Cell, LazyCell},
    ffi::OsStr,
    os::unix::ffi::OsStrExt,
    path::Path,
    sync::Arc,
    time::SystemTime,
};

use fuser::*;

use super::{Change, FilesAdapter, name, new_file};
use crate::{
    fs::{
        ACCESS_ACL, BLOCK_BYTES, FileKind, FsError, Ino, InodeFlags, MAX_NAME_BYTES, NewFile,
        RenameMode, SetAttributes,
    },
    mount::{
        fuse::{
            TTL, access,
            caller::{Caller, Capability},
            flags_at_open, handle_with, privileges,
            probe::PROBE_INO,
            transfer::{Transfer, Write},
            translate::{self, FuseReply, attributes, io_mode, send_xattr},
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

    fn lookup(&self, _: &Request, parent: INodeNo, entry: &OsStr, reply: ReplyEntry) {
        if let Some(reply) = self.shared.probe.serve_lookup(entry, reply) {
            self.serve_lookup(reply, name(parent, entry));
        }
    }

    fn forget(&self, _: &Request, ino: INodeNo, times: u64) {
        let pages = &self.shared.pages;
        pages.forget(ino);
        let unpin = |fs: &mut VolumeFs| {
            fs.unpin(Ino(ino.0), times)?;
            if pages.has_loss(ino) && !fs.exists(Ino(ino.0))? {
                pages.clear_loss(ino);
            }
            Ok(())
        };
        self.shared.later(|plan| self.with_files(plan, unpin), drop);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.serve(
            reply,
            |fs| fs.attributes(Ino(ino.0)),
            |reply, inode| reply.attr(&TTL, &attributes(&inode)),
        );
    }

    fn statx(
        &self,
        _: &Request,
        ino: INodeNo,
        _: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        self.serve(
            reply,
            |fs| fs.attributes(Ino(ino.0)),
            |reply, inode| {
                reply.statx(
                    &TTL,
                    &StatxAttr {
                        btime: Some(inode.born.into()),
                        ..attributes(&inode).into()
                    },
                );
            },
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
        let caller = Caller::of(request);
        let answer = move |adapter: &Self| {
            let change = |fs: &mut VolumeFs| {
                let inode = fs.attributes(Ino(ino.0))?;
                if only_touches {
                    inode.check_may_append()
                } else {
                    inode.check_may_change()
                }?;
                let drops_set_id =
                    drops_set_id || (size.is_some() && adapter.costs_set_id_unsaid(caller, &inode));
                privileges::before_change(fs, caller, inode.ino, changes, drops_set_id)?;
                fs.change(inode.ino, changes)
            };
            let send = |reply: ReplyAttr, inode| reply.attr(&TTL, &attributes(&inode));
            adapter.serve_change(reply, Change::Attributes(ino, false), change, send);
        };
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
        self.serve_entry(reply, (parent, entry), |fs| {
            let new = new_file(
                FileKind::of_mode(mode).ok_or(FsError::Invalid)?,
                mode,
                umask,
                owner,
            );
            let new = self.before_creating(fs, Caller::of(request), parent, new)?;
            fs.create(
                Ino(parent.0),
                Some(entry.as_bytes()),
                NewFile { device, ..new },
            )
        });
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        entry: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let new = new_file(FileKind::Directory, mode, umask, owner);
        self.serve_entry(reply, (parent, entry), |fs| {
            fs.create(Ino(parent.0), Some(entry.as_bytes()), new)
        });
    }

    fn symlink(
        &self,
        _: &Request,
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
        self.serve_entry(reply, (parent, entry), |fs| {
            fs.create(Ino(parent.0), Some(entry.as_bytes()), new)
        });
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
        self.serve_create(
            reply,
            Caller::of(request),
            parent,
            Some(entry),
            new_file(FileKind::Regular, mode, umask, owner),
            flags,
        );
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
        self.serve_create(
            reply,
            Caller::of(request),
            parent,
            None,
            new_file(FileKind::Regular, mode, umask, owner),
            flags,
        );
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, entry: &OsStr, reply: ReplyEntry) {
        self.serve_entry(reply, (parent, entry), |fs| {
            fs.link(Ino(ino.0), name(parent, entry))
        });
    }

    fn unlink(&self, _: &Request, parent: INodeNo, entry: &OsStr, reply: ReplyEmpty) {
        self.serve_empty(reply, Change::Names(&[(parent, entry)]), |fs| {
            fs.unlink(name(parent, entry), false)
        });
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, entry: &OsStr, reply: ReplyEmpty) {
        self.serve_empty(reply, Change::Names(&[(parent, entry)]), |fs| {
            fs.unlink(name(parent, entry), true)
        });
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        entry: &OsStr,
        new_parent: INodeNo,
        new_entry: &OsStr,
        flags: RenameFlags,
        whiteout: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let rename_mode = match flags.bits() & !libc::RENAME_WHITEOUT {
            0 => Ok(RenameMode::Replace),
            libc::RENAME_NOREPLACE => Ok(RenameMode::NoReplace),
            libc::RENAME_EXCHANGE => Ok(RenameMode::Exchange),
            _ => Err(FsError::Invalid),
        };
        let names = [(parent, entry), (new_parent, new_entry)];
        self.serve_empty(reply, Change::Names(&names), |fs| {
            fs.rename_and_whiteout(
                name(parent, entry),
                name(new_parent, new_entry),
                rename_mode?,
                whiteout.map(translate::owner),
            )
        });
    }

    fn open(&self, _: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let shared = Arc::clone(&self.shared);
        let open = move |reply: ReplyOpen, ()| {
            let (handle, flags) = shared.open(ino, flags);
            reply.opened(handle, flags);
        };
        if access(flags) == Access::Read || ino == PROBE_INO {
            return reply.send_result(
                self.shared
                    .volume
                    .halt
                    .check_running()
                    .map_err(FsError::from),
                open,
            );
        }
        let check = |fs: &mut VolumeFs| match fs.attributes(Ino(ino.0))? {
            _ if !fs.is_writable() => Err(FsError::ReadOnly),
            inode if flags.0 & libc::O_APPEND != 0 => inode.check_may_append(),
            inode => inode.check_may_change(),
        };
        self.serve(reply, check, open);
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
        let is_write_back = how.contains(WriteFlags::FUSE_WRITE_CACHE);
        let drops_set_id = how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
        self.shared.serve_write(reply, write, |offset, data, plan| {
            self.with_files(plan, |fs| {
                let inode = fs.attributes(Ino(ino.0))?;
                // Such a descriptor gets past `chattr +a` at open, and `fcntl` or `mmap` can then aim it anywhere.
                if flags_at_open(handle).0 & libc::O_APPEND != 0 && offset < inode.size {
                    inode.check_may_change()?;
                }
                if !is_write_back {
                    write
                        .is_sync_file
                        .set(inode.flags.contains(InodeFlags::SYNC));
                    let caller = Caller::of(request);
                    let drops_set_id = drops_set_id || self.costs_set_id_unsaid(caller, &inode);
                    self.before_writing(fs, caller, ino, drops_set_id)?;
                }
                fs.write(Ino(ino.0), offset, data, io_mode(flags))
            })
        });
    }

    /// Nothing waits for a close, and the kernel stops sending them once it hears this.
    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.error(Errno::ENOSYS);
    }

    fn release(
        &self,
        _: &Request,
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
            let close = |fs: &mut VolumeFs| fs.close(Ino(ino.0), flags.0 & libc::O_APPEND != 0);
            self.shared.later(|plan| self.with_files(plan, close), drop);
        }
    }

    fn fsync(&self, _: &Request, ino: INodeNo, _: FileHandle, data_only: bool, reply: ReplyEmpty) {
        self.shared.fsync(ino, data_only, reply);
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, data_only: bool, reply: ReplyEmpty) {
        self.shared.sync(SyncScope::LastChange, data_only, reply);
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        self.shared.syncfs(reply);
    }

    fn readdir(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        position: u64,
        reply: ReplyDirectory,
    ) {
        self.serve_list(reply, (ino, handle), position);
    }

    fn readdirplus(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        position: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let list = |plan: &mut _| {
            let listed = self.shared.volume.with_files(plan, |fs| {
                self.list_with_inodes(fs, (ino, handle), position, &mut reply)
            });
            self.shared.note_failure(&listed);
            Ok((reply, listed))
        };
        self.shared.later(list, |done| {
            done.into_iter()
                .for_each(|(reply, listed)| reply.send_result(listed, |reply, ()| reply.ok()))
        });
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.serve(
            reply,
            |fs| Ok(fs.capacity()),
            |reply, has| {
                let unit = BLOCK_BYTES as u32;
                reply.statfs(
                    has.blocks,
                    has.free_blocks,
                    has.available_blocks,
                    has.inodes,
                    has.free_inodes,
                    unit,
                    MAX_NAME_BYTES as u32,
                    unit,
                );
            },
        );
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
        let exists = (flags != 0).then_some(flags & libc::XATTR_REPLACE != 0);
        self.serve_empty(reply, Change::Attributes(ino, false), |fs| {
            fs.set_xattr(Ino(ino.0), key.as_bytes(), Some(value), exists)?;
            if key.as_bytes() == ACCESS_ACL {
                privileges::after_setting_acl(fs, Caller::of(request), Ino(ino.0))
            } else {
                Ok(())
            }
        });
    }

    fn getxattr(&self, request: &Request, ino: INodeNo, key: &OsStr, room: u32, reply: ReplyXattr) {
        let Some(reply) = self.shared.serve_control(request, key, room, reply) else {
            return;
        };
        self.serve(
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
        self.serve(reply, list, send_xattr(room));
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, key: &OsStr, reply: ReplyEmpty) {
        self.serve_empty(reply, Change::Attributes(ino, false), |fs| {
            fs.set_xattr(Ino(ino.0), key.as_bytes(), None, Some(true))
        });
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
        let is_synchronous = flags_at_open(handle).0 & libc::O_DSYNC != 0;
        self.serve_empty(reply, Change::Attributes(ino, is_synchronous), |fs| {
            let how = translate::fallocate(mode)?;
            let caller = Caller::of(request);
            let drops_set_id = privileges::costs_set_id(caller, &fs.attributes(Ino(ino.0))?);
            self.before_writing(fs, caller, ino, drops_set_id)?;
            // The kernel takes an error to mean that nothing has changed, but the file may keep blocks.
            fs.fallocate(Ino(ino.0), offset, bytes, how)
                .inspect_err(|_| self.invalidate_attributes(ino))
        });
    }

    fn lseek(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        self.serve_seek(reply, ino, offset as u64, whence == libc::SEEK_DATA);
    }
}
