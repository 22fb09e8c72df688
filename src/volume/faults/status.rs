//! What a status says of a mount's faults.

use serde::{Deserialize, Serialize};

use crate::text::named;

/// How far a fault has got.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum FaultState {
    /// It waits for its time, or for its request.
    Pending,
    /// It is going on, as a stall or wear does.
    Active,
    /// It has struck.
    Struck,
    /// Its time came, but it could not strike.
    Failed,
}

named!(FaultState, "state of a fault", { Pending => "pending", Active => "active", Struck => "struck", Failed => "failed" });

/// One fault of a mount.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FaultStatus {
    /// How far it has got.
    pub state: FaultState,
    /// What it waits for, what it does, or what it did.
    pub description: String,
    /// How long after the mount it struck, or failed to.
    pub at_ms: Option<f64>,
    /// The seed of its random choices. An active fault has it in the entry of its strike.
    pub seed: Option<u64>,
}
