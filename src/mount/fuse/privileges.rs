//! The rules about setuid and setgid bits that the kernel leaves to a FUSE filesystem.

use super::caller::{Caller, Capability};
use crate::{
    fs::{FileKind, FsResult, Ino, SetAttributes},
    volume::VolumeFs,
};

/// Comes before a change of attributes. `kernel_says` is the request's own flag.
pub(super) fn before_change(
    fs: &mut VolumeFs,
    caller: Caller,
    ino: Ino,
    changes: SetAttributes,
    kernel_says: bool,
) -> FsResult<()> {
    let inode = fs.attributes(ino)?;
    // `chown` with both ids left as they are arrives as no change at all.
    let is_empty_chown = changes == SetAttributes::default()
        && (caller.uid == Some(inode.owner.uid) || caller.has(Capability::Owner));
    if inode.kind != FileKind::Directory && (kernel_says || is_empty_chown) {
        fs.drop_privileges(ino, true, |gid| caller.is_in_group(gid))?;
    }
    Ok(())
}

/// Setting an ACL is a `chmod`, which costs the setgid bit if the caller is not in the group.
pub(super) fn after_setting_acl(fs: &mut VolumeFs, caller: Caller, ino: Ino) -> FsResult<()> {
    let inode = fs.attributes(ino)?;
    if inode.permissions & libc::S_ISGID != 0 && !caller.is_in_group(inode.owner.gid) {
        fs.change(
            ino,
            SetAttributes {
                permissions: Some(inode.permissions & !libc::S_ISGID),
                ..SetAttributes::default()
            },
        )?;
    }
    Ok(())
}
