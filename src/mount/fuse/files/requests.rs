//! Each FUSE request as a call on the filesystem.

use std::{ffi::OsStr, os::unix::ffi::OsStrExt, path::Path, time::SystemTime};

use fuser::*;

use super::{Change, FilesAdapter, name, new_file};
use crate::{
    fs::{
        ACCESS_ACL, BLOCK_BYTES, FileKind, FsError, Ino, MAX_NAME_BYTES, NewFile, RenameMode,
        SetAttributes,
    },
    mount::fuse::{
        TTL, Write, flags_at_open, negotiate, privileges,
        translate::{self, FuseReply, attributes, io_mode, send_xattr},
    },
    volume::{SyncScope, VolumeFs},
};

impl Filesystem for FilesAdapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        let lists = InitFlags::FUSE_DO_READDIRPLUS | InitFlags::FUSE_READDIRPLUS_AUTO;
        negotiate(
            config,
            lists
                | InitFlags::FUSE_POSIX_ACL
                | InitFlags::FUSE_DONT_MASK
                | InitFlags::FUSE_CACHE_SYMLINKS,
        );
        Ok(())
    }

    fn destroy(&self) {
        self.shared.destroy();
    }

    fn lookup(&self, _: &Request, parent: INodeNo, entry: &OsStr, reply: ReplyEntry) {
        self.serve_lookup(reply, name(parent, entry));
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
        self.shared
            .later(|plan| self.shared.volume.with_files(plan, unpin), drop);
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
        let [accessed, modified] = [accessed, modified].map(|time| time.map(translate::time));
        let what = Change::Attributes(ino, false);
        let (ino, changes) = (
            Ino(ino.0),
            SetAttributes {
                permissions,
                uid,
                gid,
                size,
                accessed,
                modified,
            },
        );
        let change = |fs: &mut VolumeFs| {
            privileges::before_change(fs, request, ino, changes, drops_set_id)
                .and_then(|()| fs.change(ino, changes))
        };
        self.serve_change(reply, what, change, |reply, inode| {
            reply.attr(&TTL, &attributes(&inode))
        });
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        self.serve(
            reply,
            |fs| {
                self.note_access(fs, ino);
                fs.target(Ino(ino.0))
            },
            |reply, target| reply.data(&target),
        );
    }

    fn mknod(
        &self,
        _: &Request,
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
        _: &Request,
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
            parent,
            Some(entry),
            new_file(FileKind::Regular, mode, umask, owner),
            flags,
        );
    }

    fn tmpfile(
        &self,
        _: &Request,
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
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let rename_mode = match flags.bits() {
            0 => Ok(RenameMode::Replace),
            libc::RENAME_NOREPLACE => Ok(RenameMode::NoReplace),
            libc::RENAME_EXCHANGE => Ok(RenameMode::Exchange),
            _ => Err(FsError::Invalid),
        };
        let names = [(parent, entry), (new_parent, new_entry)];
        self.serve_empty(reply, Change::Names(&names), |fs| {
            fs.rename(
                name(parent, entry),
                name(new_parent, new_entry),
                rename_mode?,
            )
        });
    }

    fn open(&self, _: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let (handle, flags) = self.shared.open(ino, flags);
        reply.opened(handle, flags);
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: u32,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let read = |fs: &mut VolumeFs| {
            if flags.0 & libc::O_NOATIME == 0 {
                self.note_access(fs, ino);
            }
            fs.read(Ino(ino.0), offset, bytes as usize, io_mode(flags))
        };
        self.serve(reply, read, |reply, data| reply.data(&data));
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
            ino,
            handle,
            offset,
            data,
            how,
            flags,
        };
        let drops_set_id = how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
        self.shared.serve_write(reply, write, |offset, data, plan| {
            self.shared.volume.with_files(plan, |fs| {
                self.before_writing(fs, request, ino, drops_set_id)?;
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
        let wrote = flags.0 & libc::O_ACCMODE != libc::O_RDONLY;
        reply.ok();
        self.shared.later(
            |plan| {
                self.shared
                    .volume
                    .with_files(plan, |fs| if wrote { fs.close(Ino(ino.0)) } else { Ok(()) })
            },
            drop,
        );
    }

    fn fsync(&self, _: &Request, ino: INodeNo, _: FileHandle, data_only: bool, reply: ReplyEmpty) {
        self.shared.fsync(ino, data_only, reply);
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, data_only: bool, reply: ReplyEmpty) {
        self.shared.sync(SyncScope::NoFile, data_only, reply);
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        self.shared.syncfs(reply);
    }

    fn readdir(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        position: u64,
        reply: ReplyDirectory,
    ) {
        self.serve_list(reply, ino, position);
    }

    fn readdirplus(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        position: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let list = |plan: &mut _| {
            let listed = self.shared.volume.with_files(plan, |fs| {
                self.list_with_inodes(fs, ino, position, &mut reply)
            });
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
                let (free, unit) = (has.free_blocks, BLOCK_BYTES as u32);
                reply.statfs(
                    has.blocks,
                    free,
                    free,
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
                privileges::after_setting_acl(fs, request, Ino(ino.0))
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
            let visible =
                keys.filter(|key| privileges::is_root(request) || !key.starts_with(b"trusted."));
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
            self.before_writing(fs, request, ino, !privileges::is_root(request))?;
            fs.fallocate(Ino(ino.0), offset, bytes, how)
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
