//! Uses a filesystem that may be damaged in any way. Errors are expected; the point is that nothing
//! panics or hangs.

use super::{
    core::{CommitKind, Fs},
    format::{
        dir_entry::DirEntry,
        inode::{FileKind, Owner},
        key::Ino,
        zone_choice::ZoneChoice,
    },
    ops::{
        attributes::SetAttributes,
        names::{NewFile, RenameMode},
        place::Relocation,
        read::IoMode,
        resize::Fallocate,
    },
};
use crate::device::BlockDevice;

/// Bounds the walk of a filesystem whose directories contain each other.
const MAX_DIRECTORIES: usize = 8;
const MAX_ENTRIES: usize = 64;

impl<D: BlockDevice + 'static> Fs<D> {
    /// Does everything, on every file.
    #[cfg(test)]
    pub fn exercise(&mut self) {
        let _ = (
            self.check(),
            self.fill(),
            self.damaged_paths(&[]),
            self.start_writing(),
        );
        for (nth, (directory, entry)) in self.some_entries().into_iter().enumerate() {
            self.exercise_file(directory, &entry, nth);
        }
        self.exercise_unmount();
    }

    /// Does the one part of that which `choice` picks, so that a fuzzer's run stays short.
    #[cfg(feature = "internals")]
    pub fn exercise_part(&mut self, choice: u8) {
        let choice = usize::from(choice);
        match choice {
            0..16 => _ = self.check(),
            16..32 => _ = self.repair(),
            32..48 => _ = (self.fill(), self.damaged_paths(&[])),
            _ => {
                let _ = self.start_writing();
                let entries = self.some_entries();
                if let Some((directory, entry)) = entries.get(choice / 6 % entries.len().max(1)) {
                    self.exercise_file(*directory, entry, choice);
                }
                self.exercise_unmount();
            }
        }
    }

    /// The first sector of each block of metadata, with so many frames of the log. The two copies of each thing
    /// follow each other.
    #[cfg(feature = "internals")]
    pub fn metadata_sectors(&mut self, frames: usize) -> super::FsResult<Vec<crate::model::Lbn>> {
        use super::{
            format::block::BlockRange,
            tree::{Visit, WalkDepth},
        };
        let mut blocks = self.parameters().superblocks();
        let log = self.log_blocks().into_iter().take(2 * frames);
        blocks.extend(log.map(BlockRange::one));
        self.walk_tree(WalkDepth::Branches, &mut |visit| {
            if let Visit::Block(block) = visit {
                blocks.push(BlockRange::one(block));
            }
        })?;
        Ok(Vec::from_iter(
            blocks.into_iter().map(|block| self.io.span(block).start),
        ))
    }

    /// Each with its directory.
    fn some_entries(&mut self) -> Vec<(Ino, DirEntry)> {
        let mut pending = vec![Ino::ROOT];
        let mut entries = Vec::new();
        for _ in 0..MAX_DIRECTORIES {
            let Some(directory) = pending.pop() else {
                break;
            };
            for entry in self.list(directory, 2, MAX_ENTRIES).unwrap_or_default() {
                pending.extend((entry.kind == FileKind::Directory).then_some(entry.ino));
                entries.push((directory, entry));
            }
        }
        entries
    }

    fn exercise_file(&mut self, directory: Ino, entry: &DirEntry, variant: usize) {
        let ino = entry.ino;
        let name = (directory, &entry.name[..]);
        let new = NewFile::new(FileKind::Directory, 0o755, Owner::default());
        let _ = self.create(directory, Some(b"new"), new);
        let _ = (
            self.lookup(directory, name.1),
            self.target(ino),
            self.xattrs(ino),
            self.extents(ino),
        );
        let _ = self.read(ino, 0, 1 << 16, IoMode::Direct);
        let _ = self.seek(ino, 0, variant.is_multiple_of(2));
        self.note_access(ino, false);
        let size = self.attributes(ino).map_or(0, |inode| inode.size);
        let _ = self.write(ino, size.saturating_sub(3000), &[1; 9000], IoMode::Buffered);
        let _ = self.commit_as(CommitKind::Sync {
            data_only: false,
            starts_log: true,
        });
        let choice = [ZoneChoice::Center, ZoneChoice::Auto][variant / 3 % 2];
        let mut relocation = Relocation::new(&[(ino, entry.kind)], choice);
        while self.relocate_step(&mut relocation) == Ok(true) {}
        let how = [Fallocate::Punch, Fallocate::Zero { keep_size: false }][variant % 2];
        let _ = self.fallocate(ino, 100, 9000, how);
        let _ = self.change(
            ino,
            SetAttributes {
                size: Some(5000),
                permissions: Some(0o600),
                ..SetAttributes::default()
            },
        );
        let _ = match variant % 3 {
            0 => self.unlink(name, entry.kind == FileKind::Directory),
            1 => self.rename(name, (Ino::ROOT, b"moved"), RenameMode::Replace),
            _ => self.link(ino, (directory, b"linked")).map(drop),
        };
    }

    fn exercise_unmount(&mut self) {
        let _ = (
            self.finish_orphans(),
            self.commit_until_clean(),
            self.repair_copies(),
            self.capacity(),
        );
    }
}
