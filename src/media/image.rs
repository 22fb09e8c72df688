//! An image file: making one, opening one, and the subsectors in it.

use std::{
    collections::BTreeSet,
    fs::{File, Permissions},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use rangemap::RangeSet;
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tempfile::TempPath;

use super::{
    access::copy_access,
    backlog::Backlog,
    damage::{Damage, Defect},
    descriptor::is_deleted,
    features::{Feature, check_features},
    generation,
    layout::{DAMAGE, GENERATION, HEADER, ImageLayout, Site, TIP_TABLE},
    lock::{self, Mode},
    mapping::{Flush, Mapping},
    mirrored_record::{FORMAT_VERSION, MirroredRecord, Unusable},
    record::{Record, garbage},
    states::{State, States},
    tip_array::{BySlot, TipId},
};
use crate::{
    error::{Error, Result},
    model::{Lbn, Parameters, Span},
    text::show_path,
};

/// What an image says about itself.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Header {
    /// What a program must understand to open the image.
    features: BTreeSet<Feature>,
    pub parameters: Parameters,
    /// What the layers above keep on the device.
    pub label: serde_json::Value,
    /// The slots whose tip groups are spares.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    converted_slots: BTreeSet<u64>,
}

pub(crate) struct Image {
    pub header: Header,
    pub layout: ImageLayout,
    /// The file's name, for messages.
    pub name: String,
    pub(super) mapping: Mapping,
    pub(super) damage: Damage,
    pub(super) flaws: BySlot<Option<Defect>>,
    pub(super) spare_defects: FxHashMap<TipId, Vec<Defect>>,
    pub(super) damage_record: MirroredRecord,
    header_record: MirroredRecord,
    tip_table_record: MirroredRecord,
    pub(super) states: States,
    /// The sectors that were discarded since the host last got space back.
    pub(super) discarded: RangeSet<u64>,
}

/// An image under a temporary name, which disappears unless it is finished.
pub(crate) struct NewImage {
    temporary: TempPath,
    path: PathBuf,
}

impl NewImage {
    /// Takes over the mode and the owner of another file.
    pub fn copy_access(&self, other: &Path) -> Result<()> {
        copy_access(other, &self.temporary)
    }

    pub fn finish(self, replace: bool) -> Result<()> {
        let attempt = format!("cannot create {}", show_path(&self.path));
        let renamed = if replace {
            self.temporary.persist(&self.path)
        } else {
            self.temporary.persist_noclobber(&self.path)
        };
        renamed.map_err(|failure| Error::io(&attempt, failure.error))?;
        // A directory that may be written but not read cannot be synced, which is no reason to fail.
        let _ = File::open(directory_of(&self.path)).and_then(|directory| directory.sync_all());
        Ok(())
    }
}

/// The directory that a file is in, also if its path names none.
pub(crate) fn directory_of(path: &Path) -> &Path {
    path.parent()
        .filter(|parent| !parent.as_os_str().is_empty())
        .unwrap_or(Path::new("."))
}

impl Image {
    /// Makes a blank image beside `path`. It still needs a label and a tip table.
    pub fn create(path: &Path, parameters: &Parameters) -> Result<(Self, NewImage)> {
        let layout = ImageLayout::new(parameters)?;
        let name = show_path(path);
        let failed = |cause| Error::cannot_create(&name, cause);
        let mut builder = tempfile::Builder::new();
        builder
            .prefix(".memsfs-")
            .permissions(Permissions::from_mode(0o666));
        let (file, temporary) = builder
            .tempfile_in(directory_of(path))
            .map_err(failed)?
            .into_parts();
        file.set_len(layout.file_bytes).map_err(failed)?;
        let mut mapping = Mapping::new(
            file,
            &name,
            layout.file_bytes,
            Mode::ReadWrite { host_sync: true },
        )?;
        mapping.reserve(0..layout.records)?;
        let mut image = Self {
            header: Header {
                features: layout.features().collect(),
                parameters: parameters.clone(),
                label: serde_json::Value::Null,
                converted_slots: BTreeSet::new(),
            },
            layout,
            name,
            mapping,
            damage: Damage::default(),
            flaws: Damage::default().by_slot(&layout),
            spare_defects: FxHashMap::default(),
            damage_record: MirroredRecord::new(DAMAGE),
            header_record: MirroredRecord::new(HEADER),
            tip_table_record: MirroredRecord::new(TIP_TABLE),
            states: States::unwritten(&layout),
            discarded: RangeSet::new(),
        };
        image.states.repair(&mut image.mapping)?;
        image
            .damage_record
            .store(&mut image.mapping, &image.damage)?;
        image
            .header_record
            .store(&mut image.mapping, &image.header)?;
        Ok((
            image,
            NewImage {
                temporary,
                path: path.to_owned(),
            },
        ))
    }

