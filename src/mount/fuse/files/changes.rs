//! The way of every request that changes files: the checks that the kernel leaves to the daemon, the change itself, and
//! the commit that it may have to wait for.

use std::{
    ffi::{OsStr, OsString},
    os::unix::ffi::OsStrExt,
    sync::Arc,
};

use fuser::{INodeNo, Request};

use super::{FilesAdapter, replies::ChangeReply};
use crate::{
    fs::{
        ACCESS_ACL, Applied, FileKind, FsError, FsResult, Ino, Inode, InodeFlags, Operation,
        Subject,
    },
    mount::fuse::{Commit, caller::Caller, privileges},
    volume::{Origin, SyncScope, VolumeFs, note_change},
};

#[derive(Clone, Copy)]
pub(super) struct Change<'a> {
    pub operation: Operation<'a>,
    pub caller: Caller,
    pub flags: RequestFlags,
}

/// What a request says besides its operation.
#[derive(Clone, Copy, Default)]
pub(super) struct RequestFlags {
    /// The kernel has found that it costs the setuid and setgid bits.
    pub drops_set_id: bool,
    /// It only sets times to the present, which an append-only file allows.
    pub only_touches: bool,
    /// Its descriptor was opened with `O_APPEND`.
    pub appends: bool,
    /// It comes from the page cache, and so has no caller.
    pub is_write_back: bool,
    /// Its descriptor asks for a commit.
    pub is_synchronous: bool,
    /// It is a write for which the kernel leaves the commit to the daemon.
    pub is_sync_direct: bool,
}

impl<'a> Change<'a> {
    pub fn new(request: &Request, operation: Operation<'a>) -> Self {
        Self {
            operation,
            caller: Caller::of(request),
            flags: RequestFlags::default(),
        }
    }
}

fn has_lacked_space(operation: Operation<'_>, applied: &FsResult<Applied>) -> bool {
    match (operation, applied) {
        (Operation::Write { data, .. }, Ok(applied)) => applied.written_bytes() < data.len(),
        (_, applied) => matches!(applied, Err(FsError::NoSpace)),
    }
}

impl FilesAdapter {
    /// Replies when the change is made, and committed if it has to be.
    pub(super) fn serve_change(&self, change: Change<'_>, reply: impl ChangeReply) {
        let commit = Commit {
            scope: SyncScope::LastChange,
            data_only: false,
        };
        let work = |fs: &mut VolumeFs| {
            let (applied, is_synchronous) = self.apply(fs, change)?;
            Ok((applied, is_synchronous.then_some(commit)))
        };
        self.shared.serve_and_commit(
            change.caller.pid,
            reply,
            |plan| {
                if let Subject::File(ino) = change.operation.subject() {
                    plan.attribution.file = ino.0;
                }
                self.with_files(plan, work)
            },
            ChangeReply::send,
            self.invalidation_of(change.operation.subject()),
        );
    }

    /// Also says whether the change has to be committed before its reply.
    pub(super) fn apply(
        &self,
        fs: &mut VolumeFs,
        mut change: Change<'_>,
    ) -> FsResult<(Applied, bool)> {
        self.admit(fs, &mut change)?;
        let observer = self.shared.volume.observer();
        let origin = Origin {
            process: change.caller.pid,
            is_write_back: change.flags.is_write_back,
        };
        let apply = |fs: &mut VolumeFs| match observer {
            Some(observer) => observer.apply(fs, change.operation, origin),
            None => fs.apply(change.operation),
        };
        let mut applied = apply(fs);
        if has_lacked_space(change.operation, &applied) && self.free_forgotten(fs) == Ok(true) {
            applied = apply(fs);
        }
        match (change.operation, &applied) {
            // The kernel holds on to each inode that it is told of, until it says that it forgets it.
            (Operation::Create { .. } | Operation::Link { .. }, Ok(Applied::Inode(inode))) => {
                fs.pin(inode.ino);
                if inode.links == 0 {
                    self.orphans.note_temporary(inode.ino);
                }
            }
            (
                Operation::SetXattr {
                    ino,
                    key: ACCESS_ACL,
                    value: Some(_),
                    ..
                },
                Ok(_),
            ) => {
                if let Some(changes) =
                    privileges::after_setting_acl(change.caller, &fs.attributes(ino)?)
                {
                    fs.apply(Operation::SetAttributes { ino, changes })?;
                }
            }
            // The kernel takes an error to mean that nothing has changed, but the file may keep blocks.
            (Operation::Fallocate { ino, .. }, Err(_))
            | (Operation::SetFlags { ino, .. }, Ok(_)) => self.invalidate_attributes(ino),
            _ => {}
        }
        let applied = applied?;
        note_change(fs);
        let is_synchronous = self.is_synchronous(fs, change);
        if let Some(observer) = observer.filter(|_| is_synchronous || change.flags.is_sync_direct) {
            let scope = match change.operation.subject() {
                Subject::File(ino) => SyncScope::File(ino),
                Subject::Names(_) => SyncScope::LastChange,
            };
            observer.sync(fs, scope, change.flags.is_sync_direct, origin.process)?;
        }
        Ok((applied, is_synchronous))
    }

