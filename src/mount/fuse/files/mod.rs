//! A mount of the filesystem: what its requests have in common.

mod changes;
mod ioctl;
mod orphans;
mod replies;
mod requests;
mod short_offsets;

use std::{ffi::OsStr, os::unix::ffi::OsStrExt, sync::Arc};

use fuser::{
    FileHandle, INodeNo, OpenFlags, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry,
    ReplyOpen, Request,
};

use self::{orphans::Orphans, replies::send_entry, short_offsets::ShortOffsets};
use super::{
    Shared, TTL, access, flags_at_open,
    probe::PROBE_INO,
    translate::{FuseReply, attributes, file_type, generation},
};
use crate::{
    fs::{DirEntry, FileKind, FsError, FsResult, Ino, Inode, Owner},
    mount::kernel::Access,
    timing::Plan,
    volume::{SyncScope, VolumeFs},
};

#[derive(Clone)]
pub(in crate::mount) struct FilesAdapter {
    shared: Arc<Shared>,
    orphans: Arc<Orphans>,
    /// Only with `-o dir-offsets=32`.
    short_offsets: Option<Arc<ShortOffsets>>,
    refuses_links: bool,
}

pub(in crate::mount) struct FilesOptions {
    pub has_32_bit_offsets: bool,
    /// Whether the daemon has to carry out `nosymfollow`, because the kernel could not be told.
    pub refuses_links: bool,
}

impl FilesAdapter {
    pub fn new(shared: Arc<Shared>, options: FilesOptions) -> Self {
        Self {
            shared,
            orphans: Arc::default(),
            short_offsets: options.has_32_bit_offsets.then(Arc::default),
            refuses_links: options.refuses_links,
        }
    }

    fn with_files<T>(
        &self,
        plan: &mut Plan,
        work: impl FnOnce(&mut VolumeFs) -> FsResult<T>,
    ) -> FsResult<T> {
        self.shared.volume.with_files(plan, |fs| {
            let result = work(fs);
            self.shared.commit_thread.reclaim_if_due(fs);
            result
        })
    }

    fn free_forgotten(&self, fs: &mut VolumeFs) -> FsResult<bool> {
        self.orphans.free_forgotten(fs, &self.shared.connection)
    }

    /// Calls `answer` once the kernel has written the pages that mappings of the file have dirtied.
    /// Dropping its pages makes it do that, and the request thread must be free to take them.
    fn after_write_back(
        &self,
        ino: INodeNo,
        from: u64,
        answer: impl FnOnce(&Self) + Send + 'static,
    ) {
        if !self.shared.pages.may_be_dirty(ino) {
            return answer(self);
        }
        let adapter = self.clone();
        let write_back = move || {
            if let Some(notifier) = adapter.shared.connection.notifier() {
                let _ = notifier.inval_inode(ino, from as i64, 0);
            }
            answer(&adapter);
        };
        drop(std::thread::Builder::new().spawn(write_back));
    }

