//! An enclosure that has lost members, and its rebuild beside the workload.

use super::simulated_device::{Kind, SimulatedDevice};
use crate::{
    array::RaidDevice,
    device::{BlockDevice, NullDevice},
    error::{Error, Result},
    timing::{AccessCause, Plan},
};

#[derive(Debug, Clone)]
pub(crate) struct MemberFailure {
    pub members: Vec<usize>,
    pub rebuilds: bool,
    /// Whether the workload goes on for just as long as the rebuild.
    pub load_ends_with_rebuild: bool,
}

fn enclosure(device: &mut SimulatedDevice) -> Result<&mut RaidDevice<NullDevice>> {
    match &mut device.kind {
        Kind::Enclosure(enclosure) => Ok(enclosure),
        _ => Err(Error::invalid(
            "only an enclosure has members to fail; add --raid",
        )),
    }
}

impl MemberFailure {
    /// The enclosure is full, so a rebuild has to restore every stripe.
    pub(super) fn strike(&self, device: &mut SimulatedDevice) -> Result<()> {
        let enclosure = enclosure(device)?;
        for member in enclosure.members.iter_mut().flatten() {
            member.written = member.everything();
        }
        let last = enclosure.members.len() - 1;
        for &member in &self.members {
            if member > last {
                return Err(Error::invalid(format!(
                    "--failed-member {member} is out of range; choose from 0 to {last}"
                )));
            }
            enclosure.lose_member(member, &"the simulation says so");
        }
        if enclosure.check_redundancy().is_err() {
            return Err(Error::invalid(
                "this RAID level does not survive so many failed members; name fewer in --failed-member",
            ));
        }
        if self.rebuilds && !enclosure.needs_rebuild() {
            return Err(Error::invalid(
                "there is nothing to rebuild, or no spare to rebuild onto; fail a member that is in use, and give --spare-members",
            ));
        }
        Ok(())
    }
}

pub(super) fn rebuild_progress(device: &SimulatedDevice) -> f64 {
    match &device.kind {
        Kind::Enclosure(enclosure) => enclosure.rebuild_progress().unwrap_or(1.0),
        _ => 1.0,
    }
}

/// A rebuild under way, one step at a time as on a mount.
#[derive(Debug, Clone, Copy)]
pub(super) struct Rebuild {
    start_ms: f64,
    /// When the last step ends, once that is known.
    pub step_done_ms: Option<f64>,
    pub took_ms: Option<f64>,
}

impl Rebuild {
    pub fn starting_at(start_ms: f64) -> Self {
        Self {
            start_ms,
            step_done_ms: Some(start_ms),
            took_ms: None,
        }
    }

    /// The next step and its start, if the last one has ended by `now_ms` and there is more to do.
    pub fn next_step(
        &mut self,
        device: &mut SimulatedDevice,
        now_ms: f64,
    ) -> Result<Option<(f64, Plan)>> {
        let Some(at_ms) = self.step_done_ms.take_if(|done_ms| *done_ms <= now_ms) else {
            return Ok(None);
        };
        let enclosure = enclosure(device)?;
        let mut plan = Plan::background().caused_by(AccessCause::Rebuild);
        while plan.is_empty() && enclosure.needs_rebuild() {
            enclosure.rebuild_step(&mut plan)?;
        }
        self.took_ms = plan.is_empty().then_some(at_ms - self.start_ms);
        Ok((!plan.is_empty()).then_some((at_ms, plan)))
    }
}
