//! What a mount agrees on with the kernel, and which of its duties an older kernel leaves to the daemon.

use fuser::{InitFlags, KernelConfig, Version};

use super::caller::can_look_up_callers;

/// The protocols of Linux 5.14 and 6.1, the first that tell of the checks added in 5.13 and 6.0.
const CHECKS_INODE_FLAGS: Version = Version(7, 34);
const STRIPS_SETGID: Version = Version(7, 37);

/// The default is a kernel that has none of these.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct KernelFeatures {
    /// With `FOPEN_DIRECT_IO`, it writes and drops a file's cached pages before a direct transfer.
    pub has_coherent_direct_io: bool,
    /// It checks who may change the flags of `chattr`.
    pub checks_inode_flags: bool,
    /// It keeps a user from making a setgid program for another group.
    pub strips_setgid: bool,
    /// A write or a truncation says whether it costs the setuid and setgid bits.
    pub flags_loss_of_set_id: bool,
}

/// Asks for what lets queue depth reach the scheduler, and for `more`, as far as the kernel has it.
pub(super) fn negotiate(
    config: &mut KernelConfig,
    more: InitFlags,
    is_open_to_all: bool,
) -> KernelFeatures {
    let mut wanted = more
        | InitFlags::FUSE_ASYNC_DIO
        | InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP
        | InitFlags::FUSE_HANDLE_KILLPRIV_V2
        | InitFlags::FUSE_PARALLEL_DIROPS;
    // With ID-mapped mounts allowed, no request says who its caller is.
    wanted.set(
        InitFlags::FUSE_ALLOW_IDMAP,
        is_open_to_all && can_look_up_callers(),
    );
    let agreed = wanted & config.capabilities();
    if let Err(refused) = config.add_capabilities(agreed) {
        log::warn!("fuser refuses the capabilities {refused:?}");
    }
    // Write-backs past this limit would wait in the kernel while an unmount overtakes them, and be lost.
    let _ = config.set_max_background(u16::MAX);
    let _ = config.set_congestion_threshold(768);
    let _ = config.set_max_write(1 << 20);
    KernelFeatures {
        has_coherent_direct_io: agreed.contains(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP),
        checks_inode_flags: config.kernel_abi() >= CHECKS_INODE_FLAGS,
        flags_loss_of_set_id: agreed.contains(InitFlags::FUSE_HANDLE_KILLPRIV_V2),
        strips_setgid: config.kernel_abi() >= STRIPS_SETGID,
    }
}
