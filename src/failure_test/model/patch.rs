//! Taking a mounted filesystem from one state to another. It works below the kernel, where no permission is in the way.

use std::{collections::BTreeMap, ops::Range};

use super::{
    inodes::{Inodes, read_entries, read_file},
    state::State,
};
use crate::{
    crash_model::{Attributes, Content, File, FileId, Source, Tree},
    error::Error,
    fs::{
        Fallocate, FileKind, FsError, FsResult, Ino, IoMode, NewFile, Operation, Owner,
        SetAttributes,
    },
    mount::Outdated,
    timing::Plan,
    volume::{Volume, VolumeFs},
};

const COPIED_BYTES: u64 = 1 << 20;

pub(super) struct Patch<'a> {
    fs: &'a mut VolumeFs,
    inodes: &'a mut Inodes,
    setup: &'a Volume,
    new: &'a State,
    /// Files that have lost a name. They are pinned, so that one that gets another needs no copy.
    unlinked: Vec<Ino>,
    /// Those from this number on are made by the patch.
    first_new_ino: Ino,
    outdated: Outdated,
}

impl<'a> Patch<'a> {
    pub fn new(
        fs: &'a mut VolumeFs,
        inodes: &'a mut Inodes,
        setup: &'a Volume,
        new: &'a State,
    ) -> Self {
        Self {
            first_new_ino: fs.next_ino(),
            fs,
            inodes,
            setup,
            new,
            unlinked: Vec::new(),
            outdated: Outdated::default(),
        }
    }

    /// Returns what the kernel has to forget.
    pub fn apply(mut self, old: &Tree) -> FsResult<Outdated> {
        let new = self.new;
        let entries = old.changed_entries(&new.tree);
        for ((directory, name), _) in &entries {
            if let Some(directory) = self.linked_ino(*directory)? {
                self.remove(directory, name)?;
            }
        }
        self.unlinked.sort_unstable();
        for ((directory, name), file) in entries {
            let directory = self.linked_ino(*directory)?;
            // A directory that has just been made has all of its entries.
            if let Some((directory, file)) =
                directory.filter(|&ino| ino < self.first_new_ino).zip(file)
            {
                self.add(directory, name, file)?;
            }
        }
        for (&file, old, new) in old.changed_files(&new.tree) {
            if let Some(ino) = self
                .linked_ino(file)?
                .filter(|&ino| ino < self.first_new_ino)
            {
                self.rewrite(file, ino, &old.content, new)?;
            }
        }
        for ino in self.unlinked {
            self.fs.unpin(ino, 1)?;
        }
        Ok(self.outdated)
    }

    /// None unless the file has a name.
    fn linked_ino(&mut self, file: FileId) -> FsResult<Option<Ino>> {
        let ino = self.inodes.ino_of(file);
        let is_linked = self.fs.exists(ino)? && self.fs.attributes(ino)?.links > 0;
        Ok(is_linked.then_some(ino))
    }

    fn read_setup<T>(&self, read: impl FnOnce(&mut VolumeFs) -> FsResult<T>) -> FsResult<T> {
        self.setup.with_files(&mut Plan::default(), read)
    }

    /// Removes the entry if it is there, with all that is below it.
    fn remove(&mut self, directory: Ino, name: &[u8]) -> FsResult<()> {
        let mut pending = vec![(directory, name.to_vec())];
        while let Some((directory, name)) = pending.last().cloned() {
            let inode = match self.fs.lookup(directory, &name) {
                Err(FsError::NotFound) => break,
                found => found?,
            };
            if inode.is_directory() {
                let entries = read_entries(self.fs, inode.ino)?;
                if !entries.is_empty() {
                    pending.extend(entries.iter().map(|entry| (inode.ino, entry.name.to_vec())));
                    continue;
                }
                self.fs
                    .apply(Operation::RemoveDirectory((directory, &name)))?;
            } else {
                self.fs.pin(inode.ino);
                self.unlinked.push(inode.ino);
                self.fs.apply(Operation::Unlink((directory, &name)))?;
            }
            self.outdated.inodes.extend([directory, inode.ino]);
            self.outdated.entries.extend(pending.pop());
        }
        Ok(())
    }

    /// Adds the entry, with all that is below it.
    fn add(&mut self, directory: Ino, name: &[u8], file: FileId) -> FsResult<()> {
        self.outdated.inodes.insert(directory);
        self.outdated.entries.push((directory, name.to_vec()));
        let mut pending = vec![(directory, name.to_vec(), file)];
        while let Some((directory, name, file)) = pending.pop() {
            let ino = self.inodes.ino_of(file);
            if self.unlinked.binary_search(&ino).is_ok() || self.linked_ino(file)?.is_some() {
                let name = (directory, &name[..]);
                self.fs.apply(Operation::Link { ino, name })?;
                self.outdated.inodes.insert(ino);
            } else if let Some(ino) = self.create(directory, &name, file)? {
                let entries = self.entries_of(file)?.into_iter();
                pending.extend(entries.filter_map(|(name, file)| Some((ino, name, file?))));
            }
        }
        Ok(())
    }

