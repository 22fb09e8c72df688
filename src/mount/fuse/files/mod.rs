//! A mount of the filesystem: what its requests have in common.

mod ioctl;
mod requests;
mod short_offsets;

use std::{ffi::OsStr, os::unix::ffi::OsStrExt, sync::Arc};

use fuser::{
    FileHandle, INodeNo, OpenFlags, ReplyCreate, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty,
    ReplyEntry,
};

use self::short_offsets::ShortOffsets;
use super::{
    Commit, Shared, TTL,
    caller::Caller,
    flags_at_open, privileges,
    translate::{self, FuseReply, attributes, file_type, generation},
};
use crate::{
    fs::{DirEntry, FileKind, FsError, FsResult, Ino, Inode, InodeFlags, NewFile, Owner},
    mount::generic_options::Behavior,
    timing::Plan,
    volume::{SyncScope, VolumeFs},
};

#[derive(Clone)]
pub(in crate::mount) struct FilesAdapter {
    shared: Arc<Shared>,
    /// Only with `-o dir-offsets=32`.
    short_offsets: Option<Arc<ShortOffsets>>,
    refuses_links: bool,
}

pub(in crate::mount) struct FilesOptions {
    pub has_32_bit_offsets: bool,
    /// Whether the daemon has to carry out `nosymfollow`, because the kernel could not be told.
    pub refuses_links: bool,
}

/// What a request changes. That decides whether it is committed at once.
#[derive(Clone, Copy)]
enum Change<'a> {
    /// These names in their directories.
    Names(&'a [(INodeNo, &'a OsStr)]),
    /// Something about this file. True if its descriptor asks for a commit too.
    Attributes(INodeNo, bool),
}

impl Change<'_> {
    /// Whether the mount's options, the descriptor or a flag of `chattr` ask for a commit.
    fn is_synchronous(self, fs: &mut VolumeFs, behavior: Behavior) -> bool {
        let mut has = |ino: INodeNo, flags| {
            fs.attributes(Ino(ino.0))
                .is_ok_and(|inode| inode.flags.intersects(flags))
        };
        match self {
            Self::Names(names) => {
                behavior.commits_names
                    || names
                        .iter()
                        .any(|name| has(name.0, InodeFlags::SYNC | InodeFlags::DIR_SYNC))
            }
            Self::Attributes(ino, is_asked) => {
                behavior.commits_attributes || is_asked || has(ino, InodeFlags::SYNC)
            }
        }
    }
}

fn new_file(kind: FileKind, mode: u32, umask: u32, owner: fuser::Owner) -> NewFile<'static> {
    NewFile {
        umask,
        ..NewFile::new(kind, mode, translate::owner(owner))
    }
}

fn name(directory: INodeNo, name: &OsStr) -> (Ino, &[u8]) {
    (Ino(directory.0), name.as_bytes())
}

fn send_entry(reply: ReplyEntry, inode: Inode) {
    reply.entry(&TTL, &attributes(&inode), generation(&inode));
}

impl FilesAdapter {
    pub fn new(shared: Arc<Shared>, options: FilesOptions) -> Self {
        Self {
            shared,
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
        reply: R,
        work: impl FnOnce(&mut VolumeFs) -> FsResult<T>,
        send: impl FnOnce(R, T) + Send + 'static,
    ) {
        self.shared
            .serve(reply, |plan| self.with_files(plan, work), send);
    }

    fn serve_change<R: FuseReply, T: Send + 'static>(
        &self,
        reply: R,
        change: Change<'_>,
        work: impl FnOnce(&mut VolumeFs) -> FsResult<T>,
        send: impl FnOnce(R, T) + Send + 'static,
    ) {
        let (names, file) = match change {
            Change::Names(names) => (names, None),
            Change::Attributes(ino, _) => (&[][..], Some(ino)),
        };
        let names = Vec::from_iter(names.iter().map(|name| (name.0, name.1.to_owned())));
        let connection = Arc::clone(&self.shared.connection);
        // The kernel takes an error to mean that nothing has changed, so it must ask again. It holds
        // the directories' locks until it has the reply, so another thread tells it.
        let invalidate = move || {
            let Some(notifier) = connection.notifier() else {
                return;
            };
            for (directory, name) in names {
                let _ = notifier.inval_entry(directory, &name);
            }
            file.map(|ino| notifier.inval_inode(ino, -1, 0));
        };
        let work = |fs: &mut VolumeFs| {
            let value = work(fs)?;
            let commit = Commit {
                scope: SyncScope::LastChange,
                data_only: false,
            };
            Ok((
                value,
                change
                    .is_synchronous(fs, self.shared.behavior())
                    .then_some(commit),
            ))
        };
        self.shared.serve_and_commit(
            reply,
            |plan| self.with_files(plan, work),
            send,
            || drop(std::thread::Builder::new().spawn(invalidate)),
        );
    }

