//! The daemon's hold on its FUSE connection, besides reading requests from it.

use std::{
    fs::File,
    io,
    os::fd::{AsFd, BorrowedFd, OwnedFd},
};

use fuser::{INodeNo, Notifier};
use nix::{
    errno::Errno,
    poll::{PollFd, PollFlags, PollTimeout, poll},
};
use parking_lot::Mutex;
use zerocopy::{Immutable, IntoBytes};

const FUSE_NOTIFY_INVAL_INODE: i32 = 2;

/// A `fuse_out_header` and a `fuse_notify_inval_inode_out`.
#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct InvalidateInode {
    message_bytes: u32,
    code: i32,
    unique: u64,
    ino: u64,
    offset: i64,
    bytes: i64,
}

#[derive(Debug)]
struct Handles {
    device: OwnedFd,
    notifier: Notifier,
    /// A killed daemon may be the last process in its mount namespace. The kernel would then unmount
    /// before it closes `device`, and on `fuseblk` wait forever for the daemon's answer. Holding the
    /// namespace by a descriptor puts the unmount after the closing of all descriptors.
    _namespace: Option<File>,
}

#[derive(Debug, Default)]
pub(in crate::mount) struct Connection(Mutex<Option<Handles>>);

impl Connection {
    pub fn begin(&self, device: BorrowedFd<'_>, notifier: Notifier) -> io::Result<()> {
        *self.0.lock() = Some(Handles {
            device: device.try_clone_to_owned()?,
            notifier,
            _namespace: File::open("/proc/thread-self/ns/mnt").ok(),
        });
        Ok(())
    }

    /// Nobody reads requests any more. They fail once the last descriptor is closed.
    pub fn end(&self) {
        self.0.lock().take();
    }

    /// Whether the filesystem is still mounted somewhere, or still in use after a lazy unmount. While
    /// it is, no other filesystem has its device number.
    pub fn is_open(&self) -> bool {
        self.poll(PollFlags::empty())
            .is_some_and(|events| !events.contains(PollFlags::POLLERR))
    }

    /// Whether a read of the next request would return at once.
    pub fn has_request(&self) -> bool {
        self.poll(PollFlags::POLLIN)
            .is_none_or(|events| !events.is_empty())
    }

    fn poll(&self, wanted: PollFlags) -> Option<PollFlags> {
        let handles = self.0.lock();
        let mut events = [PollFd::new(handles.as_ref()?.device.as_fd(), wanted)];
        let _ = poll(&mut events, PollTimeout::ZERO);
        events[0].revents()
    }

    /// Whether the kernel has no such inode. It says so when it is told to drop the attributes, which `Notifier` hides.
    pub fn lacks_inode(&self, ino: INodeNo) -> bool {
        let message = InvalidateInode {
            message_bytes: size_of::<InvalidateInode>() as u32,
            code: FUSE_NOTIFY_INVAL_INODE,
            unique: 0,
            ino: ino.0,
            offset: -1,
            bytes: 0,
        };
        self.0.lock().as_ref().is_some_and(|handles| {
            nix::unistd::write(&handles.device, message.as_bytes()) == Err(Errno::ENOENT)
        })
    }

    pub fn notifier(&self) -> Option<Notifier> {
        let handles = self.0.lock();
        handles.as_ref().map(|handles| handles.notifier.clone())
    }
}
