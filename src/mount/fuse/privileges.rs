//! The rules about setuid bits, setgid bits and the flags of `chattr` that the kernel leaves to a FUSE filesystem.

use super::caller::{Caller, Capability};
use crate::{
    fs::{FileKind, FsError, FsResult, Ino, Inode, InodeFlags, NewFile, SetAttributes},
    volume::VolumeFs,
};

/// Whether the caller's change to a file's bytes costs it setuid or setgid bits.
pub(super) fn costs_set_id(caller: Caller, inode: &Inode) -> bool {
    inode.permissions & (libc::S_ISUID | libc::S_ISGID) != 0 && !caller.has(Capability::KeepSetId)
}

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
    let is_empty_chown =
        changes == SetAttributes::default() && caller.acts_as_owner(inode.owner.uid);
    if inode.kind != FileKind::Directory && (kernel_says || is_empty_chown) {
        fs.drop_privileges(ino, true, |gid| caller.is_in_group(gid))?;
    }
    Ok(())
}

/// A new file takes the group of a setgid directory. It becomes a setgid program only for a member of that group.
pub(super) fn strip_setgid<'a>(
    fs: &mut VolumeFs,
    caller: Caller,
    directory: Ino,
    mut new: NewFile<'a>,
) -> FsResult<NewFile<'a>> {
    const SETGID_PROGRAM: u32 = libc::S_ISGID | libc::S_IXGRP;
    if new.permissions & SETGID_PROGRAM == SETGID_PROGRAM {
        let directory = fs.attributes(directory)?;
        if directory.permissions & libc::S_ISGID != 0 && !caller.is_in_group(directory.owner.gid) {
            new.permissions &= !libc::S_ISGID;
        }
    }
    Ok(new)
}

/// Only a file's owner may set its flags, and `i` and `a` take a capability.
pub(super) fn check_new_flags(caller: Caller, inode: &Inode, flags: InodeFlags) -> FsResult<()> {
    let is_privileged =
        (flags ^ inode.flags).intersects(InodeFlags::IMMUTABLE | InodeFlags::APPEND);
    if !caller.acts_as_owner(inode.owner.uid) || is_privileged && !caller.has(Capability::Immutable)
    {
        return Err(FsError::NotPermitted);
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
