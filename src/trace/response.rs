//! Response times, counted alike for a simulated device and for the one that a trace was taken on.

use serde::{Deserialize, Serialize};

use crate::{
    model::Op,
    timing::{Distribution, Summary},
};

/// The times from arrival to completion.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Response {
    /// Their distribution.
    #[serde(flatten)]
    pub summary: Summary,
    /// Their variance over the square of their mean. Lower is fairer.
    pub cv2: f64,
}

#[derive(Default)]
pub(crate) struct ResponseStatistics {
    all: Distribution,
    /// The count and the sum in milliseconds, for reads and for writes.
    by_op: [(u64, f64); 2],
}

impl ResponseStatistics {
    pub fn record(&mut self, op: Op, response_ms: f64) {
        self.all.record(response_ms);
        let (count, sum_ms) = &mut self.by_op[op as usize];
        *count += 1;
        *sum_ms += response_ms;
    }

    pub fn requests(&self) -> u64 {
        self.all.count()
    }

    pub fn reads(&self) -> u64 {
        self.by_op[Op::Read as usize].0
    }

    pub fn summary(&self) -> Response {
        Response {
            summary: self.all.summary(),
            cv2: self.all.cv2(),
        }
    }

    /// None if no request had this operation.
    pub fn mean_ms(&self, op: Op) -> Option<f64> {
        let (count, sum_ms) = self.by_op[op as usize];
        (count > 0).then(|| sum_ms / count as f64)
    }
}
