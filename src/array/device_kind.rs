//! One image, an enclosure, a hybrid or a disk, as one block device.

use super::{enclosure::RaidDevice, hybrid::HybridDevice, plain_disk::PlainDisk};
use crate::{
    device::{BlockDevice, Controller, DiskImage},
    error::Result,
    host_interface::Overwritten,
    media::Flush,
    model::{Lbn, Span, Subregion},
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
    Disk(PlainDisk),
}

macro_rules! on_device {
    ($device:expr, $name:ident => $call:expr) => {
        match $device {
            DeviceKind::Single($name) => $call,
            DeviceKind::Enclosure($name) => $call,
            DeviceKind::Hybrid($name) => $call,
            DeviceKind::Disk(PlainDisk { disk: $name, .. }) => $call,
        }
    };
}

impl DeviceKind {
    /// The MEMS devices by their member's index, None where one is dead.
    pub fn controllers(&mut self) -> Vec<Option<&mut Controller>> {
        match self {
            Self::Single(device) => vec![Some(device)],
            Self::Enclosure(enclosure) => {
                enclosure.members.iter_mut().map(Option::as_mut).collect()
            }
            Self::Hybrid(hybrid) => vec![hybrid.tiers.mems.as_mut()],
            Self::Disk(_) => Vec::new(),
        }
    }

    /// Says whether read noise was muted before.
    pub fn mute_noise(&mut self, is_muted: bool) -> bool {
        let sleds = self.controllers().into_iter().flatten();
        sleds.fold(false, |was_muted, sled| {
            sled.mute_noise(is_muted) | was_muted
        })
    }

    /// Reads what a write is about to replace. That takes no time, meets no noise and fills no cache.
    pub fn peek(&mut self, span: Span, is_second_copy: bool) -> Result<Overwritten> {
        let mut data = vec![0; span.sectors as usize * self.sector_bytes()];
        let plan = &mut Plan::default();
        let was_muted = self.mute_noise(true);
        let unreadable = match self {
            Self::Hybrid(hybrid) => hybrid.peek(span, &mut data),
            _ => self.read(span.start, &mut data, plan),
        };
        self.mute_noise(was_muted);
        Ok(Overwritten {
            span,
            data,
            unreadable: unreadable?,
            is_second_copy,
        })
    }
}

impl BlockDevice for DeviceKind {
    fn sector_bytes(&self) -> usize {
        on_device!(self, device => device.sector_bytes())
    }

    fn sectors(&self) -> u64 {
        on_device!(self, device => device.sectors())
    }

    fn read(&mut self, start: Lbn, data: &mut [u8], plan: &mut Plan) -> Result<Vec<Lbn>> {
        on_device!(self, device => device.read(start, data, plan))
    }

    fn write(&mut self, start: Lbn, data: &[u8], plan: &mut Plan) -> Result<Vec<Lbn>> {
        on_device!(self, device => device.write(start, data, plan))
    }

    fn write_second_copy(&mut self, start: Lbn, data: &[u8], plan: &mut Plan) -> Result<Vec<Lbn>> {
        on_device!(self, device => device.write_second_copy(start, data, plan))
    }

    fn flush(&mut self) -> Flush {
        on_device!(self, device => device.flush())
    }

    fn discard(&mut self, span: Span) -> Result<()> {
        on_device!(self, device => device.discard(span))
    }

    fn mark_lost(&mut self, span: Span) -> Result<()> {
        on_device!(self, device => device.mark_lost(span))
    }

    fn bad_sectors(&self) -> Vec<Span> {
        on_device!(self, device => device.bad_sectors())
    }

    fn bad_sectors_version(&self) -> u64 {
        on_device!(self, device => device.bad_sectors_version())
    }

    fn subregion(&self, lbn: Lbn) -> Option<Subregion> {
        on_device!(self, device => device.subregion(lbn))
    }

    fn sectors_in_column(&self, lbn: Lbn) -> u64 {
        on_device!(self, device => device.sectors_in_column(lbn))
    }

    fn sectors_per_row(&self) -> u64 {
        on_device!(self, device => device.sectors_per_row())
    }

    fn fail_together(&self, a: Span, b: Span) -> bool {
        on_device!(self, device => device.fail_together(a, b))
    }
}