    fn serve_empty(
        &self,
        reply: ReplyEmpty,
        change: Change<'_>,
        work: impl FnOnce(&mut VolumeFs) -> FsResult<()>,
    ) {
        self.serve_change(reply, change, work, |reply, ()| reply.ok());
    }

    /// The kernel holds on to each inode that it is told of, until it says that it forgets it.
    fn serve_entry(
        &self,
        reply: ReplyEntry,
        name: (INodeNo, &OsStr),
        work: impl FnOnce(&mut VolumeFs) -> FsResult<Inode>,
    ) {
        let pinned = |fs: &mut VolumeFs| work(fs).inspect(|inode| fs.pin(inode.ino));
        self.serve_change(reply, Change::Names(&[name]), pinned, send_entry);
    }

    /// Inode 0 tells the kernel to remember that a name does not exist.
    fn serve_lookup(&self, reply: ReplyEntry, (directory, name): (Ino, &[u8])) {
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
        self.serve(reply, find, send_entry);
    }

    fn serve_create(
        &self,
        reply: ReplyCreate,
        caller: Caller,
        directory: INodeNo,
        name: Option<&OsStr>,
        new: NewFile<'_>,
        flags: i32,
    ) {
        let create = |fs: &mut VolumeFs| {
            let new = self.before_creating(fs, caller, directory, new)?;
            let inode = fs.create(Ino(directory.0), name.map(OsStr::as_bytes), new)?;
            fs.pin(inode.ino);
            Ok(inode)
        };
        let shared = Arc::clone(&self.shared);
        let name = name.map(|name| (directory, name));
        let change = Change::Names(name.as_slice());
        self.serve_change(reply, change, create, move |reply, inode| {
            let (handle, flags) = shared.open(INodeNo(inode.ino.0), OpenFlags(flags));
            reply.created(&TTL, &attributes(&inode), generation(&inode), handle, flags)
        });
    }

    /// The kernel asks for holes without handing over the pages that a mapping has dirtied, and `cp`
    /// would skip them.
    fn serve_seek(&self, reply: fuser::ReplyLseek, ino: INodeNo, offset: u64, data: bool) {
        self.after_write_back(ino, offset, move |adapter| {
            let seek = |fs: &mut VolumeFs| fs.seek(Ino(ino.0), offset, data);
            adapter.serve(reply, seek, |reply, offset| reply.offset(offset as i64));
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

    fn serve_list(&self, reply: ReplyDirectory, directory: (INodeNo, FileHandle), position: u64) {
        const SMALLEST_ENTRY_BYTES: usize = 32;
        let most = reply.remaining_capacity() / SMALLEST_ENTRY_BYTES + 1;
        self.serve(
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
            }
        }
        Ok(())
    }

    fn before_creating<'a>(
        &self,
        fs: &mut VolumeFs,
        caller: Caller,
        directory: INodeNo,
        new: NewFile<'a>,
    ) -> FsResult<NewFile<'a>> {
        if self.shared.kernel().strips_setgid {
            return Ok(new);
        }
        privileges::strip_setgid(fs, caller, Ino(directory.0), new)
    }

    /// A kernel that does not say so leaves the setgid bit of a file that its group may not execute.
    fn costs_set_id_unsaid(&self, caller: Caller, inode: &Inode) -> bool {
        !self.shared.kernel().flags_loss_of_set_id && privileges::costs_set_id(caller, inode)
    }

    /// The kernel does not expect a write to change the mode.
    fn before_writing(
        &self,
        fs: &mut VolumeFs,
        caller: Caller,
        ino: INodeNo,
        drops_set_id: bool,
    ) -> FsResult<()> {
        if fs.drop_privileges(Ino(ino.0), drops_set_id, |gid| caller.is_in_group(gid))? {
            self.invalidate_attributes(ino);
        }
        Ok(())
    }

    fn invalidate_attributes(&self, ino: INodeNo) {
        if let Some(notifier) = self.shared.connection.notifier() {
            // A negative offset leaves the pages alone, which could deadlock from here.
            let _ = notifier.inval_inode(ino, -1, 0);
        }
    }
}
