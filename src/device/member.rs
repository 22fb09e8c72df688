//! What a device needs to be part of an enclosure or a hybrid.

use super::{BlockDevice, Controller};
use crate::{Result, media::State, model::Span};

pub(crate) trait Member: BlockDevice {
    /// A counter that the box raises as it writes, so that it can tell a stale copy.
    fn stamp(&self) -> Result<u64>;

    fn set_stamp(&mut self, stamp: u64) -> Result<()>;

    /// The sectors of `span` that are known to be written, or lost.
    fn runs(&self, _span: Span, _state: State) -> Vec<Span> {
        Vec::new()
    }

    /// Fails now if a write would fail for want of room on the host.
    fn reserve(&mut self, _span: Span) -> Result<()> {
        Ok(())
    }
}

impl Member for Controller {
    fn stamp(&self) -> Result<u64> {
        self.image.stamp()
    }

    fn set_stamp(&mut self, stamp: u64) -> Result<()> {
        self.image.set_stamp(stamp)
    }

    fn runs(&self, span: Span, state: State) -> Vec<Span> {
        self.image.runs(span, state)
    }

    fn reserve(&mut self, span: Span) -> Result<()> {
        self.image.reserve(span)
    }
}
