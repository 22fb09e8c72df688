//! Whatever a volume lies on: one image, an enclosure or a hybrid.

use super::{
    directory::{ArrayConfig, ArrayDirectory, Manifest},
    enclosure::RaidDevice,
    hybrid::{HybridDevice, MEMS},
};
use crate::{
    device::{BlockDevice, Controller, DiskImage},
    error::{Error, Result},
    media::{Feature, Flush, Nvram},
    model::{Disk, Drive, Lbn, Parameters, Sled, Span, Subregion},
    timing::Plan,
};

#[allow(
    clippy::large_enum_variant,
    reason = "there is one for each volume, and it does not move"
)]
pub(super) enum DeviceKind {
    Single(Controller),
    Enclosure(RaidDevice<Controller>),
    Hybrid(HybridDevice<Controller, DiskImage>),
}

pub(crate) struct BackingDevice {
    pub(super) device: DeviceKind,
    /// A single image has none.
    pub(super) directory: Option<ArrayDirectory>,
}

impl From<Controller> for BackingDevice {
    fn from(controller: Controller) -> Self {
        Self {
            device: DeviceKind::Single(controller),
            directory: None,
        }
    }
}

macro_rules! on_device {
    ($device:expr, $name:ident => $call:expr) => {
        match $device {
            DeviceKind::Single($name) => $call,
            DeviceKind::Enclosure($name) => $call,
            DeviceKind::Hybrid($name) => $call,
        }
    };
}

impl BackingDevice {
    /// The parameters of each sled, and what the layers above keep on the device.
    pub fn description(&self) -> (Parameters, serde_json::Value) {
        match (&self.directory, &self.device) {
            (Some(directory), _) => (
                directory.manifest.parameters.clone(),
                directory.manifest.label.clone(),
            ),
            (None, DeviceKind::Single(device)) => (
                device.header().parameters.clone(),
                device.header().label.clone(),
            ),
            (None, _) => Default::default(),
        }
    }

    pub fn array_config(&self) -> Option<ArrayConfig> {
        self.directory
            .as_ref()
            .map(|directory| directory.manifest.build)
    }

    pub fn set_label(&mut self, label: serde_json::Value) -> Result<()> {
        if let DeviceKind::Single(device) = &mut self.device {
            return device.set_label(label);
        }
        self.change_manifest(|manifest| manifest.label = label)
    }

    /// Changes the manifest in `controller.nvram`, and its backups in the members.
    fn change_manifest(&mut self, change: impl FnOnce(&mut Manifest)) -> Result<()> {
        let changed = self.with_nvram(|nvram| {
            let mut manifest = nvram.header()?;
            change(&mut manifest);
            nvram.set_header(&manifest)?;
            nvram.flush()().map(|()| manifest)
        });
        if let Some((directory, manifest)) = self.directory.as_mut().zip(changed.transpose()?) {
            directory.manifest = manifest;
        }
        match &mut self.device {
            DeviceKind::Single(_) => Ok(()),
            DeviceKind::Enclosure(enclosure) => enclosure.back_up(),
            DeviceKind::Hybrid(hybrid) => hybrid.tiers.back_up(false),
        }
    }

    pub(super) fn with_nvram<T>(&mut self, work: impl FnOnce(&mut Nvram) -> T) -> Option<T> {
        match &mut self.device {
            DeviceKind::Single(_) => None,
            DeviceKind::Enclosure(enclosure) => enclosure.nvram.as_mut().map(work),
            DeviceKind::Hybrid(hybrid) => hybrid.with_nvram(work),
        }
    }

    /// One for each member, dead or alive, in the order of their numbers in a plan.
    pub fn drives(&self) -> Result<Vec<Drive>> {
        let sled = Drive::from(Sled::new(&self.description().0)?);
        Ok(match &self.device {
            DeviceKind::Single(_) => vec![sled],
            DeviceKind::Enclosure(enclosure) => vec![sled; enclosure.members.len()],
            DeviceKind::Hybrid(_) => vec![sled, Drive::Disk(Disk::default())],
        })
    }

    /// The MEMS devices by their member's index, None where one is dead.
    pub(super) fn controllers(&mut self) -> Vec<Option<&mut Controller>> {
        match &mut self.device {
            DeviceKind::Single(device) => vec![Some(device)],
            DeviceKind::Enclosure(enclosure) => {
                enclosure.members.iter_mut().map(Option::as_mut).collect()
            }
            DeviceKind::Hybrid(hybrid) => vec![hybrid.tiers.mems.as_mut()],
        }
    }

    pub fn live_controllers(&mut self) -> impl Iterator<Item = &mut Controller> {
        self.controllers().into_iter().flatten()
    }

