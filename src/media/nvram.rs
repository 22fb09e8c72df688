//! `controller.nvram`: the nonvolatile memory of an enclosure's or a hybrid's controller. It is
//! checksummed and untimed.

use std::{fs::File, ops::Range, path::Path, sync::Arc};

use serde::{Serialize, de::DeserializeOwned};

use super::{
    backlog::Backlog,
    features::Feature,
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
/// A hybrid has no journal. It keeps the two copies of its log there.
const LOG_COPIES: [u64; 2] = [JOURNAL, JOURNAL + Nvram::LOG_BYTES];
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
    pub const LOG_BYTES: u64 = 8 << 20;
    /// What precedes each record in the journal and the log.
    pub const FRAME_BYTES: u64 = 8;

    pub fn create(directory: &Path) -> Result<Self> {
        let path = directory.join(Self::FILE);
        let name = Self::FILE.to_owned();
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
        let opened = Self::open_unless_damaged(directory, mode)?;
        opened.ok_or_else(|| damaged(&show_path(&directory.join(Self::FILE))))
    }

    pub fn open_unless_damaged(directory: &Path, mode: Mode) -> Result<Option<Self>> {
        let path = directory.join(Self::FILE);
        let file = lock::open_locked(&path, mode)?;
        let name = show_path(&path);
        let load = |slot| match MirroredRecord::load(slot, &file) {
            Err(Unusable::Newer(version)) => Err(Error::bad_image(format!(
                "{name} has the newer format version {version}; upgrade memsfs"
            ))),
            loaded => Ok(loaded.ok()),
        };
        let is_whole = file.metadata().is_ok_and(|file| file.len() >= FILE_BYTES);
        let (Some(header), Some(state), true) = (load(HEADER)?, load(STATE)?, is_whole) else {
            return Ok(None);
        };
        Ok(Some(Self {
            mapping: Mapping::new(file, &name, FILE_BYTES, mode)?,
            name,
            header,
            state,
        }))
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

    /// Adds a flag to the header's `features`, or removes it.
    pub fn set_feature(&mut self, feature: Feature, is_set: bool) -> Result<()> {
        let mut header: serde_json::Value = self.header()?;
        let Some(serde_json::Value::Array(flags)) = header.get_mut("features") else {
            return Err(self.damaged());
        };
        let flag = serde_json::json!(feature);
        if flags.contains(&flag) == is_set {
            return Ok(());
        }
        flags.retain(|other| *other != flag);
        flags.extend(is_set.then_some(flag));
        self.set_header(&header).and_then(|()| self.flush()())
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
        self.write_record(JOURNAL, 0, record)
    }

    /// The update that a kill interrupted, or nothing.
    pub fn journaled(&self) -> Result<Vec<u8>> {
        Ok(self
            .read_record(JOURNAL..STATE.offset, 0)?
            .unwrap_or_default())
    }

    /// Returns when the record is on the host's disk. `id` tells it from what earlier logs have left.
    pub fn append_to_log(&mut self, id: u32, offset: u64, record: &[u8]) -> Result<()> {
        for copy in LOG_COPIES {
            self.write_record(copy + offset, id, record)?;
        }
        self.flush()()
    }

    /// None at the end of the log.
    pub fn read_log(&self, id: u32, offset: u64) -> Result<Option<Vec<u8>>> {
        let [first, second] = LOG_COPIES.map(|copy| copy + offset..copy + Self::LOG_BYTES);
        self.read_record(first, id)?
            .map_or_else(|| self.read_record(second, id), |record| Ok(Some(record)))
    }

    fn write_record(&mut self, offset: u64, seed: u32, record: &[u8]) -> Result<()> {
        let frame = [record.len() as u32, crc32c::crc32c_append(seed, record)];
        self.mapping.write(offset + Self::FRAME_BYTES, record)?;
        self.mapping
            .write(offset, frame.map(u32::to_le_bytes).as_flattened())
    }

    fn read_record(&self, within: Range<u64>, seed: u32) -> Result<Option<Vec<u8>>> {
        let mut frame = [[0; 4]; 2];
        let start = within.start + Self::FRAME_BYTES;
        self.mapping.read(within.start, frame.as_flattened_mut())?;
        let [bytes, checksum] = frame.map(u32::from_le_bytes);
        if start + u64::from(bytes) > within.end {
            return Ok(None);
        }
        let mut record = vec![0; bytes as usize];
        self.mapping.read(start, &mut record)?;
        Ok((crc32c::crc32c_append(seed, &record) == checksum).then_some(record))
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
        "{name} is damaged; rebuild it with `memsfs fsck --repair`, or restore the whole directory from a copy"
    )).naming_repair()
}
