//! The health, the errors and the members of a backing device of any kind.

use super::{
    backing_device::BackingDevice,
    device_kind::DeviceKind,
    directory::ArrayConfig,
    files::{DISK_FILE, MEMS_FILE, member_file},
    hybrid::DISK,
    member_status::{MemberState, MemberStatus, ReplacementDue},
};
use crate::{
    device::{BlockDevice, Controller, Errors, Health, Member, Tips},
    error::{Error, Result},
    media::State,
    model::Span,
};

impl BackingDevice {
    /// Fails if too little is left of it to be used.
    pub fn check_usable(&self) -> Result<()> {
        if let DeviceKind::Enclosure(enclosure) = &self.device {
            enclosure.check_redundancy()
        } else {
            Ok(())
        }
    }

    /// Why it cannot be changed without the user's consent, if so.
    pub fn consent_needed(&self) -> Option<Error> {
        match &self.device {
            DeviceKind::Enclosure(enclosure) => enclosure.consent_needed(),
            _ => None,
        }
    }

    /// Why it can no longer be used, if so.
    pub fn failure(&mut self) -> Option<Error> {
        let own = match &self.device {
            DeviceKind::Single(device) => device.failure(),
            DeviceKind::Enclosure(_) => self.check_usable().err(),
            DeviceKind::Hybrid(hybrid) => hybrid.disk_failure(),
            DeviceKind::Disk(plain) => plain.disk.generation().err(),
        };
        own.or_else(|| self.with_nvram(|nvram| nvram.failure()).flatten())
    }

    pub fn warnings(&mut self) -> Vec<String> {
        let failure = self.failure().map(|error| error.for_command().to_owned());
        self.directory
            .iter()
            .flat_map(|directory| directory.warnings.clone())
            .chain(failure)
            .collect()
    }

    /// The sectors that are known to be beyond all repair, in order.
    pub fn lost_runs(&self) -> Vec<Span> {
        match &self.device {
            DeviceKind::Single(device) => device.runs(device.everything(), State::Lost),
            DeviceKind::Enclosure(enclosure) => enclosure.lost_runs(),
            DeviceKind::Hybrid(hybrid) => hybrid.lost_runs(),
            DeviceKind::Disk(_) => Vec::new(),
        }
    }

    pub fn corrected_sectors(&mut self) -> u64 {
        let restored = if let DeviceKind::Enclosure(enclosure) = &self.device {
            enclosure.restored_sectors()
        } else {
            0
        };
        self.live_controllers().fold(restored, |sum, sled| {
            sum.saturating_add(sled.errors().corrected_sectors)
        })
    }

    pub fn errors(&mut self) -> Errors {
        Errors {
            corrected_sectors: self.corrected_sectors(),
            lost_sectors: self.lost_runs().iter().map(|run| run.sectors).sum(),
            rereads: self
                .live_controllers()
                .fold(0, |sum, sled| sled.errors().rereads.saturating_add(sum)),
            seek_errors: 0,
        }
    }

    /// Those of all sleds together.
    pub fn tips(&mut self) -> Tips {
        let each: Vec<Tips> = self.live_controllers().map(|sled| sled.tips()).collect();
        let sum = |count: fn(&Tips) -> u32| each.iter().map(count).sum();
        Tips {
            failed: each.iter().flat_map(|tips| tips.failed.clone()).collect(),
            spares_free: sum(|tips| tips.spares_free),
            rebuild_pending: sum(|tips| tips.rebuild_pending),
            rebuild_progress: each
                .iter()
                .map(|tips| tips.rebuild_progress)
                .fold(1.0, f64::min),
            unreplaced: sum(|tips| tips.unreplaced),
            remapped_subsectors: each.iter().map(|tips| tips.remapped_subsectors).sum(),
            converted_groups: each.iter().map(|tips| tips.converted_groups).sum(),
        }
    }

    pub fn replacement_due(&self) -> Option<ReplacementDue> {
        let (DeviceKind::Enclosure(enclosure), Some(ArrayConfig::Enclosure(shape))) =
            (&self.device, self.array_config())
        else {
            return None;
        };
        match enclosure.spares() {
            ..0 => Some(ReplacementDue::Mandatory),
            0 if shape.spare_members > 0 || enclosure.members.len() > shape.members => {
                Some(ReplacementDue::Preventive)
            }
            _ => None,
        }
    }

    /// What would be red in a single image is amber in a member, which the array still covers.
    pub fn health(&mut self) -> Health {
        let worst = self.live_controllers().map(|sled| sled.health()).max();
        match (&self.device, self.replacement_due()) {
            (DeviceKind::Single(_), _) => return worst.unwrap_or(Health::Red),
            (DeviceKind::Disk(_), _) => {
                return self.failure().map_or(Health::Green, |_| Health::Red);
            }
            (_, Some(ReplacementDue::Mandatory)) => return Health::Red,
            _ => {}
        }
        let has_trouble = |sled: &mut Controller| sled.needs_rebuild() || sled.is_reduced();
        if worst.is_none() || self.failure().is_some() || !self.lost_runs().is_empty() {
            Health::Red
        } else if self.needs_rebuild()
            || self.replacement_due().is_some()
            || self.live_controllers().any(has_trouble)
        {
            Health::Amber
        } else {
            // A hybrid does not care what its MEMS device has lost of slots that are free.
            worst
                .filter(|_| self.hybrid().is_none())
                .map_or(Health::Green, |worst| worst.min(Health::Amber))
        }
    }

    pub fn members(&mut self) -> Option<Vec<MemberStatus>> {
        let tips: Vec<Option<Tips>> = self
            .device
            .controllers()
            .into_iter()
            .map(|sled| sled.map(|sled| sled.tips()))
            .collect();
        let names = &self
            .directory
            .as_ref()
            .filter(|_| self.has_members())?
            .names;
        let member = |(index, tips): (usize, Option<Tips>)| {
            let (file, state) = match &self.device {
                DeviceKind::Enclosure(enclosure) => (member_file(index), enclosure.state_of(index)),
                _ => (
                    MEMS_FILE.to_owned(),
                    if tips.is_some() {
                        MemberState::Active
                    } else {
                        MemberState::Failed
                    },
                ),
            };
            MemberStatus {
                index,
                file: names.get(&index).cloned().unwrap_or(file),
                state,
                tips,
            }
        };
        let disk = match &self.device {
            DeviceKind::Hybrid(hybrid) => Some(MemberStatus {
                index: DISK,
                file: DISK_FILE.to_owned(),
                state: hybrid
                    .disk_failure()
                    .map_or(MemberState::Active, |_| MemberState::Failed),
                tips: None,
            }),
            _ => None,
        };
        Some(
            tips.into_iter()
                .enumerate()
                .map(member)
                .chain(disk)
                .collect(),
        )
    }
}
