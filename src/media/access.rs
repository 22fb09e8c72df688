//! Who may use an image: a new file takes that over from the one that it replaces or joins.

use std::{
    fs::Permissions,
    io,
    os::unix::fs::{MetadataExt, PermissionsExt, chown},
    path::Path,
};

use crate::{
    error::{Error, Result},
    syscalls::{get_xattr, remove_xattr, set_xattr},
    text::show_path,
};

const ACL: &[u8] = b"system.posix_acl_access";
const MAX_ACL_BYTES: usize = 64 << 10;

/// Gives `new` the mode, the ACL and the owner of `old`. A directory can be entered by those who may
/// read a file.
pub(crate) fn copy_access(old: &Path, new: &Path) -> Result<()> {
    let copy = || -> io::Result<()> {
        let wanted = old.metadata()?;
        let has = new.metadata()?;
        let mut mode = wanted.mode() & 0o7777;
        if has.is_dir() && !wanted.is_dir() {
            mode |= 0o700 | (mode & 0o044) >> 2;
        }
        let mut acl = vec![0; MAX_ACL_BYTES];
        match get_xattr(old, ACL, &mut acl) {
            Ok(bytes) => set_xattr(new, ACL, &acl[..bytes])?,
            // The directory may have given it one.
            Err(_) => _ = remove_xattr(new, ACL),
        }
        if mode != has.mode() & 0o7777 {
            std::fs::set_permissions(new, Permissions::from_mode(mode))?;
        }
        if (has.uid(), has.gid()) != (wanted.uid(), wanted.gid()) {
            chown(new, Some(wanted.uid()), Some(wanted.gid()))?;
        }
        Ok(())
    };
    copy().map_err(|cause| {
        Error::io(
            format!("cannot keep the owner and the mode of {}", show_path(old)),
            cause,
        )
        .advise("run this as its owner or as root, or delete it first")
    })
}
