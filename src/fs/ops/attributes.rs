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

impl SetAttributes {
    pub fn permissions(permissions: u32) -> Self {
        Self {
            permissions: Some(permissions),
            ..Self::default()
        }
    }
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
    pub(in crate::fs) fn change(&mut self, ino: Ino, changes: SetAttributes) -> FsResult<Inode> {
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

    /// Takes away what a file loses when its bytes or its owner change: its capabilities, and `set_id_bits`.
    pub(super) fn drop_privileges(&mut self, ino: Ino, set_id_bits: u32) -> FsResult<()> {
        let inode = self.inode(ino)?;
        inode.check_may_append()?;
        if self.xattrs(ino)?.contains_key(CAPABILITIES) {
            self.set_xattr_unchecked(ino, CAPABILITIES, None, None)?;
        }
        if inode.permissions & set_id_bits != 0 {
            self.change(
                ino,
                SetAttributes::permissions(inode.permissions & !set_id_bits),
            )?;
        }
        Ok(())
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
