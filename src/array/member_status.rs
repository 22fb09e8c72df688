//! What an array reports about its members.

use serde::{Deserialize, Serialize};

use crate::{device::Tips, text::named};

/// What a member of an enclosure or a hybrid is doing.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum MemberState {
    /// It holds data.
    Active,
    /// It waits to take over.
    Spare,
    /// It is taking over.
    Rebuilding,
    /// It is dead, or its file is missing, damaged or stale.
    Failed,
}

named!(MemberState, "member state", { Active => "active", Spare => "spare", Rebuilding => "rebuilding", Failed => "failed" });

/// One member of an enclosure or a hybrid.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MemberStatus {
    /// Its number, as `--member` takes it.
    pub index: usize,
    /// The name of its file in the directory.
    pub file: String,
    /// What it is doing.
    pub state: MemberState,
    /// A disk and a failed member have none.
    pub tips: Option<Tips>,
}

/// Which replacement of members an enclosure is due for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ReplacementDue {
    /// The spares are used up, and the redundancy is still whole.
    Preventive,
    /// The redundancy is reduced, and there is no spare to restore it.
    Mandatory,
}

named!(ReplacementDue, "replacement", { Preventive => "preventive", Mandatory => "mandatory" });
