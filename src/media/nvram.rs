//! `controller.nvram`: the nonvolatile memory of an enclosure's or a hybrid's controller. It is
//! checksummed and untimed.

use std::{fs::File, os::unix::fs::FileExt, path::Path, sync::Arc};

use serde::{Serialize, de::DeserializeOwned};

use super::{
    backlog::Backlog,
    generation,
    layout::{HEADER, RecordSlot},
    lock::{self, Mode},
    mapping::{Flush, Mapping},
    mirrored_record::{MirroredRecord, Unusable},
};
use crate::{
    error::{Error, Result},
    text::show_path,
};

const GENERATIONS: u64 = 1 << 20;
/// A length and a checksum, and then the record.
const JOURNAL: u64 = 4 << 20;
const STATE: RecordSlot = RecordSlot {
    offset: 20 << 20,
    bytes: 64 << 20,
    stride: 64 << 20,
};
const FILE_BYTES: u64 = STATE.offset + 2 * STATE.stride;

pub(crate) struct Nvram {
    mapping: Mapping,
    name: String,
    /// What the array is, and how it stands now.
    header: MirroredRecord,
    state: MirroredRecord,
}

impl Nvram {
    pub const FILE: &str = "controller.nvram";

    pub fn create(directory: &Path) -> Result<Self> {
        let (path, name) = (directory.join(Self::FILE), Self::FILE.to_owned());
        let file = File::create_new(&path).and_then(|file| file.set_len(FILE_BYTES).map(|()| file));
        let file = file.map_err(|cause| Error::io(format!("cannot create {name}"), cause))?;
        let mut mapping =
            Mapping::new(file, &name, FILE_BYTES, Mode::ReadWrite { host_sync: true })?;
        mapping.reserve(0..JOURNAL + 1)?;
        Ok(Self {
            mapping,
            name,
            header: MirroredRecord::new(HEADER),
            state: MirroredRecord::new(STATE),
        })
    }

    pub fn open(directory: &Path, mode: Mode) -> Result<Self> {
        let path = directory.join(Self::FILE);
        let (file, name) = (lock::open_locked(&path, mode)?, show_path(&path));
        let load = |slot| match MirroredRecord::load(slot, &|offset, into| {
            file.read_exact_at(into, offset).is_ok()
        }) {
            Err(Unusable::Newer(version)) => Err(Error::bad_image(format!(
                "{name} has the newer format version {version}; upgrade memsfs"
            ))),
            loaded => loaded
                .ok()
                .filter(|_| file.metadata().is_ok_and(|file| file.len() >= FILE_BYTES))
                .ok_or_else(|| damaged(&name)),
        };
        let (header, state) = (load(HEADER)?, load(STATE)?);
        Ok(Self {
            mapping: Mapping::new(file, &name, FILE_BYTES, mode)?,
            name,
            header,
            state,
        })
    }

    pub fn is_writable(&self) -> bool {
        self.mapping.mode() != Mode::ReadOnly
    }

    pub fn damaged(&self) -> Error {
        damaged(&self.name)
    }

    pub fn header<T: DeserializeOwned>(&self) -> Result<T> {
        self.header.value().ok_or_else(|| self.damaged())
    }

    pub fn set_header(&mut self, header: &impl Serialize) -> Result<()> {
        self.header.store(&mut self.mapping, header)
    }

    pub fn state<T: DeserializeOwned>(&self) -> Result<T> {
        self.state.value().ok_or_else(|| self.damaged())
    }

    /// Returns when the state is on the host's disk.
    pub fn set_state(&mut self, state: &impl Serialize) -> Result<()> {
        self.state
            .store(&mut self.mapping, state)
            .and_then(|()| self.flush()())
    }

    /// Rewrites damaged copies, and counts them.
    pub fn repair(&mut self) -> Result<u64> {
        Ok(self.header.repair(&mut self.mapping)? + self.state.repair(&mut self.mapping)?)
    }

    /// The generation number that a member must have, or it is a stale copy.
    pub fn generation(&self, member: usize) -> Result<u64> {
        generation::read(
            &self.mapping,
            GENERATIONS + 2 * generation::BYTES * member as u64,
            generation::BYTES,
        )
    }

    pub fn set_generation(&mut self, member: usize, value: u64) -> Result<()> {
        generation::write(
            &mut self.mapping,
            GENERATIONS + 2 * generation::BYTES * member as u64,
            generation::BYTES,
            value,
        )
    }

    /// Records an update that is about to begin. An empty record says that it has ended.
    pub fn journal(&mut self, record: &[u8]) -> Result<()> {
        self.mapping.write(JOURNAL + 8, record)?;
        self.mapping.write(
            JOURNAL,
            [record.len() as u32, crc32c::crc32c(record)]
                .map(u32::to_le_bytes)
                .as_flattened(),
        )
    }

    /// The update that a kill interrupted, or nothing.
    pub fn journaled(&self) -> Result<Vec<u8>> {
        let mut entry = [[0; 4]; 2];
        self.mapping.read(JOURNAL, entry.as_flattened_mut())?;
        let [bytes, checksum] = entry.map(u32::from_le_bytes);
        let mut record = vec![0; u64::from(bytes).min(STATE.offset - JOURNAL - 8) as usize];
        self.mapping.read(JOURNAL + 8, &mut record)?;
        Ok(if crc32c::crc32c(&record) == checksum {
            record
        } else {
            Vec::new()
        })
    }

    pub fn flush(&self) -> Flush {
        self.mapping.flush()
    }

    /// The one that the members of an enclosure share.
    pub fn backlog(&self) -> Arc<Backlog> {
        self.mapping.backlog()
    }

    /// Fails if the host has no room for what has been stored.
    pub fn check_room(&mut self) -> Result<()> {
        self.mapping.check_room()
    }

    pub fn failure(&self) -> Option<Error> {
        self.mapping.failure()
    }

    pub fn announce_closing(&self) {
        lock::announce_closing(self.mapping.file());
    }
}

fn damaged(name: &str) -> Error {
    Error::bad_image(format!(
        "{name} is damaged; restore the whole directory from a copy"
    ))
}
