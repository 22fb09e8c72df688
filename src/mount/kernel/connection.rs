//! The daemon's hold on its FUSE connection, besides reading requests from it.

use std::{
    fs::File,
    io,
    os::fd::{AsFd, BorrowedFd, OwnedFd},
};

use fuser::Notifier;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use parking_lot::Mutex;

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

    pub fn notifier(&self) -> Option<Notifier> {
        let handles = self.0.lock();
        handles.as_ref().map(|handles| handles.notifier.clone())
    }
}
