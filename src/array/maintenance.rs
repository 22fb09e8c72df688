//! Maintenance of a backing device of any kind: rebuilds, scrubs, and members that come and go.

use std::collections::BTreeSet;

use super::{backing_device::BackingDevice, device_kind::DeviceKind, hybrid::DISK};
use crate::{
    device::{BlockDevice, Controller, Member},
    error::{Error, Result},
    media::State,
    model::{Lbn, Span},
    timing::Plan,
};

impl BackingDevice {
    /// Does something with each live sled, side by side.
    fn on_each_controller(
        &mut self,
        plan: &mut Plan,
        mut work: impl FnMut(&mut Controller, &mut Plan) -> Result<()>,
    ) -> Result<()> {
        if let DeviceKind::Enclosure(enclosure) = &mut self.device {
            return (0..enclosure.members.len())
                .try_for_each(|member| enclosure.on_member(member, plan, &mut work).map(drop));
        }
        self.live_controllers()
            .try_for_each(|sled| work(sled, plan))
    }

    /// Rewrites the damaged copies of the images' own records, and counts them.
    pub fn repair_records(&mut self) -> Result<u64> {
        let of_sleds = self
            .live_controllers()
            .map(Controller::repair_records)
            .sum::<Result<u64>>()?;
        Ok(of_sleds
            + self
                .with_nvram(|nvram| nvram.repair())
                .transpose()?
                .unwrap_or(0))
    }

    /// Discards what a hybrid's MEMS device has given up for other data.
    pub fn discard_unused_slots(&mut self) -> Result<()> {
        self.hybrid()
            .map_or(Ok(()), |hybrid| hybrid.tiers.discard_unused_slots())
    }

    /// Makes the next steps of shrinking cover all that is unused, not only what was just discarded.
    pub fn shrink_everywhere(&mut self) -> Result<()> {
        self.discard_unused_slots()?;
        self.live_controllers()
            .for_each(Controller::shrink_everywhere);
        Ok(())
    }

    /// Gives the host back the space of some discarded sectors. False if there was nothing to do.
    pub fn shrink_step(&mut self, min_bytes: u64) -> bool {
        if let Some(Err(error)) = self.hybrid().map(|hybrid| hybrid.tiers.pass_on_discards()) {
            log::warn!("cannot discard on the MEMS device: {error}");
        }
        self.live_controllers()
            .any(|controller| controller.shrink_step(min_bytes))
    }

    pub fn needs_rebuild(&self) -> bool {
        match &self.device {
            DeviceKind::Single(device) => device.needs_rebuild(),
            DeviceKind::Disk(_) => false,
            DeviceKind::Enclosure(enclosure) => {
                enclosure.needs_rebuild()
                    || enclosure
                        .members
                        .iter()
                        .flatten()
                        .any(Controller::needs_rebuild)
            }
            DeviceKind::Hybrid(hybrid) => hybrid
                .tiers
                .mems
                .as_ref()
                .is_some_and(Controller::needs_rebuild),
        }
    }

    /// A member comes before tips, because its columns have no redundancy left.
    pub fn rebuild_step(&mut self, plan: &mut Plan) -> Result<()> {
        match &mut self.device {
            DeviceKind::Enclosure(enclosure) if enclosure.needs_rebuild() => {
                enclosure.rebuild_step(plan)
            }
            _ => self.on_each_controller(plan, Controller::rebuild_step),
        }
    }

    /// The share of the present rebuild that is done.
    pub fn rebuild_progress(&mut self) -> f64 {
        let of_members = if let DeviceKind::Enclosure(enclosure) = &self.device {
            enclosure.rebuild_progress()
        } else {
            None
        };
        of_members.unwrap_or_else(|| self.tips().rebuild_progress)
    }

    /// The tracks on which any sled has something written, counted across the cylinders.
    pub fn written_tracks(&mut self) -> BTreeSet<u64> {
        let of_sled = |sled: &mut Controller| {
            let per_track = sled.layout().geometry.sectors_per_track();
            let runs = sled.runs(sled.everything(), State::Written).into_iter();
            runs.flat_map(move |run| run.start.0 / per_track..run.end().0.div_ceil(per_track))
        };
        self.live_controllers().flat_map(of_sled).collect()
    }

