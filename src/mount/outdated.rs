//! What the kernel has to forget after files were changed without it.

use std::{collections::BTreeSet, ffi::OsStr, os::unix::ffi::OsStrExt};

use fuser::INodeNo;

use super::kernel::Connection;
use crate::fs::Ino;

#[derive(Default)]
pub(crate) struct Outdated {
    /// Each with its directory.
    pub entries: Vec<(Ino, Vec<u8>)>,
    /// Their attributes and their pages.
    pub inodes: BTreeSet<Ino>,
}

impl Outdated {
    /// The volume must not be locked.
    pub(super) fn invalidate(&self, connection: &Connection) {
        let Some(notifier) = connection.notifier() else {
            return;
        };
        // These fail for what the kernel does not have.
        for (directory, name) in &self.entries {
            let _ = notifier.inval_entry(INodeNo(directory.0), OsStr::from_bytes(name));
        }
        for ino in &self.inodes {
            let _ = notifier.inval_inode(INodeNo(ino.0), 0, 0);
        }
    }
}
