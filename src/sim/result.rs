//! What a simulation reports.

use serde::{Deserialize, Serialize};

use super::layout_mix::MixLayout;
use crate::{
    array::Traffic,
    model::{DeviceVariant, DiskParameters, Energy},
    timing::{Scheduler, Summary},
    trace::Response,
};

/// The result of a simulation.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
#[must_use]
pub struct Run {
    /// None for a request log that was replayed in its recorded order, and for a custom scheduler.
    pub scheduler: Option<Scheduler>,
    /// The rate of a synthetic workload that has one.
    pub rate_per_s: Option<f64>,
    /// The layout of the layout mix.
    pub layout: Option<MixLayout>,
    /// All requests.
    pub requests: u64,
    /// Those that were reads.
    pub reads: u64,
    /// The bytes that they asked for.
    pub bytes: u64,
    /// The requests that lay beyond the device, and were folded onto it.
    pub folded: u64,
    /// From the first arrival to the last completion.
    pub duration_ms: f64,
    /// Whether requests came faster than they were served. The response times then depend on the
    /// length of the run.
    pub saturated: bool,
    /// The first seek of each access.
    pub seek_ms: Summary,
    /// From the start of each access to its end.
    pub service_ms: Summary,
    /// From the arrival of each request to its end.
    pub response_ms: Response,
    /// The mean response of the reads alone.
    pub read_response_ms: Option<f64>,
    /// The mean response of the writes alone.
    pub write_response_ms: Option<f64>,
    /// What the sleds spent. A disk's power is not modeled.
    pub energy_mj: Energy,
    /// Of a hybrid.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub traffic: Option<Traffic>,
    /// How long the rebuild of an enclosure took, from the first request on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rebuild_ms: Option<f64>,
}

/// A run of a sweep.
#[derive(Debug, Clone, Serialize)]
pub(crate) struct RunOnDevice {
    #[serde(flatten)]
    pub device: DeviceVariant,
    /// Of a hybrid.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub disk: Option<DiskParameters>,
    #[serde(flatten)]
    pub run: Run,
}
