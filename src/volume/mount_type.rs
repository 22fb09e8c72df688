//! The two kinds of FUSE mount.

use crate::text::named;

/// Which of the kernel's two kinds of FUSE mount serves an image.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum MountType {
    /// `umount` returns when the image is complete. It takes root and a loop device.
    Fuseblk,
    /// `umount` returns at once, and `sync` does not reach the daemon.
    Fuse,
}

named!(MountType, "mount type", { Fuseblk => "fuseblk", Fuse => "fuse" });