    /// Refuses what the caller may not do, and takes from the file the privileges that the change costs it.
    fn admit(&self, fs: &mut VolumeFs, change: &mut Change<'_>) -> FsResult<()> {
        let Change { caller, flags, .. } = *change;
        let kernel = self.shared.kernel();
        // A kernel that does not say so leaves the setgid bit of a file that its group may not execute.
        let costs_set_id_unsaid =
            |inode: &Inode| !kernel.flags_loss_of_set_id && privileges::costs_set_id(caller, inode);
        match change.operation {
            Operation::Create {
                directory,
                ref mut new,
                ..
            } if !kernel.strips_setgid && new.kind != FileKind::Directory => {
                privileges::strip_setgid(fs, caller, directory, new)
            }
            Operation::SetAttributes { ino, changes } => {
                let inode = fs.attributes(ino)?;
                if flags.only_touches {
                    inode.check_may_append()
                } else {
                    inode.check_may_change()
                }?;
                let drops_set_id = flags.drops_set_id
                    || (changes.size.is_some() && costs_set_id_unsaid(&inode))
                    || privileges::is_empty_chown(caller, &inode, changes);
                if drops_set_id && !inode.is_directory() {
                    let set_id_bits = privileges::lost_set_id_bits(caller, &inode);
                    fs.apply(Operation::DropPrivileges { ino, set_id_bits })?;
                }
                Ok(())
            }
            Operation::SetFlags { ino, flags, .. } if !kernel.checks_inode_flags => {
                privileges::check_new_flags(caller, &fs.attributes(ino)?, flags)
            }
            Operation::Write { ino, offset, .. } => {
                let inode = fs.attributes(ino)?;
                // Such a descriptor gets past `chattr +a` at open, and `fcntl` or `mmap` can then aim it anywhere.
                if flags.appends && offset < inode.size {
                    inode.check_may_change()?;
                }
                if flags.is_write_back {
                    return Ok(());
                }
                change.flags.is_synchronous = inode.flags.contains(InodeFlags::SYNC);
                self.before_writing(
                    fs,
                    caller,
                    &inode,
                    flags.drops_set_id || costs_set_id_unsaid(&inode),
                )
            }
            Operation::Fallocate { ino, .. } => {
                let inode = fs.attributes(ino)?;
                self.before_writing(fs, caller, &inode, privileges::costs_set_id(caller, &inode))
            }
            _ => Ok(()),
        }
    }

    fn before_writing(
        &self,
        fs: &mut VolumeFs,
        caller: Caller,
        inode: &Inode,
        drops_set_id: bool,
    ) -> FsResult<()> {
        let ino = inode.ino;
        let set_id_bits = if drops_set_id {
            privileges::lost_set_id_bits(caller, inode)
        } else {
            0
        };
        fs.apply(Operation::DropPrivileges { ino, set_id_bits })?;
        // The kernel does not expect a write to change the mode.
        if set_id_bits != 0 {
            self.invalidate_attributes(ino);
        }
        Ok(())
    }

    /// Whether the mount's options, the descriptor or a flag of `chattr` ask for a commit.
    fn is_synchronous(&self, fs: &mut VolumeFs, change: Change<'_>) -> bool {
        // With `-o sync`, the kernel follows a write with an `fsync` by itself.
        if change.flags.is_synchronous || matches!(change.operation, Operation::Write { .. }) {
            return change.flags.is_synchronous;
        }
        let behavior = self.shared.behavior();
        let mut has = |ino, flags| {
            fs.attributes(ino)
                .is_ok_and(|inode| inode.flags.intersects(flags))
        };
        match change.operation.subject() {
            Subject::Names(names) => {
                let mut directories = names.into_iter().flatten().map(|name| name.0);
                behavior.commits_names
                    || directories.any(|ino| has(ino, InodeFlags::SYNC | InodeFlags::DIR_SYNC))
            }
            Subject::File(ino) => behavior.commits_attributes || has(ino, InodeFlags::SYNC),
        }
    }

    /// What to do if a change is made but cannot be committed. The kernel takes an error to mean that nothing has changed,
    /// so it must ask again. It holds the directories' locks until it has the reply, so another thread tells it.
    fn invalidation_of(&self, subject: Subject<'_>) -> impl FnOnce() + Send + use<> {
        let (names, file) = match subject {
            Subject::Names(names) => (names, None),
            Subject::File(ino) => ([None; 2], Some(ino)),
        };
        let own = |(directory, name): (Ino, &[u8])| -> (INodeNo, OsString) {
            (INodeNo(directory.0), OsStr::from_bytes(name).to_owned())
        };
        let names = names.map(|name| name.map(own));
        let connection = Arc::clone(&self.shared.connection);
        let invalidate = move || {
            let Some(notifier) = connection.notifier() else {
                return;
            };
            for (directory, name) in names.into_iter().flatten() {
                let _ = notifier.inval_entry(directory, &name);
            }
            file.map(|ino| notifier.inval_inode(INodeNo(ino.0), -1, 0));
        };
        || drop(std::thread::Builder::new().spawn(invalidate))
    }

    fn invalidate_attributes(&self, ino: Ino) {
        if let Some(notifier) = self.shared.connection.notifier() {
            // A negative offset leaves the pages alone, which could deadlock from here.
            let _ = notifier.inval_inode(INodeNo(ino.0), -1, 0);
        }
    }
}