    pub fn scrub_track(&mut self, track: u64, plan: &mut Plan) -> Result<()> {
        self.on_each_controller(plan, |sled, plan| {
            let sectors = sled.layout().geometry.sectors_per_track();
            sled.scrub_part(Span::new(Lbn(track * sectors), sectors), plan)
        })
    }

    /// The places where a member has lost sectors that the array may be able to give back.
    pub fn places_to_restore(&self) -> BTreeSet<u64> {
        match &self.device {
            DeviceKind::Single(_) | DeviceKind::Disk(_) => BTreeSet::new(),
            DeviceKind::Enclosure(enclosure) => enclosure.damaged_stripes(),
            DeviceKind::Hybrid(_) => [0].into(),
        }
    }

    pub fn restore_lost(&mut self, place: u64, plan: &mut Plan) -> Result<()> {
        match &mut self.device {
            DeviceKind::Single(_) | DeviceKind::Disk(_) => Ok(()),
            DeviceKind::Enclosure(enclosure) => enclosure.restore_lost(place, plan),
            DeviceKind::Hybrid(hybrid) => hybrid.restore_lost(plan),
        }
    }

    /// Gives up on members whose files were deleted, truncated or replaced.
    pub fn notice_dead_members(&mut self) {
        let failure_of = |sled: &Controller| {
            sled.failure().or_else(|| {
                sled.is_deleted()
                    .then(|| Error::failed("its file was deleted"))
            })
        };
        match &mut self.device {
            DeviceKind::Single(_) | DeviceKind::Disk(_) => {}
            DeviceKind::Enclosure(enclosure) => {
                for index in 0..enclosure.members.len() {
                    let _ = enclosure.on_member(index, &mut Plan::default(), |sled, _| {
                        failure_of(sled).map_or(Ok(()), Err)
                    });
                }
            }
            DeviceKind::Hybrid(hybrid) => {
                if let Some(cause) = hybrid.tiers.mems.as_ref().and_then(failure_of) {
                    // A deleted file can still be read, for the last time.
                    let mut next = Some(Lbn(0));
                    while let Some(from) = next {
                        next = hybrid
                            .write_back_step(from, &mut Plan::default())
                            .ok()
                            .flatten();
                    }
                    hybrid.tiers.lose_mems(&cause);
                }
            }
        }
    }

    /// Fails unless the member can be destroyed.
    pub fn member_to_kill(&mut self, member: Option<usize>) -> Result<&mut Controller> {
        match self.device {
            DeviceKind::Single(_) | DeviceKind::Disk(_) => Err(Error::invalid(
                "a single image has no members; this fault is for enclosures and hybrids",
            )),
            DeviceKind::Hybrid(_) if member == Some(DISK) => Err(Error::invalid_option(
                "a hybrid cannot outlive its disk; choose --member 0, its MEMS device",
            )),
            _ => self.controller(member),
        }
    }

    /// Destroys a member: its file is emptied.
    pub fn kill_member(&mut self, member: Option<usize>) -> Result<usize> {
        let cause = Error::failed("the fault was injected");
        let index = member.unwrap_or(0);
        self.member_to_kill(member)?.destroy()?;
        match &mut self.device {
            DeviceKind::Single(_) | DeviceKind::Disk(_) => {}
            DeviceKind::Enclosure(enclosure) => enclosure.lose_member(index, &cause),
            DeviceKind::Hybrid(hybrid) => hybrid.tiers.lose_mems(&cause),
        }
        Ok(index)
    }

    pub fn restock(&mut self, count: usize) -> Result<()> {
        let (DeviceKind::Enclosure(enclosure), Some(directory)) =
            (&mut self.device, &mut self.directory)
        else {
            return Err(Error::invalid(
                "only an enclosure has spare members; make one with mkfs-memsfs --raid",
            )
            .in_library("mkfs-memsfs --raid", "Format::enclosure"));
        };
        enclosure.check_room_for(count)?;
        for index in (enclosure.members.len()..).take(count) {
            enclosure.add_spare(directory.add_member(index)?)?;
        }
        Ok(())
    }
}
