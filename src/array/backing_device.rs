//! Whatever a volume lies on: one image, an enclosure, a hybrid or a disk.

use std::ops::Range;

use super::{
    device_kind::DeviceKind,
    directory::{ArrayConfig, ArrayDirectory, Manifest},
    hybrid::{HybridDevice, MEMS},
};
use crate::{
    device::{BlockDevice, Controller, DiskImage, zero_bytes},
    error::{Error, Result},
    host_interface::{HostInterface, InterfaceFault, Moment, RequestKind},
    media::{Feature, Flush, Nvram},
    model::{Disk, Drive, DriveParameters, Lbn, Parameters, Sled, Span, Subregion},
    timing::Plan,
};

pub(crate) struct BackingDevice {
    pub(super) device: DeviceKind,
    /// A single image has none.
    pub(super) directory: Option<ArrayDirectory>,
    pub interface: HostInterface,
}

impl From<Controller> for BackingDevice {
    fn from(controller: Controller) -> Self {
        Self {
            device: DeviceKind::Single(controller),
            directory: None,
            interface: HostInterface::default(),
        }
    }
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
            .map(|directory| directory.manifest.config)
    }

    pub fn drive_parameters(&self) -> DriveParameters {
        match self.array_config() {
            Some(ArrayConfig::Disk(disk)) => DriveParameters::Disk(disk),
            _ => DriveParameters::Sled(self.description().0),
        }
    }

    /// Fails for a disk by itself.
    pub fn check_has_tips(&self) -> Result<()> {
        match self.device {
            DeviceKind::Disk(_) => Err(Error::invalid(
                "this is a disk, which has no tips and no sled; of the faults it takes io-errors, stall, and power-cut without tearing",
            )),
            _ => Ok(()),
        }
    }

    pub fn has_members(&self) -> bool {
        matches!(
            self.device,
            DeviceKind::Enclosure(_) | DeviceKind::Hybrid(_)
        )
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
            DeviceKind::Disk(disk) => disk.back_up(),
        }
    }

    pub(super) fn with_nvram<T>(&mut self, work: impl FnOnce(&mut Nvram) -> T) -> Option<T> {
        match &mut self.device {
            DeviceKind::Single(_) => None,
            DeviceKind::Enclosure(enclosure) => enclosure.nvram.as_mut().map(work),
            DeviceKind::Hybrid(hybrid) => hybrid.with_nvram(work),
            DeviceKind::Disk(disk) => Some(work(&mut disk.nvram)),
        }
    }

    /// One for each member, dead or alive, in the order of their numbers in a plan.
    pub fn drives(&self) -> Result<Vec<Drive>> {
        let first = match self.drive_parameters() {
            DriveParameters::Sled(sled) => Drive::from(Sled::new(&sled)?),
            DriveParameters::Disk(disk) => Drive::Disk(Disk::new(disk).writing_through()),
        };
        Ok(match &self.device {
            DeviceKind::Single(_) | DeviceKind::Disk(_) => vec![first],
            DeviceKind::Enclosure(enclosure) => vec![first; enclosure.members.len()],
            DeviceKind::Hybrid(_) => vec![first, Drive::Disk(Disk::default())],
        })
    }

    /// For reports and checks, to which read noise and injected errors must not look like damage.
    pub fn mute_faults(&mut self, is_muted: bool) {
        self.interface.is_muted = is_muted;
        self.device.mute_noise(is_muted);
    }

    /// The live MEMS devices, each with its member's index.
    pub fn numbered_controllers(&mut self) -> impl Iterator<Item = (usize, &mut Controller)> {
        let sleds = self.device.controllers().into_iter().enumerate();
        sleds.filter_map(|(member, sled)| Some((member, sled?)))
    }

    pub fn live_controllers(&mut self) -> impl Iterator<Item = &mut Controller> {
        self.device.controllers().into_iter().flatten()
    }

    /// The member that a fault is for. Only an enclosure needs to be told.
    pub fn controller(&mut self, member: Option<usize>) -> Result<&mut Controller> {
        self.check_has_tips()?;
        let is_enclosure = matches!(self.device, DeviceKind::Enclosure(_));
        let mut controllers = self.device.controllers();
        let last = controllers.len() - 1;
        let index = member.or((!is_enclosure).then_some(0)).ok_or_else(|| {
            Error::invalid_option(format!(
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
            DeviceKind::Single(_) | DeviceKind::Disk(_) => Ok((0, lbn)),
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

    /// Says what the fault did.
    pub fn strike(&mut self, fault: InterfaceFault) -> Result<String> {
        self.interface.strike(fault, &mut self.device)
    }

    /// For a moment that is no request's.
    pub fn reach(&mut self, moment: Moment) {
        self.interface.reach(moment, &mut self.device);
    }

    /// Puts the image on the host's disk. To the device that is no request, so its cache stays as it is.
    pub fn sync_image(&mut self) -> Flush {
        self.notice_dead_members();
        self.device.flush()
    }

    fn store(
        &mut self,
        start: Lbn,
        data: &[u8],
        is_second_copy: bool,
        plan: &mut Plan,
    ) -> Result<Vec<Lbn>> {
        let span = self.span_of(start, data.len())?;
        if self.has_members() {
            plan.array_request.get_or_insert_default().written_bytes += data.len() as u64;
        }
        let interface = &mut self.interface;
        let device = &mut self.device;
        interface.reach(Moment::BeforeWrite(interface.counts.writes + 1), device);
        let written = interface.admit(RequestKind::Write).and_then(|()| {
            if span.sectors > 0 {
                interface.note_write(|| device.peek(span, is_second_copy))?;
            }
            if is_second_copy {
                device.write_second_copy(start, data, plan)
            } else {
                device.write(start, data, plan)
            }
        });
        interface.counts.writes += 1;
        interface.reach(Moment::AfterWrite(interface.counts.writes), device);
        written
    }

    /// Sectors that are covered in part are written, and a power cut keeps those too.
    pub fn discard_bytes(&mut self, bytes: Range<u64>, plan: &mut Plan) -> Result<()> {
        if bytes.is_empty() {
            return Ok(());
        }
        let sector = self.sector_bytes() as u64;
        let touched = Span::between(Lbn(bytes.start / sector), Lbn(bytes.end.div_ceil(sector)));
        zero_bytes(self, bytes, true, plan)?;
        // The power may have been cut as the last of those writes ended.
        self.interface.check_power()?;
        self.interface.note_discard(touched);
        Ok(())
    }

    /// The last flush. After a power cut the image stays as a kill would leave it.
    pub fn close(&mut self) -> Result<()> {
        if self.interface.has_lost_power() {
            return Ok(());
        }
        self.flush()()?;
        match &mut self.device {
            DeviceKind::Single(_) | DeviceKind::Disk(_) => Ok(()),
            DeviceKind::Enclosure(enclosure) => enclosure.close(),
            DeviceKind::Hybrid(hybrid) => hybrid.close(),
        }
    }
}

impl BlockDevice for BackingDevice {
    fn sector_bytes(&self) -> usize {
        self.device.sector_bytes()
    }

    fn sectors(&self) -> u64 {
        self.device.sectors()
    }

    fn read(&mut self, start: Lbn, data: &mut [u8], plan: &mut Plan) -> Result<Vec<Lbn>> {
        let interface = &mut self.interface;
        if !interface.is_muted {
            interface.counts.reads += 1;
            interface.reach(Moment::BeforeRead(interface.counts.reads), &mut self.device);
        }
        interface.admit(RequestKind::Read)?;
        if self.has_members() {
            plan.array_request.get_or_insert_default().read_bytes += data.len() as u64;
        }
        self.device.read(start, data, plan)
    }

    fn write(&mut self, start: Lbn, data: &[u8], plan: &mut Plan) -> Result<Vec<Lbn>> {
        self.store(start, data, false, plan)
    }

    fn write_second_copy(&mut self, start: Lbn, data: &[u8], plan: &mut Plan) -> Result<Vec<Lbn>> {
        self.store(start, data, true, plan)
    }

    fn flush(&mut self) -> Flush {
        self.interface.flush_hook.iter().for_each(|hook| hook());
        let nth = self.interface.counts.flushes + 1;
        self.interface
            .reach(Moment::BeforeFlush(nth), &mut self.device);
        let flush: Flush = match self.interface.admit(RequestKind::Flush) {
            Ok(()) => {
                self.interface.note_flush();
                self.sync_image()
            }
            Err(error) => Box::new(|| Err(error)),
        };
        self.interface.counts.flushes = nth;
        self.interface
            .reach(Moment::AfterFlush(nth), &mut self.device);
        flush
    }

    fn discard(&mut self, span: Span) -> Result<()> {
        self.interface.check_power()?;
        self.device.discard(span)?;
        self.interface.note_discard(span);
        Ok(())
    }

    fn mark_lost(&mut self, span: Span) -> Result<()> {
        self.interface.check_power()?;
        self.device.mark_lost(span)
    }

    fn set_feature(&mut self, feature: Feature, is_set: bool) -> Result<()> {
        self.interface.check_power()?;
        match (&mut self.device, &self.directory) {
            (DeviceKind::Single(device), _) => device.set_feature(feature, is_set),
            (_, Some(directory)) if directory.manifest.features.contains(&feature) == is_set => {
                Ok(())
            }
            _ => self.change_manifest(|manifest| {
                manifest.features.retain(|other| *other != feature);
                manifest.features.extend(is_set.then_some(feature));
            }),
        }
    }

    fn bad_sectors(&self) -> Vec<Span> {
        self.device.bad_sectors()
    }

    fn bad_sectors_version(&self) -> u64 {
        self.device.bad_sectors_version()
    }

    fn subregion(&self, lbn: Lbn) -> Option<Subregion> {
        self.device.subregion(lbn)
    }

    fn sectors_in_column(&self, lbn: Lbn) -> u64 {
        self.device.sectors_in_column(lbn)
    }

    fn sectors_per_row(&self) -> u64 {
        self.device.sectors_per_row()
    }

    fn fail_together(&self, a: Span, b: Span) -> bool {
        self.device.fail_together(a, b)
    }
}
