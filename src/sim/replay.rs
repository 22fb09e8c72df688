//! Whether a request log was recorded on a given device.

use std::sync::Arc;

use super::{
    machine::Machine,
    simulation::Simulation,
    workload::{Source, Workload},
};
use crate::{error::Result, trace::Trace};

/// A replay whose mean service time is this close to the log's own is a replay of that device.
const TOLERANCE: f64 = 1e-3;

/// The one of the settings of read-ahead under which `device` gives the log's service times, if any.
pub(crate) fn recorded_read_ahead(
    log: &Arc<Trace>,
    device: &Machine,
    settings: &[bool],
) -> Result<Option<bool>> {
    let Some(recorded_ms) = log.recorded_service_ms else {
        return Ok(None);
    };
    let replay =
        Simulation::new(Workload::new(Source::Trace(Arc::clone(log)))).machine(device.clone());
    let mut best = None;
    let mut least_ms = TOLERANCE * recorded_ms;
    for &read_ahead in settings {
        let off_ms =
            (replay.clone().read_ahead(read_ahead).run()?.service_ms.mean - recorded_ms).abs();
        if off_ms < least_ms {
            best = Some(read_ahead);
            least_ms = off_ms;
        }
    }
    Ok(best)
}
