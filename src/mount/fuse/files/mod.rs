//! A mount of the filesystem: what its requests have in common.

mod requests;

use std::{ffi::OsStr, os::unix::ffi::OsStrExt, sync::Arc};

use fuser::{
    Generation, INodeNo, OpenFlags, ReplyCreate, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty,
    ReplyEntry,
};

use super::{
    Shared, TTL,
    privileges::is_in_group,
    translate::{FuseReply, attributes, file_type},
};
use crate::{
    fs::{FileKind, FsError, FsResult, Ino, Inode, NewFile, Owner},
    volume::{SyncScope, VolumeFs},
};

/// Inode numbers are never used twice, so they need no generations.
const GENERATION: Generation = Generation(0);

pub(in crate::mount) struct FilesAdapter {
    shared: Arc<Shared>,
    notes_access: bool,
}

/// What a request changes. The mount's options decide by this whether it is committed at once.
#[derive(Clone, Copy)]
enum Change<'a> {
    /// These names in their directories.
    Names(&'a [(INodeNo, &'a OsStr)]),
    /// Something about this file. True if its descriptor asks for a commit too.
    Attributes(INodeNo, bool),
}

fn new_file(kind: FileKind, mode: u32, umask: u32, owner: fuser::Owner) -> NewFile<'static> {
    NewFile {
        umask,
        ..NewFile::new(
            kind,
            mode,
            Owner {
                uid: owner.uid,
                gid: owner.gid,
            },
        )
    }
}

fn name(directory: INodeNo, name: &OsStr) -> (Ino, &[u8]) {
    (Ino(directory.0), name.as_bytes())
}

impl FilesAdapter {
    pub fn new(shared: Arc<Shared>, notes_access: bool) -> Self {
        Self {
            shared,
            notes_access,
        }
    }

    fn serve<R: FuseReply, T: Send + 'static>(
        &self,
        reply: R,
        work: impl FnOnce(&mut VolumeFs) -> FsResult<T>,
        send: impl FnOnce(R, T) + Send + 'static,
    ) {
        self.shared.serve(
            reply,
            |plan| self.shared.volume.with_files(plan, work),
            send,
        );
    }

    fn serve_change<R: FuseReply, T: Send + 'static>(
        &self,
        reply: R,
        change: Change<'_>,
        work: impl FnOnce(&mut VolumeFs) -> FsResult<T>,
        send: impl FnOnce(R, T) + Send + 'static,
    ) {
        let commits = self.shared.commits;
        let (names, file) = match change {
            Change::Names(names) if commits.names => (names, None),
            Change::Attributes(ino, is_asked) if commits.attributes || is_asked => {
                (&[][..], Some(ino))
            }
            _ => return self.serve(reply, work, send),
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
        self.shared.serve_and_commit(
            reply,
            (SyncScope::NoFile, false),
            |plan| self.shared.volume.with_files(plan, work),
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
        self.serve_change(reply, Change::Names(&[name]), pinned, |reply, inode| {
            reply.entry(&TTL, &attributes(&inode), GENERATION)
        });
    }

    /// Inode 0 tells the kernel to remember that a name does not exist.
    fn serve_lookup(&self, reply: ReplyEntry, (directory, name): (Ino, &[u8])) {
        let find = |fs: &mut VolumeFs| match fs.lookup(directory, name) {
            Err(FsError::NotFound) => Ok(Inode::new(
                Ino::NONE,
                FileKind::Regular,
                0,
                Owner::default(),
            )),
            found => found.inspect(|inode| fs.pin(inode.ino)),
        };
        self.serve(reply, find, |reply, inode| {
            reply.entry(&TTL, &attributes(&inode), GENERATION)
        });
    }

    fn serve_create(
        &self,
        reply: ReplyCreate,
        directory: INodeNo,
        name: Option<&OsStr>,
        new: NewFile<'_>,
        flags: i32,
    ) {
        let create = |fs: &mut VolumeFs| {
            let inode = fs.create(Ino(directory.0), name.map(OsStr::as_bytes), new)?;
            fs.pin(inode.ino);
            Ok(inode)
        };
        let (shared, name) = (Arc::clone(&self.shared), name.map(|name| (directory, name)));
        let change = Change::Names(name.as_slice());
        self.serve_change(reply, change, create, move |reply, inode| {
            let (handle, flags) = shared.open(INodeNo(inode.ino.0), OpenFlags(flags));
            reply.created(&TTL, &attributes(&inode), GENERATION, handle, flags)
        });
    }

    /// The kernel asks for holes without handing over the pages that a mapping has dirtied, and `cp`
    /// would skip them. Dropping its pages makes it write them, which the request thread must be free
    /// to answer.
    fn serve_seek(&self, reply: fuser::ReplyLseek, ino: INodeNo, offset: u64, data: bool) {
        let (shared, may_be_mapped) = (
            Arc::clone(&self.shared),
            self.shared.pages.may_be_dirty(ino),
        );
        let answer = move || {
            if let Some(notifier) = shared.connection.notifier().filter(|_| may_be_mapped) {
                let _ = notifier.inval_inode(ino, offset as i64, 0);
            }
            shared.serve(
                reply,
                |plan| {
                    shared
                        .volume
                        .with_files(plan, |fs| fs.seek(Ino(ino.0), offset, data))
                },
                |reply, offset| reply.offset(offset as i64),
            );
        };
        if may_be_mapped {
            drop(std::thread::Builder::new().spawn(answer))
        } else {
            answer()
        }
    }

    fn note_access(&self, fs: &mut VolumeFs, ino: INodeNo) {
        if self.notes_access {
            fs.note_access(Ino(ino.0));
        }
    }

    fn serve_list(&self, reply: ReplyDirectory, directory: INodeNo, position: u64) {
        const SMALLEST_ENTRY_BYTES: usize = 32;
        let most = reply.remaining_capacity() / SMALLEST_ENTRY_BYTES + 1;
        let list = |fs: &mut VolumeFs| {
            self.note_access(fs, directory);
            fs.list(Ino(directory.0), position, most)
        };
        self.serve(reply, list, |mut reply, entries| {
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
        });
    }

    /// Lists entries together with their inodes, and pins exactly those that fit the reply.
    fn list_with_inodes(
        &self,
        fs: &mut VolumeFs,
        directory: INodeNo,
        position: u64,
        reply: &mut ReplyDirectoryPlus,
    ) -> FsResult<()> {
        const SMALLEST_ENTRY_BYTES: usize = 160;
        self.note_access(fs, directory);
        for entry in fs.list(
            Ino(directory.0),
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
                GENERATION,
            ) {
                break;
            }
            if !matches!(&entry.name[..], b"." | b"..") {
                fs.pin(entry.ino);
            }
        }
        Ok(())
    }

    /// The kernel does not expect a write to change the mode.
    fn before_writing(
        &self,
        fs: &mut VolumeFs,
        request: &fuser::Request,
        ino: INodeNo,
        drops_set_id: bool,
    ) -> FsResult<()> {
        if fs.drop_privileges(Ino(ino.0), drops_set_id, |gid| is_in_group(request, gid))?
            && let Some(notifier) = self.shared.connection.notifier()
        {
            // A negative offset leaves the pages alone, which could deadlock from here.
            let _ = notifier.inval_inode(ino, -1, 0);
        }
        Ok(())
    }
}
