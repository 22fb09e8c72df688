//! What the user says about how to read a trace.

use super::formats::{TimeUnit, TraceFormat};

#[derive(Debug, Clone)]
pub(crate) struct TraceOptions {
    pub format: Option<TraceFormat>,
    pub time_unit: Option<TimeUnit>,
    pub device: Option<String>,
    pub log_sector_bytes: u64,
}

impl Default for TraceOptions {
    fn default() -> Self {
        Self {
            format: None,
            time_unit: None,
            device: None,
            log_sector_bytes: 512,
        }
    }
}