    /// Whether a file starts as an image or a controller's memory does, however damaged it is.
    pub fn is_image(file: &File) -> bool {
        !matches!(MirroredRecord::load(HEADER, file), Err(Unusable::Foreign))
    }

    /// The header and the generation number of a file that may be anything, and may be in use.
    pub fn peek(path: &Path) -> Result<(Header, u64)> {
        let file = File::open(path)
            .map_err(|cause| Error::io(format!("cannot open {}", show_path(path)), cause))?;
        let header = read_header(u64::MAX, &file).map_err(Error::bad_image)?.1;
        Ok((header, generation::peek(&file)))
    }

    /// Opens an image, and changes nothing in it.
    pub fn open(path: &Path, mode: Mode) -> Result<Self> {
        let file = lock::open_locked(path, mode)?;
        let name = show_path(path);
        let refuse = |reason: String| Error::bad_image(format!("{name} {reason}"));
        let bytes = file.metadata().map_or(0, |metadata| metadata.len());
        let (header_record, header) = read_header(bytes, &file).map_err(|reason| match bytes {
            0 => refuse(reason).in_library("mkfs-memsfs --force", "Format::force"),
            _ => refuse(reason),
        })?;
        let layout = ImageLayout::new(&header.parameters)
            .map_err(|cause| refuse(format!("has a header that describes no device: {cause}")))?;
        let layout = (layout.tips.with_converted(&header.converted_slots))
            .and_then(|tips| layout.with_tips(tips))
            .ok_or_else(|| {
                refuse(
                    "has a header that names tip groups which the device does not have".to_owned(),
                )
            })?;
        if bytes < layout.file_bytes {
            return Err(refuse(format!(
                "is truncated: it has {bytes} of its {} bytes; copy it again from the original",
                layout.file_bytes
            )));
        }
        let damaged = || damaged_tables(&name);
        let damage_record = MirroredRecord::load(DAMAGE, &file).map_err(|_| damaged())?;
        let tip_table_record = MirroredRecord::load(TIP_TABLE, &file).map_err(|_| damaged())?;
        let damage = damage_record
            .value()
            .filter(|d: &Damage| d.fits(&layout))
            .ok_or_else(damaged)?;
        let mapping = Mapping::new(file, &name, layout.file_bytes, mode)?;
        Ok(Self {
            states: States::load(&layout, &mapping)?,
            discarded: RangeSet::new(),
            flaws: damage.by_slot(&layout),
            spare_defects: damage.by_spare(&layout),
            header,
            layout,
            name,
            mapping,
            damage,
            damage_record,
            header_record,
            tip_table_record,
        })
    }

    /// Rewrites the damaged copies of the header, the tables and the states, and counts them. An
    /// image that is open read-only is repaired in memory.
    pub fn repair(&mut self) -> Result<u64> {
        let mut repaired = self.states.repair(&mut self.mapping)?;
        for record in [
            &self.header_record,
            &self.damage_record,
            &self.tip_table_record,
        ] {
            repaired += record.repair(&mut self.mapping)?;
        }
        Ok(repaired)
    }

