//! Uses every part of a filesystem that may be damaged in any way. Errors are expected; the point
//! is that nothing panics or hangs.

use super::{
    core::Fs,
    format::{
        inode::{FileKind, Owner},
        key::Ino,
    },
    ops::{
        attributes::SetAttributes,
        names::{NewFile, RenameMode},
        read::IoMode,
        resize::Fallocate,
    },
};
use crate::device::BlockDevice;

impl<D: BlockDevice + 'static> Fs<D> {
    pub fn exercise(&mut self) {
        let _ = (
            self.check(),
            self.fill(),
            self.damaged_paths(&[]),
            self.start_writing(),
        );
        let mut pending = vec![Ino::ROOT];
        for _ in 0..8 {
            let Some(directory) = pending.pop() else {
                break;
            };
            let _ = self.create(
                directory,
                Some(b"new"),
                NewFile::new(FileKind::Directory, 0o755, Owner::default()),
            );
            for (nth, entry) in self
                .list(directory, 2, 64)
                .unwrap_or_default()
                .into_iter()
                .enumerate()
            {
                let (ino, name) = (entry.ino, (directory, &entry.name[..]));
                pending.extend((entry.kind == FileKind::Directory).then_some(ino));
                let _ = (
                    self.lookup(directory, name.1),
                    self.target(ino),
                    self.xattrs(ino),
                    self.extents(ino),
                );
                let _ = (
                    self.read(ino, 0, 1 << 16, IoMode::Direct),
                    self.seek(ino, 0, nth % 2 == 0),
                );
                self.note_access(ino);
                let size = self.attributes(ino).map_or(0, |inode| inode.size);
                let _ = self.write(ino, size.saturating_sub(3000), &[1; 9000], IoMode::Buffered);
                let _ = self.fallocate(
                    ino,
                    100,
                    9000,
                    [Fallocate::Punch, Fallocate::Zero { keep_size: false }][nth % 2],
                );
                let _ = self.change(
                    ino,
                    SetAttributes {
                        size: Some(5000),
                        permissions: Some(0o600),
                        ..SetAttributes::default()
                    },
                );
                let _ = match nth % 3 {
                    0 => self.unlink(name, entry.kind == FileKind::Directory),
                    1 => self.rename(name, (Ino::ROOT, b"moved"), RenameMode::Replace),
                    _ => self.link(ino, (directory, b"linked")).map(drop),
                };
            }
        }
        let _ = (
            self.finish_orphans(),
            self.commit_until_clean(),
            self.repair_copies(),
            self.capacity(),
        );
    }
}