    /// The member that a fault is for. Only an enclosure needs to be told.
    pub fn controller(&mut self, member: Option<usize>) -> Result<&mut Controller> {
        let (is_enclosure, mut controllers) = (
            matches!(self.device, DeviceKind::Enclosure(_)),
            self.controllers(),
        );
        let last = controllers.len() - 1;
        let index = member.or((!is_enclosure).then_some(0)).ok_or_else(|| {
            Error::invalid(format!(
                "say which member it is for, with --member 0 to {last}"
            ))
        })?;
        match controllers.get_mut(index).map(Option::take) {
            None => Err(Error::invalid(format!(
                "member {index} is out of range, or has no tips; choose from 0 to {last}"
            ))),
            Some(None) => Err(Error::invalid(format!(
                "member {index} is dead already; `memsfs status` lists the others"
            ))),
            Some(Some(sled)) => Ok(sled),
        }
    }

    /// The member that holds a sector, and its number there.
    pub fn home_of(&self, lbn: Lbn) -> Result<(usize, Lbn)> {
        self.within(Span::new(lbn, 1))?;
        match &self.device {
            DeviceKind::Single(_) => Ok((0, lbn)),
            DeviceKind::Enclosure(enclosure) => Ok(enclosure.home_of(lbn)),
            DeviceKind::Hybrid(hybrid) => hybrid.home_of(lbn).map(|place| (MEMS, place)).ok_or_else(|| {
                Error::invalid(format!("sector {} is on the disk only, which has no tips; write it, or read it into the cache", lbn.0))
            }),
        }
    }

    pub fn hybrid(&mut self) -> Option<&mut HybridDevice<Controller, DiskImage>> {
        if let DeviceKind::Hybrid(hybrid) = &mut self.device {
            Some(hybrid)
        } else {
            None
        }
    }

    pub fn announce_closing(&mut self) {
        self.live_controllers()
            .for_each(|sled| sled.announce_closing());
        self.with_nvram(|nvram| nvram.announce_closing());
    }

    /// The last flush.
    pub fn close(&mut self) -> Result<()> {
        self.flush()()?;
        match &mut self.device {
            DeviceKind::Single(_) => Ok(()),
            DeviceKind::Enclosure(enclosure) => enclosure.close(),
            DeviceKind::Hybrid(hybrid) => hybrid.close(),
        }
    }
}

impl BlockDevice for BackingDevice {
    fn sector_bytes(&self) -> usize {
        on_device!(&self.device, device => device.sector_bytes())
    }

    fn sectors(&self) -> u64 {
        on_device!(&self.device, device => device.sectors())
    }

    fn read(&mut self, start: Lbn, data: &mut [u8], plan: &mut Plan) -> Result<Vec<Lbn>> {
        on_device!(&mut self.device, device => device.read(start, data, plan))
    }

    fn write(&mut self, start: Lbn, data: &[u8], plan: &mut Plan) -> Result<Vec<Lbn>> {
        on_device!(&mut self.device, device => device.write(start, data, plan))
    }

    fn write_second_copy(&mut self, start: Lbn, data: &[u8], plan: &mut Plan) -> Result<Vec<Lbn>> {
        on_device!(&mut self.device, device => device.write_second_copy(start, data, plan))
    }

    fn flush(&mut self) -> Flush {
        self.notice_dead_members();
        on_device!(&mut self.device, device => device.flush())
    }

    fn discard(&mut self, span: Span) -> Result<()> {
        on_device!(&mut self.device, device => device.discard(span))
    }

    fn mark_lost(&mut self, span: Span) -> Result<()> {
        on_device!(&mut self.device, device => device.mark_lost(span))
    }

    fn require_feature(&mut self, feature: Feature) -> Result<()> {
        match (&mut self.device, &self.directory) {
            (DeviceKind::Single(device), _) => device.require_feature(feature),
            (_, Some(directory)) if directory.manifest.features.contains(&feature) => Ok(()),
            _ => self.change_manifest(|manifest| _ = manifest.features.insert(feature)),
        }
    }

    fn bad_sectors(&self) -> Vec<Span> {
        on_device!(&self.device, device => device.bad_sectors())
    }

    fn bad_sectors_version(&self) -> u64 {
        on_device!(&self.device, device => device.bad_sectors_version())
    }

    fn subregion(&self, lbn: Lbn) -> Option<Subregion> {
        on_device!(&self.device, device => device.subregion(lbn))
    }

    fn sectors_per_row(&self) -> u64 {
        on_device!(&self.device, device => device.sectors_per_row())
    }

    fn fail_together(&self, a: Span, b: Span) -> bool {
        on_device!(&self.device, device => device.fail_together(a, b))
    }
}