    pub fn set_label(&mut self, label: serde_json::Value) -> Result<()> {
        self.header.label = label;
        self.header_record.store(&mut self.mapping, &self.header)
    }

    pub fn set_feature(&mut self, feature: Feature, is_set: bool) -> Result<()> {
        if self.header.features.contains(&feature) == is_set {
            return Ok(());
        }
        let mut header = self.header.clone();
        header.features.retain(|other| *other != feature);
        header.features.extend(is_set.then_some(feature));
        self.header_record.store(&mut self.mapping, &header)?;
        self.header = header;
        Ok(())
    }

    /// Durably takes a layout that differs in its converted groups. One write of the header decides that.
    pub fn set_converted(&mut self, layout: ImageLayout) -> Result<()> {
        self.mapping.grow(layout.file_bytes)?;
        self.flush()()?;
        let mut header = self.header.clone();
        header.converted_slots = layout.tips.converted_slots().collect();
        header.features.remove(&Feature::ConvertedGroups);
        header.features.extend(
            header
                .converted_slots
                .first()
                .map(|_| Feature::ConvertedGroups),
        );
        self.header_record.store(&mut self.mapping, &header)?;
        self.header = header;
        self.layout = layout;
        self.flush()()
    }

    /// The controller's table, if `fits` accepts it.
    pub fn tip_table<T: DeserializeOwned>(&self, fits: impl Fn(&T) -> bool) -> Result<T> {
        self.tip_table_record
            .value()
            .filter(fits)
            .ok_or_else(|| damaged_tables(&self.name))
    }

    pub fn set_tip_table(&mut self, table: &impl Serialize) -> Result<()> {
        self.tip_table_record.store(&mut self.mapping, table)
    }

    pub fn is_writable(&self) -> bool {
        self.mapping.mode() != Mode::ReadOnly
    }

    pub fn failure(&self) -> Option<Error> {
        self.mapping.failure()
    }

    pub fn generation(&self) -> Result<u64> {
        generation::read(&self.mapping, GENERATION, HEADER.stride)
    }

    pub fn set_generation(&mut self, value: u64) -> Result<()> {
        generation::write(&mut self.mapping, GENERATION, HEADER.stride, value)
    }

    pub fn is_deleted(&self) -> bool {
        is_deleted(self.mapping.file())
    }

    /// Destroys all that the image holds.
    pub fn destroy(&self) -> Result<()> {
        self.mapping
            .file()
            .set_len(0)
            .map_err(|cause| Error::io(format!("cannot empty {}", self.name), cause))
    }

    pub fn flush(&self) -> Flush {
        self.mapping.flush()
    }

    pub fn announce_closing(&self) {
        lock::announce_closing(self.mapping.file());
    }

    pub fn state(&self, lbn: Lbn) -> State {
        self.states.get(lbn)
    }

    pub fn set_state(&mut self, span: Span, state: State) -> Result<()> {
        if state == State::Unwritten {
            let used = self.used_sectors(span);
            self.discarded.extend(used);
        }
        self.states.set(&mut self.mapping, span, state)
    }

    /// The sectors of `span` that are written or lost.
    pub(super) fn used_sectors(&self, span: Span) -> RangeSet<u64> {
        let used = [State::Written, State::Lost].map(|state| self.runs(span, state));
        RangeSet::from_iter(used.iter().flatten().map(|run| run.range()))
    }

    /// The written or the lost sectors of `span`.
    pub fn runs(&self, span: Span, state: State) -> Vec<Span> {
        self.states.runs(span, state)
    }

    pub fn lost_sectors(&self) -> u64 {
        self.states.lost()
    }

    pub(super) fn bytes_of(&self, span: Span) -> std::ops::Range<u64> {
        self.layout.record_offset(span.start)..self.layout.record_offset(span.end())
    }

    /// Announces a read. The holes under unwritten sectors stay untouched.
    pub fn will_read(&self, span: Span) {
        if Mapping::is_long(&self.bytes_of(span)) {
            for run in self.runs(span, State::Written) {
                self.mapping.will_read(self.bytes_of(run));
            }
        }
    }

