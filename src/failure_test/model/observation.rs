//! One operation of the filesystem on its way into a record. It may meet the fault of its run there.

use std::{ops::Range, sync::Arc};

use super::{
    file_fault::Meeting,
    inodes::{Inodes, read_file, unique_number},
    record_writer::RecordWriter,
};
use crate::{
    crash_model::{Call, CallKind, Effect, FileId, Outcome},
    fs::{Applied, Fallocate, FileKind, FsError, FsResult, Ino, Operation},
    volume::{Origin, VolumeFs},
};

pub(super) struct Observation<'a> {
    pub fs: &'a mut VolumeFs,
    pub inodes: &'a mut Inodes,
    pub current: &'a mut RecordWriter,
    pub origin: Origin,
}

impl Observation<'_> {
    fn new_call(&self, kind: CallKind, path: Arc<str>, needs_space: bool) -> Call {
        Call {
            process: self.origin.process,
            needs_space,
            ..Call::new(kind, Effect::Nothing, path)
        }
    }

    fn refuse(&mut self, call: Call) -> FsResult<Applied> {
        self.current.add(Call {
            outcome: Outcome::Failed,
            ..call
        });
        Err(FsError::NoSpace)
    }

    /// What the entry names now.
    fn look_up(&mut self, name: (Ino, &[u8])) -> FsResult<Option<FileId>> {
        let ino = match self.fs.lookup(name.0, name.1) {
            Err(FsError::NotFound) => return Ok(None),
            found => found?.ino,
        };
        self.current.paths.note(ino, name);
        self.current.note_file(self.fs, self.inodes, ino).map(Some)
    }

    pub fn change_names(
        &mut self,
        operation: Operation<'_>,
        names: [Option<(Ino, &[u8])>; 2],
    ) -> FsResult<Applied> {
        let kind = match operation {
            Operation::Create { new, .. } if new.kind == FileKind::Directory => CallKind::Mkdir,
            Operation::Create { .. } => CallKind::Create,
            Operation::Link { .. } => CallKind::Link,
            Operation::Unlink(_) => CallKind::Unlink,
            Operation::RemoveDirectory(_) => CallKind::Rmdir,
            _ => CallKind::Rename,
        };
        let [path, new_path] = names.map(|name| Some(self.current.paths.of_name(self.fs, name?)));
        let needs_space = matches!(kind, CallKind::Mkdir | CallKind::Create | CallKind::Link);
        let mut call = self.new_call(kind, path.unwrap_or_default(), needs_space);
        call.text = new_path;
        if self.current.meet(&call) != Meeting::Not {
            return self.refuse(call);
        }
        let mut entries = Vec::new();
        for name in names.into_iter().flatten() {
            let entry = (self.inodes.file_of(name.0), Arc::from(name.1));
            let named = self.look_up(name)?;
            self.current.note_entry(entry.clone(), named);
            entries.push((entry, name));
        }
        let next_ino = self.fs.next_ino();
        let applied = self.fs.apply(operation)?;
        // That may be a rename's whiteout too.
        if self.fs.next_ino() != next_ino {
            self.inodes
                .assign(FileId::new_file(unique_number()), next_ino);
        }
        let now = entries
            .into_iter()
            .map(|(entry, name)| Ok((entry, self.look_up(name)?)));
        let now: Vec<_> = now.collect::<FsResult<_>>()?;
        if !now.is_empty() {
            call.effect = Effect::Names(now);
            self.current.add(call);
        }
        Ok(applied)
    }

    fn needs_space(&mut self, ino: Ino, bytes: Range<u64>, size: u64) -> bool {
        bytes.end > size
            || self
                .fs
                .seek(ino, bytes.start, false)
                .is_ok_and(|hole| hole < bytes.end)
    }

    pub fn change_file(&mut self, mut operation: Operation<'_>, ino: Ino) -> FsResult<Applied> {
        let file = self.current.note_file(self.fs, self.inodes, ino)?;
        let old_size = self.fs.attributes(ino)?.size;
        let (kind, needs_space) = match operation {
            Operation::Write { .. } if self.origin.is_write_back => (CallKind::Store, false),
            Operation::Write { offset, data, .. } => {
                let bytes = offset..offset.saturating_add(data.len() as u64);
                (CallKind::Write, self.needs_space(ino, bytes, old_size))
            }
            Operation::Fallocate { how, .. } => (CallKind::Fallocate, how != Fallocate::Punch),
            Operation::SetAttributes { changes, .. } if changes.size.is_some() => {
                (CallKind::Truncate, false)
            }
            _ => (CallKind::SetAttributes, false),
        };
        let path = self.current.path_of(self.fs, ino);
        let mut call = self.new_call(kind, path, needs_space);
        let is_rest = matches!(operation, Operation::Write { offset, .. }
            if self.current.continues_last_write(&call, file, offset));
        let meeting = if is_rest {
            Meeting::Not
        } else {
            self.current.meet(&call)
        };
        match (meeting, &mut operation) {
            (Meeting::Not, _) => {}
            (Meeting::First, Operation::Write { data, .. }) if data.len() > 1 => {
                *data = &data[..short_length(data.len())];
                call.outcome = Outcome::Short;
            }
            _ => return self.refuse(call),
        }
        let applied = self.fs.apply(operation)?;
        let inode = self.fs.attributes(ino)?;
        let write = |bytes, source| Effect::Write {
            file,
            bytes,
            source,
            growth: old_size..inode.size,
        };
        call.modified = inode.modified.into();
        call.effect = match operation {
            Operation::Write { offset, data, .. } => {
                let data = &data[..applied.written_bytes()];
                let source = self.current.store(offset, data);
                write(offset..offset + data.len() as u64, Some(source))
            }
            Operation::Fallocate {
                how: Fallocate::Reserve { .. },
                ..
            } if inode.size == old_size => Effect::Nothing,
            Operation::Fallocate {
                how: Fallocate::Reserve { .. },
                ..
            } => Effect::Resize(file, inode.size),
            Operation::Fallocate { offset, bytes, .. } => {
                let end = offset.saturating_add(bytes).min(inode.size);
                write(offset.min(end)..end, None)
            }
            _ if kind == CallKind::Truncate => Effect::Resize(file, inode.size),
            _ => Effect::Attributes(file, read_file(self.fs, ino)?.attributes),
        };
        match call.effect {
            Effect::Write { bytes, .. } if is_rest => {
                self.current.extend_last_write(bytes.end, inode.size)
            }
            _ => self.current.add(call),
        }
        Ok(applied)
    }
}

/// About half, in whole blocks if it has two, so that direct I/O can go on from there.
fn short_length(bytes: usize) -> usize {
    const BLOCK_BYTES: usize = crate::fs::BLOCK_BYTES as usize;
    match bytes / 2 {
        half @ BLOCK_BYTES.. => half - half % BLOCK_BYTES,
        half => half,
    }
}
