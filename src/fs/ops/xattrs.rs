//! Reading and setting extended attributes, and keeping ACLs in step with the mode.

use crate::{
    device::BlockDevice,
    fs::{
        alloc::reserve::Purpose,
        core::Fs,
        error::{FsError, FsResult},
        format::{
            acl::{ACCESS_ACL, Acl, DEFAULT_ACL},
            inode::{FileKind, Inode},
            key::{Ino, ItemKind, MAX_BLOB_BYTES, MAX_VALUE_BYTES},
            xattrs::{Xattrs, decode, encode},
        },
    },
};

/// The kernel cannot list more.
const MAX_NAMES_BYTES: usize = 64 << 10;

const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

/// The blocks that a byte string may take in both copies of the tree.
pub(in crate::fs) fn blocks_for(bytes: usize) -> u64 {
    (bytes / MAX_VALUE_BYTES) as u64
}

impl<D: BlockDevice + 'static> Fs<D> {
    pub fn xattrs(&mut self, ino: Ino) -> FsResult<Xattrs> {
        let xattrs = decode(&self.blob(ItemKind::XATTRS, ino)?);
        xattrs.ok_or_else(|| {
            FsError::damaged(format!("the attributes of inode {} are malformed", ino.0))
        })
    }

    /// Sets an attribute, or without a value removes it. `exists` is what the caller insists on.
    pub(in crate::fs) fn set_xattr(
        &mut self,
        ino: Ino,
        name: &[u8],
        value: Option<&[u8]>,
        exists: Option<bool>,
    ) -> FsResult<()> {
        self.inode(ino)?.check_may_change()?;
        self.set_xattr_unchecked(ino, name, value, exists)
    }

    /// The same, whatever the file's flags say.
    pub(super) fn set_xattr_unchecked(
        &mut self,
        ino: Ino,
        name: &[u8],
        value: Option<&[u8]>,
        exists: Option<bool>,
    ) -> FsResult<()> {
        let mut xattrs = self.xattrs(ino)?;
        let mut mode = None;
        let is_acl = name == ACCESS_ACL || name == DEFAULT_ACL;
        match (exists, xattrs.remove(name).is_some()) {
            _ if name.len() > usize::from(u8::MAX) => return Err(FsError::NameTooLong),
            _ if NAMESPACES.contains(&name) => return Err(FsError::Invalid),
            _ if is_acl => {}
            _ if !NAMESPACES
                .iter()
                .any(|namespace| name.starts_with(namespace)) =>
            {
                return Err(FsError::Unsupported);
            }
            (Some(true), false) => return Err(FsError::NoAttribute),
            (Some(false), true) => return Err(FsError::Exists),
            _ => {}
        }
        if let Some(value) = value {
            let acl = is_acl
                .then(|| Acl::decode(value).ok_or(FsError::Invalid))
                .transpose()?;
            let access = acl.filter(|_| name == ACCESS_ACL);
            mode = access.as_ref().map(Acl::mode);
            if access.is_none_or(|acl| !acl.is_plain()) {
                xattrs.insert(name.to_vec(), value.to_vec());
            }
        }
        let blob = encode(&xattrs);
        if blob.len() > MAX_BLOB_BYTES
            || xattrs.keys().map(|name| name.len() + 1).sum::<usize>() > MAX_NAMES_BYTES
        {
            return Err(FsError::NoSpace);
        }
        self.reserve_space(
            blocks_for(blob.len()),
            if value.is_some() {
                Purpose::Grow
            } else {
                Purpose::Delete
            },
        )?;
        self.atomically(|fs| {
            fs.set_blob(ItemKind::XATTRS, ino, &blob)?;
            let change = |inode: &mut Inode| {
                inode.permissions =
                    mode.map_or(inode.permissions, |mode| inode.permissions & !0o777 | mode);
                inode.mark_changed();
            };
            fs.update_inode(ino, change).map(drop)
        })
    }

    pub(in crate::fs) fn follow_mode_in_acl(&mut self, ino: Ino, mode: u32) -> FsResult<()> {
        let mut xattrs = self.xattrs(ino)?;
        let Some(mut acl) = xattrs.get(ACCESS_ACL).and_then(|value| Acl::decode(value)) else {
            return Ok(());
        };
        acl.set_mode(mode);
        xattrs.insert(ACCESS_ACL.to_vec(), acl.encode());
        self.set_blob(ItemKind::XATTRS, ino, &encode(&xattrs))
    }

    /// Narrows a new file's mode by the directory's default ACL, or else by the umask. Returns the
    /// attributes that the file starts with.
    pub(in crate::fs) fn inherit(
        &mut self,
        directory: Ino,
        inode: &mut Inode,
        umask: u32,
    ) -> FsResult<Vec<u8>> {
        let default = self
            .xattrs(directory)?
            .get(DEFAULT_ACL)
            .and_then(|value| Acl::decode(value));
        let Some(mut acl) = default.filter(|_| inode.kind != FileKind::Symlink) else {
            inode.permissions &= !(umask & 0o777);
            return Ok(Vec::new());
        };
        let mut xattrs = Xattrs::new();
        if inode.is_directory() {
            xattrs.insert(DEFAULT_ACL.to_vec(), acl.encode());
        }
        inode.permissions &= !0o777 | acl.mode();
        acl.set_mode(inode.permissions);
        if !acl.is_plain() {
            xattrs.insert(ACCESS_ACL.to_vec(), acl.encode());
        }
        Ok(encode(&xattrs))
    }
}