    /// Fails if the host has no room for these sectors.
    pub fn reserve(&mut self, span: Span) -> Result<()> {
        if span.lbns().all(|lbn| self.state(lbn) == State::Written) {
            self.mapping.note_used(self.bytes_of(span));
        }
        self.mapping.reserve(self.bytes_of(span))
    }

    /// Fails while the host has no room for what has been written.
    pub fn check_room(&mut self) -> Result<()> {
        self.mapping.check_room()
    }

    pub fn share_backlog(&mut self, backlog: Arc<Backlog>) -> Result<()> {
        self.mapping.share_backlog(backlog)
    }

    /// Reads what a sector's home tips hold.
    pub fn read(&self, site: Site, record: &mut Record) -> Result<()> {
        self.mapping
            .read(self.layout.record_offset(site.lbn), &mut record.bytes)
    }

    /// Writes with a sector's home tips. Afterward `record` is what the medium holds.
    pub fn write(&mut self, site: Site, record: &mut Record) -> Result<()> {
        self.apply_damage(site, record);
        self.mapping
            .write(self.layout.record_offset(site.lbn), &record.bytes)
    }

    /// Fails if the host has no room for all that a spare can hold.
    pub fn reserve_spare(&mut self, spare: TipId) -> Result<()> {
        let start = self.layout.data_offset(spare, 0, 0);
        self.mapping
            .reserve(start..start + self.layout.spare_bytes())
    }

    /// Reads what a spare holds at `site` into subsector `index` of `record`.
    pub fn read_spare(
        &self,
        spare: TipId,
        site: Site,
        record: &mut Record,
        index: usize,
    ) -> Result<()> {
        let mut subsector = [0; _];
        let bytes = self.layout.fields.spare_subsector_bytes();
        self.mapping.read(
            self.layout.data_offset(spare, site.cylinder, site.row),
            &mut subsector[..bytes],
        )?;
        record.put(index, &subsector);
        Ok(())
    }

    /// False if the spare finds no servo field to write after, because it is dead or the medium is.
    pub fn write_spare(
        &mut self,
        spare: TipId,
        site: Site,
        record: &Record,
        index: usize,
    ) -> Result<bool> {
        let bytes = self.layout.fields.spare_subsector_bytes();
        let is_damaged = self.is_damaged(spare, site);
        let subsector = if is_damaged {
            garbage(spare, site.cylinder, site.row, bytes)
        } else {
            record.take(index)
        };
        self.mapping.write(
            self.layout.data_offset(spare, site.cylinder, site.row),
            &subsector[..bytes],
        )?;
        Ok(!is_damaged)
    }
}

fn damaged_tables(name: &str) -> Error {
    Error::bad_image(format!(
        "{name} has lost both copies of a tip table; restore it from a copy"
    ))
}

/// The header, or the rest of a sentence that begins with the file's name.
fn read_header(bytes: u64, file: &File) -> std::result::Result<(MirroredRecord, Header), String> {
    let damaged = || "has lost both copies of its header; restore it from a copy".to_owned();
    let record = MirroredRecord::load(HEADER, file).map_err(|unusable| match unusable {
        _ if bytes == 0 => "is empty; make an image with mkfs-memsfs --force".to_owned(),
        Unusable::Foreign => "is not a memsfs image; check the path, or make one with mkfs-memsfs".to_owned(),
        Unusable::Damaged if bytes < HEADER.bytes as u64 => {
            format!("is truncated to {bytes} bytes; copy it again from the original")
        }
        Unusable::Damaged => damaged(),
        Unusable::Newer(version) => format!(
            "has format version {version}, which is newer than this program's {FORMAT_VERSION}; upgrade memsfs"
        ),
    })?;
    check_features(&record.value().ok_or_else(damaged)?)?;
    let header = record.value().ok_or_else(damaged)?;
    Ok((record, header))
}
