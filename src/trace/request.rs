//! What a trace or a workload is made of.

use crate::model::Op;

/// One request, in bytes so that it means the same on any sector size.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Request {
    /// Its arrival, or in a closed loop the pause before it.
    pub time_ms: f64,
    /// How long after its arrival it is let in, which only a replay knows.
    pub held_ms: f64,
    pub op: Op,
    pub offset: u64,
    pub bytes: u64,
}

impl Request {
    pub fn new(time_ms: f64, op: Op, offset: u64, bytes: u64) -> Self {
        Self {
            time_ms,
            held_ms: 0.0,
            op,
            offset,
            bytes,
        }
    }
}
