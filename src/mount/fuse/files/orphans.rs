//! Deleted files that the kernel has let go of, but has not said so yet.
//!
//! A deleted file keeps its space until its `FORGET`, and the kernel lets up to eight later requests overtake that.
//! A program that deletes a file and then writes, or calls `statfs`, must find the space all the same.

use fuser::INodeNo;
use parking_lot::Mutex;
use rustc_hash::FxHashSet;

use crate::{
    fs::{FsResult, Ino},
    mount::kernel::Connection,
    volume::VolumeFs,
};

#[derive(Default)]
pub(super) struct Orphans {
    /// The open files of `O_TMPFILE`. The kernel lacks their inodes too, until it has the reply.
    temporary: Mutex<FxHashSet<Ino>>,
}

impl Orphans {
    pub fn note_temporary(&self, ino: Ino) {
        self.temporary.lock().insert(ino);
    }

    pub fn note_release(&self, ino: Ino) {
        self.temporary.lock().remove(&ino);
    }

    /// Frees those whose `FORGET` is on its way, and says whether there were any. Inode numbers are not reused, so that
    /// request then does nothing.
    pub fn free_forgotten(&self, fs: &mut VolumeFs, connection: &Connection) -> FsResult<bool> {
        let mut forgotten = fs.pinned_orphans()?;
        forgotten.retain(|ino| {
            !self.temporary.lock().contains(ino) && connection.lacks_inode(INodeNo(ino.0))
        });
        for &ino in &forgotten {
            fs.unpin(ino, u64::MAX)?;
        }
        Ok(!forgotten.is_empty())
    }
}