    fn serve<R: FuseReply, T: Send + 'static>(
        &self,
        thread: u32,
        reply: R,
        work: impl FnOnce(&mut VolumeFs) -> FsResult<T>,
        send: impl FnOnce(R, T) + Send + 'static,
    ) {
        self.shared
            .serve(thread, reply, |plan| self.with_files(plan, work), send);
    }

    /// An observer first gets what mappings have stored, because that may be durable before anything that is synced now.
    fn serve_sync(&self, request: &Request, scope: SyncScope, data_only: bool, reply: ReplyEmpty) {
        let process = request.pid();
        let serve = move |shared: &Shared| {
            let observed = shared.volume.observer().map_or(Ok(()), |observer| {
                let observe = |fs: &mut VolumeFs| observer.sync(fs, scope, data_only, process);
                shared.volume.with_files(&mut Plan::default(), observe)
            });
            reply.send_result(observed, |reply, ()| match scope {
                SyncScope::File(ino) => shared.fsync(process, INodeNo(ino.0), data_only, reply),
                _ => shared.syncfs(process, reply),
            });
        };
        if self.shared.volume.observer().is_none() || self.shared.pages.mappable_files().is_empty()
        {
            return serve(&self.shared);
        }
        let shared = Arc::clone(&self.shared);
        drop(std::thread::Builder::new().spawn(move || {
            shared.pages.hand_over_stores(&shared.connection);
            serve(&shared);
        }));
    }

    /// Inode 0 tells the kernel to remember that a name does not exist.
    fn serve_lookup(&self, thread: u32, reply: ReplyEntry, (directory, name): (Ino, &[u8])) {
        // The kernel asks for `.` and `..` to open a file handle whose inode it does not have.
        let look_up = |fs: &mut VolumeFs| match name {
            b"." => fs.find_by_number(directory),
            b".." => fs
                .find_by_number(directory)
                .and_then(|inode| fs.find_by_number(inode.parent)),
            _ => fs.lookup(directory, name),
        };
        let find = |fs: &mut VolumeFs| match look_up(fs) {
            Err(FsError::NotFound) => Ok(Inode::new(
                Ino::NONE,
                FileKind::Regular,
                0,
                Owner::default(),
            )),
            found => found.inspect(|inode| fs.pin(inode.ino)),
        };
        self.serve(thread, reply, find, send_entry);
    }

    /// The kernel enforces no flag of `chattr`, so a file that is opened for writing is checked here.
    fn serve_open(&self, thread: u32, reply: ReplyOpen, ino: INodeNo, flags: OpenFlags) {
        let shared = Arc::clone(&self.shared);
        let open = move |reply: ReplyOpen, ()| {
            let (handle, flags) = shared.open(ino, flags);
            reply.opened(handle, flags);
        };
        if access(flags) == Access::Read || ino == PROBE_INO {
            let running = self.shared.volume.halt.check_running();
            return reply.send_result(running.map_err(FsError::from), open);
        }
        let check = |fs: &mut VolumeFs| match fs.attributes(Ino(ino.0))? {
            _ if !fs.is_writable() => Err(FsError::ReadOnly),
            inode if flags.0 & libc::O_APPEND != 0 => inode.check_may_append(),
            inode => inode.check_may_change(),
        };
        self.serve(thread, reply, check, open);
    }

    /// The kernel asks for holes without handing over the pages that a mapping has dirtied, and `cp`
    /// would skip them.
    fn serve_seek(
        &self,
        thread: u32,
        reply: fuser::ReplyLseek,
        ino: INodeNo,
        offset: u64,
        data: bool,
    ) {
        self.after_write_back(ino, offset, move |adapter| {
            let seek = |fs: &mut VolumeFs| fs.seek(Ino(ino.0), offset, data);
            adapter.serve(thread, reply, seek, |reply, offset| {
                reply.offset(offset as i64)
            });
        });
    }

    /// `flags` are those of the descriptor that reads.
    fn note_access(&self, fs: &mut VolumeFs, ino: INodeNo, flags: OpenFlags) {
        let behavior = self.shared.behavior();
        if behavior.notes_access && flags.0 & libc::O_NOATIME == 0 {
            fs.note_access(Ino(ino.0), behavior.notes_every_access);
        }
    }

    /// Up to `most` entries after `offset`, each with the offset to go on from as its position.
    fn list(
        &self,
        fs: &mut VolumeFs,
        (directory, handle): (INodeNo, FileHandle),
        offset: u64,
        most: usize,
    ) -> FsResult<Vec<DirEntry>> {
        if self.shared.behavior().notes_directory_access {
            self.note_access(fs, directory, flags_at_open(handle));
        }
        let mut list = |position| fs.list(Ino(directory.0), position, most);
        match &self.short_offsets {
            Some(offsets) => offsets.list(handle, offset, list),
            None => list(offset),
        }
    }

    fn serve_list(
        &self,
        thread: u32,
        reply: ReplyDirectory,
        directory: (INodeNo, FileHandle),
        position: u64,
    ) {
        const SMALLEST_ENTRY_BYTES: usize = 32;
        let most = reply.remaining_capacity() / SMALLEST_ENTRY_BYTES + 1;
        self.serve(
            thread,
            reply,
            |fs| self.list(fs, directory, position, most),
            |mut reply, entries| {
                for entry in entries {
                    let name = OsStr::from_bytes(&entry.name);
                    if reply.add(
                        INodeNo(entry.ino.0),
                        entry.position,
                        file_type(entry.kind),
                        name,
                    ) {
                        break;
                    }
                }
                reply.ok();
            },
        );
    }

    fn serve_list_with_inodes(
        &self,
        thread: u32,
        mut reply: ReplyDirectoryPlus,
        directory: (INodeNo, FileHandle),
        position: u64,
    ) {
        let list = |plan: &mut Plan| {
            let listed = self.shared.volume.with_files(plan, |fs| {
                self.list_with_inodes(fs, directory, position, &mut reply)
            });
            self.shared.note_failure(&listed);
            Ok((reply, listed))
        };
        self.shared.later(thread, list, |done| {
            if let Ok((reply, listed)) = done {
                reply.send_result(listed, |reply, ()| reply.ok());
            }
        });
    }

    /// Lists entries together with their inodes, and pins exactly those that fit the reply.
    fn list_with_inodes(
        &self,
        fs: &mut VolumeFs,
        directory: (INodeNo, FileHandle),
        position: u64,
        reply: &mut ReplyDirectoryPlus,
    ) -> FsResult<()> {
        const SMALLEST_ENTRY_BYTES: usize = 160;
        for entry in self.list(
            fs,
            directory,
            position,
            reply.remaining_capacity() / SMALLEST_ENTRY_BYTES + 1,
        )? {
            // A name whose inode is lost is still listed. The kernel asks again when it is used.
            let (inode, ttl) = match fs.attributes(entry.ino) {
                Ok(inode) => (inode, TTL),
                Err(_) => (
                    Inode::new(entry.ino, entry.kind, 0, Owner::default()),
                    std::time::Duration::ZERO,
                ),
            };
            if reply.add(
                INodeNo(entry.ino.0),
                entry.position,
                OsStr::from_bytes(&entry.name),
                &ttl,
                &attributes(&inode),
                generation(&inode),
            ) {
                break;
            }
            if !matches!(&entry.name[..], b"." | b"..") {
                fs.pin(entry.ino);
                fs.note_name(entry.ino, entry.kind, (Ino(directory.0.0), &entry.name));
            }
        }
        Ok(())
    }
}