    /// Returns its inode if it is a directory.
    fn create(&mut self, directory: Ino, name: &[u8], file: FileId) -> FsResult<Option<Ino>> {
        let version = match self.new.tree.file(file) {
            Some(version) => version.clone(),
            None => self.read_setup(|setup| read_file(setup, Ino(file.0)))?,
        };
        let attributes = &version.attributes;
        let kind = FileKind::of_mode(attributes.mode).ok_or(FsError::Invalid)?;
        let create = Operation::Create {
            directory,
            name: Some(name),
            new: NewFile {
                device: attributes.device,
                target: &attributes.target,
                ..NewFile::new(kind, attributes.mode, Owner::default())
            },
        };
        let ino = self.fs.apply(create)?.inode()?.ino;
        self.inodes.assign(file, ino);
        self.rewrite(file, ino, &Content::default(), &version)?;
        Ok(version.is_directory().then_some(ino))
    }

    fn entries_of(&self, directory: FileId) -> FsResult<BTreeMap<Vec<u8>, Option<FileId>>> {
        let of_setup = match directory.is_new() {
            true => Vec::new(),
            false => self.read_setup(|setup| read_entries(setup, Ino(directory.0)))?,
        };
        let of_setup = of_setup
            .iter()
            .map(|entry| (entry.name.to_vec(), Some(FileId(entry.ino.0))));
        let changed = self.new.tree.entries_of(directory);
        Ok(of_setup
            .chain(changed.map(|(name, file)| (name.1.to_vec(), file)))
            .collect())
    }

    fn rewrite(&mut self, file: FileId, ino: Ino, old: &Content, new: &File) -> FsResult<()> {
        if self.fs.attributes(ino)?.kind == FileKind::Regular {
            let changes = SetAttributes {
                size: Some(new.size),
                ..SetAttributes::default()
            };
            self.fs.apply(Operation::SetAttributes { ino, changes })?;
            for (bytes, source) in new.differences(old) {
                self.fill(file, ino, bytes, source)?;
            }
            self.fs.close(ino, false)?;
        }
        self.set_xattrs(ino, &new.attributes)?;
        let changes = SetAttributes {
            uid: Some(new.attributes.uid),
            gid: Some(new.attributes.gid),
            modified: Some(new.modified.into()),
            ..SetAttributes::permissions(new.attributes.mode)
        };
        self.fs.apply(Operation::SetAttributes { ino, changes })?;
        self.outdated.inodes.insert(ino);
        Ok(())
    }

    fn set_xattrs(&mut self, ino: Ino, new: &Attributes) -> FsResult<()> {
        let old = self.fs.xattrs(ino)?;
        for key in old.keys().chain(new.xattrs.keys()) {
            let value = new.xattrs.get(key);
            if value != old.get(key) {
                self.fs.apply(Operation::SetXattr {
                    ino,
                    key,
                    value: value.map(Vec::as_slice),
                    exists: None,
                })?;
            }
        }
        Ok(())
    }

    fn fill(
        &mut self,
        file: FileId,
        ino: Ino,
        bytes: Range<u64>,
        source: Option<Source>,
    ) -> FsResult<()> {
        let mut offset = bytes.start;
        while offset < bytes.end {
            let length = COPIED_BYTES.min(bytes.end - offset) as usize;
            let data_start = match source {
                None => bytes.end,
                Some(Source::Written { .. }) => offset,
                Some(Source::Setup) => {
                    match self.read_setup(|setup| setup.seek(Ino(file.0), offset, true)) {
                        Err(FsError::PastTheEnd) => bytes.end,
                        found => found?.min(bytes.end),
                    }
                }
            };
            if data_start > offset {
                self.fs.apply(Operation::Fallocate {
                    ino,
                    offset,
                    bytes: data_start - offset,
                    how: Fallocate::Punch,
                })?;
                offset = data_start;
                continue;
            }
            let write = Operation::Write {
                ino,
                offset,
                data: &self.read(file, offset, length, source)?,
                io_mode: IoMode::Buffered,
            };
            match self.fs.apply(write)?.written_bytes() {
                0 => return Err(FsError::NoSpace),
                written => offset += written as u64,
            }
        }
        Ok(())
    }

    fn read(
        &self,
        file: FileId,
        offset: u64,
        length: usize,
        source: Option<Source>,
    ) -> FsResult<Vec<u8>> {
        let Some(Source::Written { record, shift }) = source else {
            return self
                .read_setup(|setup| setup.read(Ino(file.0), offset, length, IoMode::Buffered));
        };
        let mut data = vec![0; length];
        self.new
            .read_written(record, offset.wrapping_add(shift), &mut data)
            .map_err(|cause| Error::io("cannot read the data of the record", cause))?;
        Ok(data)
    }
}
