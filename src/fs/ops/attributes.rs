//! Reading and changing what `stat` shows.

use crate::{
    device::BlockDevice,
    fs::{
        alloc::reserve::Purpose,
        core::Fs,
        error::FsResult,
        format::{
            inode::{Inode, Time},
            inode_flags::InodeFlags,
            key::Ino,
        },
    },
};

const DAY_S: i64 = 86_400;
const CAPABILITIES: &[u8] = b"security.capability";

/// The attributes to set. The others stay.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct SetAttributes {
    pub permissions: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<Time>,
    pub modified: Option<Time>,
}

impl<D: BlockDevice + 'static> Fs<D> {
    /// The inode as users see it: blocks that are still buffered count.
    pub fn attributes(&mut self, ino: Ino) -> FsResult<Inode> {
        let inode = self.inode(ino)?;
        Ok(Inode {
            blocks: inode.blocks + self.write_buffer.totals_of(ino).new_blocks,
            ..inode
        })
    }

    /// The caller checks the file's flags, because only it knows whether a time is "now".
    pub fn change(&mut self, ino: Ino, changes: SetAttributes) -> FsResult<Inode> {
        match changes.size {
            Some(size) => self.resize(ino, size)?,
            None => self.reserve_space(0, Purpose::Modify)?,
        }
        self.atomically(|fs| {
            if let Some(permissions) = changes.permissions {
                fs.follow_mode_in_acl(ino, permissions)?;
            }
            fs.update_inode(ino, |inode| {
                inode.permissions = changes.permissions.unwrap_or(inode.permissions) & 0o7777;
                inode.owner.uid = changes.uid.unwrap_or(inode.owner.uid);
                inode.owner.gid = changes.gid.unwrap_or(inode.owner.gid);
                inode.accessed = changes.accessed.unwrap_or(inode.accessed);
                inode.modified = changes.modified.unwrap_or(inode.modified);
                inode.mark_changed();
            })
        })?;
        self.attributes(ino)
    }

    /// Takes away what a file loses when its bytes or its owner change: its capabilities, and with
    /// `set_id` its setuid and setgid bits. Says whether the mode has changed.
    pub fn drop_privileges(
        &mut self,
        ino: Ino,
        set_id: bool,
        is_in_group: impl FnOnce(u32) -> bool,
    ) -> FsResult<bool> {
        self.inode(ino)?.check_may_append()?;
        if self.xattrs(ino)?.contains_key(CAPABILITIES) {
            self.set_xattr_unchecked(ino, CAPABILITIES, None, None)?;
        }
        let Some(inode) = set_id.then(|| self.inode(ino)).transpose()? else {
            return Ok(false);
        };
        // Without the group's execute bit, a member of the group may keep the setgid bit.
        let mode = inode.permissions;
        let keeps_setgid = mode & libc::S_ISGID == 0
            || (mode & libc::S_IXGRP == 0 && is_in_group(inode.owner.gid));
        let bits = mode & (libc::S_ISUID | if keeps_setgid { 0 } else { libc::S_ISGID });
        if bits != 0 {
            self.change(
                ino,
                SetAttributes {
                    permissions: Some(mode & !bits),
                    ..SetAttributes::default()
                },
            )?;
        }
        Ok(bits != 0)
    }

    /// Notes a read. Unless `is_strict`, it does so as `relatime` does: for the first read after a
    /// change, and then once a day. The reader gets no error if that cannot be done.
    pub fn note_access(&mut self, ino: Ino, is_strict: bool) {
        let Ok(inode) = self.inode(ino) else { return };
        let now = Time::now();
        let follows_change =
            inode.accessed <= inode.modified.max(inode.changed).min(now) && inode.modified <= now;
        let is_old = now.seconds().saturating_sub(inode.accessed.seconds()) >= DAY_S;
        let stale =
            (is_strict || follows_change || is_old) && !inode.flags.contains(InodeFlags::NO_ATIME);
        if stale && self.reserve_space(0, Purpose::Modify).is_ok() {
            // Making room may have placed the file's blocks, so the inode is read again.
            let _ = self.atomically(|fs| {
                fs.inode(ino).and_then(|inode| {
                    fs.store_inode_times(&Inode {
                        accessed: now,
                        ..inode
                    })
                })
            });
        }
    }
}
