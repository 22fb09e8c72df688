//! What a device needs to be part of an enclosure or a hybrid.

use super::{block_device::BlockDevice, controller::Controller};
use crate::{
    error::Result,
    media::State,
    model::{Lbn, Span},
    timing::Plan,
};

/// Each open raises the generation number by a random amount, so that two copies of an array that are used
/// separately soon differ.
pub(crate) fn first_generation_after(last: u64) -> u64 {
    last.min(1 << 62) + (1 << 10) + rand::random_range(0..1 << 38)
}

pub(crate) trait Member: BlockDevice {
    /// The array raises this number as it writes, so that it can tell the member from an old copy.
    fn generation(&self) -> Result<u64>;

    fn set_generation(&mut self, generation: u64) -> Result<()>;

    /// Durably keeps what the array needs if it loses its controller's file.
    fn set_backup(&mut self, _backup: &serde_json::Value) -> Result<()> {
        Ok(())
    }

    /// The sectors of `span` that are known to be written, or lost.
    fn runs(&self, _span: Span, _state: State) -> Vec<Span> {
        Vec::new()
    }

    /// Fails now if a write would fail for want of room on the host.
    fn reserve(&mut self, _span: Span) -> Result<()> {
        Ok(())
    }

    /// Writes sectors that have been reserved, and does not fail for want of room.
    fn write_reserved(&mut self, start: Lbn, data: &[u8], plan: &mut Plan) -> Result<Vec<Lbn>> {
        self.write(start, data, plan)
    }
}

impl Member for Controller {
    fn generation(&self) -> Result<u64> {
        self.image.generation()
    }

    fn set_generation(&mut self, generation: u64) -> Result<()> {
        self.image.set_generation(generation)
    }

    fn set_backup(&mut self, backup: &serde_json::Value) -> Result<()> {
        let mut label = self.header().label.clone();
        if let Some(serde_json::Value::Object(member)) = label.get_mut("member") {
            member.insert("backup".to_owned(), backup.clone());
        }
        self.set_label(label).and_then(|()| self.flush()())
    }

    fn runs(&self, span: Span, state: State) -> Vec<Span> {
        self.image.runs(span, state)
    }

    fn reserve(&mut self, span: Span) -> Result<()> {
        self.image.reserve(span)
    }

    fn write_reserved(&mut self, start: Lbn, data: &[u8], plan: &mut Plan) -> Result<Vec<Lbn>> {
        self.store_and_verify(start, data, plan)
    }
}

/// Changes when the host goes down, and with it all that had not been flushed.
pub(crate) fn boot_id() -> String {
    let id = std::fs::read_to_string("/proc/sys/kernel/random/boot_id");
    id.unwrap_or_default().trim().to_owned()
}
