//! The end of an inode's life. One without a name lives while it is pinned; the tree lists it, so
//! that a mount after a crash can finish the job. So it does with a truncation that takes steps.

use rustc_hash::FxHashMap;

use crate::{
    device::BlockDevice,
    fs::{
        alloc::reserve::Purpose,
        core::Fs,
        error::{FsError, FsResult},
        format::{
            block::BLOCK_BYTES,
            extent::END_INDEX,
            key::{Ino, ItemKind, orphan_key},
            zone_choice::ZoneChoice,
        },
    },
};

impl<D: BlockDevice + 'static> Fs<D> {
    pub fn pin(&mut self, ino: Ino) {
        *self.pins.entry(ino).or_default() += 1;
    }

    pub fn unpin(&mut self, ino: Ino, times: u64) -> FsResult<()> {
        match self.pins.get_mut(&ino) {
            Some(pins) if *pins > times => *pins -= times,
            _ => _ = self.pins.remove(&ino),
        }
        self.reap(ino)
    }

    /// Deletes an inode if nothing refers to it any more.
    fn reap(&mut self, ino: Ino) -> FsResult<()> {
        if self.is_writable() && !self.pins.contains_key(&ino) && self.is_orphan(ino)? {
            self.in_background(|fs| fs.finish_orphan(ino))?;
        }
        Ok(())
    }

    /// Follows the removal of a name, which has succeeded whatever happens here. An inode that cannot be
    /// deleted now stays listed, for the unmount or the next mount.
    pub(in crate::fs) fn reap_or_defer(&mut self, ino: Ino) {
        if let Err(error) = self.reap(ino) {
            log::warn!("cannot free inode {} yet: {error}", ino.0);
        }
    }

    pub(in crate::fs) fn list_orphan(&mut self, ino: Ino) -> FsResult<()> {
        self.put_item(orphan_key(ino), &[])
    }

    pub(in crate::fs) fn is_orphan(&mut self, ino: Ino) -> FsResult<bool> {
        self.has_item(orphan_key(ino)..=orphan_key(ino))
    }

    fn orphans(&mut self) -> FsResult<Vec<Ino>> {
        self.scan_items(ItemKind::ORPHAN.from(Ino::NONE, 0), usize::MAX, |key, _| {
            Some(Ino(key.offset))
        })
    }

    pub fn pinned_orphans(&mut self) -> FsResult<Vec<Ino>> {
        let mut orphans = self.orphans()?;
        orphans.retain(|ino| self.pins.contains_key(ino));
        Ok(orphans)
    }

    pub(in crate::fs) fn finish_orphan(&mut self, ino: Ino) -> FsResult<()> {
        let inode = self.inode(ino)?;
        let kept = if inode.links == 0 {
            0
        } else {
            inode.size.div_ceil(BLOCK_BYTES)
        };
        self.unmap(ino, kept..END_INDEX)?;
        self.reserve_space(0, Purpose::Delete)?;
        self.atomically(|fs| {
            if inode.links == 0 {
                fs.set_blob(ItemKind::XATTRS, ino, &[])?;
                fs.set_blob(ItemKind::TARGET, ino, &[])?;
                fs.set_zone_choice(ino, ZoneChoice::Auto)?;
                fs.remove_inode(ino)?;
                fs.write_buffer.take_loss(ino);
            }
            fs.remove_item(orphan_key(ino))
        })
    }

    /// Takes over the pins of the filesystem that this one replaces under a mount.
    pub fn set_pins(&mut self, pins: FxHashMap<Ino, u64>) {
        self.pins = pins;
    }

    pub fn take_pins(&mut self) -> FxHashMap<Ino, u64> {
        std::mem::take(&mut self.pins)
    }

    /// Drops every pin, and finishes all that is listed. A list that is lost is left for the checker.
    pub fn finish_orphans(&mut self) -> FsResult<()> {
        self.pins.clear();
        match self.finish_unpinned_orphans() {
            Err(FsError::Damaged(_)) => Ok(()),
            finished => finished,
        }
    }

    /// What is damaged is left for the checker.
    pub fn finish_unpinned_orphans(&mut self) -> FsResult<()> {
        if !self.is_writable() {
            return Ok(());
        }
        for ino in self.orphans()? {
            if self.pins.contains_key(&ino) {
                continue;
            }
            match self.finish_orphan(ino) {
                Err(error @ FsError::Damaged(_)) => {
                    log::warn!("cannot free inode {}: {error}", ino.0)
                }
                finished => finished?,
            }
        }
        Ok(())
    }
}
