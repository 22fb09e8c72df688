//! What a fault has done, before it is recorded.

use super::wear_event::WearEvent;
use crate::media::TipId;

#[derive(Default)]
pub(in crate::volume) struct Struck {
    pub description: String,
    pub tips: Vec<TipId>,
    pub events: Vec<WearEvent>,
    pub damaged_files: Vec<String>,
}

impl From<String> for Struck {
    fn from(description: String) -> Self {
        Self {
            description,
            ..Self::default()
        }
    }
}
