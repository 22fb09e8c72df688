//! Setting the flags of `chattr`, and what they forbid. The kernel enforces none of them on FUSE.

use crate::{
    device::BlockDevice,
    fs::{
        alloc::reserve::Purpose,
        core::Fs,
        error::{FsError, FsResult},
        format::{
            inode::{FileKind, Inode},
            inode_flags::InodeFlags,
            key::Ino,
        },
    },
    media::Feature,
};

impl Inode {
    fn refuse_if(&self, flags: InodeFlags) -> FsResult<()> {
        if self.flags.intersects(flags) {
            Err(FsError::NotPermitted)
        } else {
            Ok(())
        }
    }

    /// Fails unless the file may grow at its end, or the directory may gain a name.
    pub fn check_may_append(&self) -> FsResult<()> {
        self.refuse_if(InodeFlags::IMMUTABLE)
    }

    /// Fails unless any of the file's bytes, attributes or names may change.
    pub fn check_may_change(&self) -> FsResult<()> {
        self.refuse_if(InodeFlags::IMMUTABLE | InodeFlags::APPEND)
    }

    /// The flags that a new file of this kind takes over from this directory, as on ext4.
    pub(super) fn inherited_flags(&self, kind: FileKind) -> InodeFlags {
        let any = InodeFlags::NO_DUMP | InodeFlags::NO_ATIME;
        self.flags
            & match kind {
                FileKind::Directory => any | InodeFlags::SYNC | InodeFlags::DIR_SYNC,
                FileKind::Regular => any | InodeFlags::SYNC,
                _ => any,
            }
    }
}

impl<D: BlockDevice + 'static> Fs<D> {
    /// The caller checks who may do this. An immutable file's other flags change only together with `i`.
    pub(in crate::fs) fn set_flags(
        &mut self,
        ino: Ino,
        flags: InodeFlags,
        kept: InodeFlags,
    ) -> FsResult<()> {
        self.reserve_space(0, Purpose::Modify)?;
        let inode = self.inode(ino)?;
        let flags = flags | inode.flags & kept;
        if flags.contains(InodeFlags::DIR_SYNC) && !inode.is_directory() {
            return Err(FsError::Unsupported);
        }
        if flags == inode.flags {
            return Ok(());
        }
        if (flags & inode.flags).contains(InodeFlags::IMMUTABLE) {
            return Err(FsError::NotPermitted);
        }
        self.device().set_feature(Feature::InodeFlags, true)?;
        let change = |inode: &mut Inode| {
            inode.flags = flags;
            inode.mark_changed();
        };
        self.atomically(|fs| fs.update_inode(ino, change)).map(drop)
    }
}
