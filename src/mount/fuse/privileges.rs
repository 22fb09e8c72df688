//! The rules about setuid and setgid bits that the kernel leaves to a FUSE filesystem.

use fuser::Request;

use crate::{
    fs::{FileKind, FsResult, Ino, SetAttributes},
    volume::VolumeFs,
};

pub(super) fn is_root(request: &Request) -> bool {
    request.uid() == Some(0)
}

/// Comes before a change of attributes. `kernel_says` is the request's own flag.
pub(super) fn before_change(
    fs: &mut VolumeFs,
    request: &Request,
    ino: Ino,
    changes: SetAttributes,
    kernel_says: bool,
) -> FsResult<()> {
    let inode = fs.attributes(ino)?;
    // `chown` with both ids left as they are arrives as no change at all.
    let is_empty_chown = changes == SetAttributes::default()
        && (is_root(request) || request.uid() == Some(inode.owner.uid));
    if inode.kind != FileKind::Directory && (kernel_says || is_empty_chown) {
        fs.drop_privileges(ino, true, |gid| is_in_group(request, gid))?;
    }
    Ok(())
}

/// Setting an ACL is a `chmod`, which costs the setgid bit if the caller is not in the group.
pub(super) fn after_setting_acl(fs: &mut VolumeFs, request: &Request, ino: Ino) -> FsResult<()> {
    let inode = fs.attributes(ino)?;
    if inode.permissions & libc::S_ISGID != 0 && !is_in_group(request, inode.owner.gid) {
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

/// Root counts as a member of every group.
pub(super) fn is_in_group(request: &Request, gid: u32) -> bool {
    let status = std::fs::read(format!("/proc/{}/status", request.pid())).unwrap_or_default();
    let status = String::from_utf8_lossy(&status);
    let groups = status
        .lines()
        .find_map(|line| line.strip_prefix("Groups:"))
        .unwrap_or_default();
    is_root(request)
        || request.gid() == Some(gid)
        || groups
            .split_whitespace()
            .any(|group| group.parse() == Ok(gid))
}
