//! A disk, by itself or in a hybrid: a sparse file of plain sectors, with a trailer that says whose it is.

use std::{fs::File, os::unix::fs::FileExt, path::Path, sync::Arc};

use nix::fcntl::{FallocateFlags, fallocate};

use super::{block_device::BlockDevice, member::Member};
use crate::{
    error::{Error, Result},
    media::{Flush, HostFile, Mode, is_deleted, open_locked},
    model::{DISK_SECTORS, Lbn, Op, Span},
    text::show_path,
    timing::Plan,
};

/// The magic, the array's id and the generation number, of eight bytes each.
const TRAILER: u64 = DISK_SECTORS * 512;
/// A length and a checksum, of four bytes each, and then JSON.
const BACKUP: u64 = TRAILER + 512;
const MAX_BACKUP_BYTES: u32 = 128 << 20;
const MAGIC: [u8; 8] = *b"memsdisk";

pub(crate) struct DiskImage {
    host: Arc<HostFile>,
    mode: Mode,
    id: u64,
}

impl DiskImage {
    pub fn create(path: &Path, id: u64) -> Result<()> {
        let trailer = [MAGIC, id.to_le_bytes(), [0; 8]];
        let write = |file: File| {
            file.set_len(TRAILER + 512)
                .and_then(|()| file.write_all_at(trailer.as_flattened(), TRAILER))
                .and_then(|()| file.sync_all())
        };
        File::create_new(path)
            .and_then(write)
            .map_err(|cause| Error::io("cannot create the disk's image", cause))
    }

    pub fn open(path: &Path, mode: Mode, id: u64) -> Result<Self> {
        let disk = Self {
            host: Arc::new(HostFile::new(
                open_locked(path, mode)?,
                &show_path(path),
                TRAILER,
            )),
            mode,
            id,
        };
        disk.generation().map(|_| disk)
    }

    /// Whether a file is the disk of any hybrid.
    pub fn is_disk(file: &File) -> bool {
        let mut magic = [0; 8];
        file.read_exact_at(&mut magic, TRAILER).is_ok() && magic == MAGIC
    }

    /// What `set_backup` has stored in a file, if it is intact.
    pub fn backup(path: &Path) -> Option<serde_json::Value> {
        let file = File::open(path).ok()?;
        let mut frame = [[0; 4]; 2];
        file.read_exact_at(frame.as_flattened_mut(), BACKUP).ok()?;
        let [bytes, checksum] = frame.map(u32::from_le_bytes);
        let mut json = vec![0; bytes.min(MAX_BACKUP_BYTES) as usize];
        file.read_exact_at(&mut json, BACKUP + 8).ok()?;
        let is_intact = Self::is_disk(&file) && crc32c::crc32c(&json) == checksum;
        serde_json::from_slice(&json).ok().filter(|_| is_intact)
    }

    fn failed(&self, cause: impl Into<std::io::Error>) -> Error {
        Error::io(format!("cannot use {}", self.host.name), cause)
    }
}

impl Drop for DiskImage {
    fn drop(&mut self) {
        let _ = self.host.file.unlock();
    }
}

impl BlockDevice for DiskImage {
    fn sector_bytes(&self) -> usize {
        512
    }

    fn sectors(&self) -> u64 {
        DISK_SECTORS
    }

    fn read(&mut self, start: Lbn, data: &mut [u8], plan: &mut Plan) -> Result<Vec<Lbn>> {
        plan.access(Op::Read, self.span_of(start, data.len())?);
        self.host
            .file
            .read_exact_at(data, start.0 * 512)
            .map(|()| Vec::new())
            .map_err(|cause| self.failed(cause))
    }

    fn write(&mut self, start: Lbn, data: &[u8], plan: &mut Plan) -> Result<Vec<Lbn>> {
        plan.access(Op::Write, self.span_of(start, data.len())?);
        self.host
            .file
            .write_all_at(data, start.0 * 512)
            .map(|()| Vec::new())
            .map_err(|cause| self.failed(cause))
    }

    fn flush(&mut self) -> Flush {
        let host = Arc::clone(&self.host);
        let mode = self.mode;
        Box::new(move || match mode {
            Mode::ReadWrite { host_sync: true } => host.sync(),
            _ => Ok(()),
        })
    }

    fn discard(&mut self, span: Span) -> Result<()> {
        let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        fallocate(
            &self.host.file,
            punch,
            span.start.0 as i64 * 512,
            span.sectors as i64 * 512,
        )
        .map_err(|cause| Error::io(format!("cannot punch a hole in {}", self.host.name), cause))
    }

    fn mark_lost(&mut self, _: Span) -> Result<()> {
        Err(Error::failed(
            "a disk has no record of lost sectors; its hybrid keeps that",
        ))
    }
}

impl Member for DiskImage {
    fn generation(&self) -> Result<u64> {
        self.host.check()?;
        if is_deleted(&self.host.file) {
            return Err(Error::failed(format!(
                "{} was deleted while in use, and nothing can take the disk's place",
                self.host.name
            )));
        }
        let mut trailer = [[0; 8]; 3];
        match self
            .host
            .file
            .read_exact_at(trailer.as_flattened_mut(), TRAILER)
        {
            Ok(()) if trailer[..2] == [MAGIC, self.id.to_le_bytes()] => {
                Ok(u64::from_le_bytes(trailer[2]))
            }
            _ => Err(Error::bad_image(format!(
                "{} is truncated, or not this hybrid's disk; put the right file back",
                self.host.name
            ))),
        }
    }

    fn set_backup(&mut self, backup: &serde_json::Value) -> Result<()> {
        self.generation()?;
        let json = backup.to_string().into_bytes();
        let frame = [json.len() as u32, crc32c::crc32c(&json)].map(u32::to_le_bytes);
        let file = &self.host.file;
        let record = [frame.as_flattened(), &json].concat();
        file.write_all_at(&record, BACKUP)
            .and_then(|()| file.set_len(BACKUP + record.len() as u64))
            .map_err(|cause| self.failed(cause))?;
        self.flush()()
    }

    fn set_generation(&mut self, generation: u64) -> Result<()> {
        self.generation()?;
        self.host
            .file
            .write_all_at(&generation.to_le_bytes(), TRAILER + 16)
            .map_err(|cause| self.failed(cause))
    }
}
