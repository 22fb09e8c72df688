//! The rules about setuid bits, setgid bits and the flags of `chattr` that the kernel leaves to a FUSE filesystem.

use super::caller::{Caller, Capability};
use crate::{
    fs::{FsError, FsResult, Ino, Inode, InodeFlags, NewFile, SetAttributes},
    volume::VolumeFs,
};

/// Whether the caller's change to a file's bytes costs it setuid or setgid bits.
pub(super) fn costs_set_id(caller: Caller, inode: &Inode) -> bool {
    inode.permissions & (libc::S_ISUID | libc::S_ISGID) != 0 && !caller.has(Capability::KeepSetId)
}

/// The bits that such a change takes from the file.
pub(super) fn lost_set_id_bits(caller: Caller, inode: &Inode) -> u32 {
    let mode = inode.permissions;
    // Without the group's execute bit, a member of the group may keep the setgid bit.
    let keeps_setgid = mode & libc::S_ISGID == 0
        || (mode & libc::S_IXGRP == 0 && caller.is_in_group(inode.owner.gid));
    mode & (libc::S_ISUID | if keeps_setgid { 0 } else { libc::S_ISGID })
}

/// `chown` with both ids left as they are arrives as no change at all, and costs the bits too.
pub(super) fn is_empty_chown(caller: Caller, inode: &Inode, changes: SetAttributes) -> bool {
    changes == SetAttributes::default() && caller.acts_as_owner(inode.owner.uid)
}

/// A new file takes the group of a setgid directory. It becomes a setgid program only for a member of that group.
pub(super) fn strip_setgid(
    fs: &mut VolumeFs,
    caller: Caller,
    directory: Ino,
    new: &mut NewFile<'_>,
) -> FsResult<()> {
    const SETGID_PROGRAM: u32 = libc::S_ISGID | libc::S_IXGRP;
    if new.permissions & SETGID_PROGRAM == SETGID_PROGRAM {
        let directory = fs.attributes(directory)?;
        if directory.permissions & libc::S_ISGID != 0 && !caller.is_in_group(directory.owner.gid) {
            new.permissions &= !libc::S_ISGID;
        }
    }
    Ok(())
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
pub(super) fn after_setting_acl(caller: Caller, inode: &Inode) -> Option<SetAttributes> {
    let loses_setgid =
        inode.permissions & libc::S_ISGID != 0 && !caller.is_in_group(inode.owner.gid);
    loses_setgid.then(|| SetAttributes::permissions(inode.permissions & !libc::S_ISGID))
}
