//! How long an enclosure takes to rebuild a member, by the mount's own rebuild on a virtual clock.

use super::machine::null_device;
use crate::{
    array::{Enclosure, MAX_MEMBERS, Raid, RaidDevice, Sparing},
    error::Result,
    model::{Lbn, Parameters, Sled, Span},
    timing::{Plan, Stopwatch},
};

/// So many make the first seek count for little.
const LEAST_STRIPES: u64 = 40;

/// For each stripe that holds data, when the first member has failed.
fn rebuild_ms(shape: &Enclosure) -> Result<f64> {
    let sled = Sled::new(&Parameters::default())?;
    let count = shape.files()?;
    let mut device = RaidDevice::new(
        shape,
        *sled.geometry(),
        vec![null_device(&sled); count],
        None,
    )?;
    let (chunk, period) = device.chunk_and_period();
    let stripes = LEAST_STRIPES.next_multiple_of(period);
    for member in device.members.iter_mut().flatten() {
        member.written = Span::new(Lbn(0), stripes * chunk);
    }
    device.lose_member(0, &"the simulation says so");
    let mut stopwatch = Stopwatch::new(vec![sled.into(); count]);
    let mut took_ms = 0.0;
    loop {
        let mut plan = Plan::background();
        device.rebuild_step(&mut plan)?;
        if plan.is_empty() {
            return Ok(took_ms / stripes as f64);
        }
        took_ms += stopwatch.time_ms(plan);
    }
}

/// The time that a RAID-5 of `g2` devices takes with distributed sparing, over that with dedicated sparing. The
/// nearest enclosure that memsfs can build stands for any other.
pub(crate) fn distributed_rebuild_ratio(members: usize, spares: usize) -> Result<f64> {
    let shape = Enclosure::new(Raid::Five, members.clamp(3, MAX_MEMBERS))
        .spare_members(spares.clamp(1, MAX_MEMBERS));
    Ok(rebuild_ms(&shape.sparing(Sparing::Distributed))? / rebuild_ms(&shape)?)
}
