//! Giving the space of unwritten sectors back to the host. Physical damage is not lost with it, because
//! its record is applied again to whatever is written there.

use rangemap::RangeSet;

use super::{image::Image, layout::PAGE_BYTES, states::State};
use crate::model::{Lbn, Span};

/// Dropping the host's cached pages takes time, so one step covers no more sectors than this.
const SECTORS_PER_STEP: u64 = 8192;

impl Image {
    /// Makes the next steps cover every unwritten sector, not only those that were just discarded.
    pub fn shrink_everywhere(&mut self) {
        self.discarded.insert(0..self.layout.geometry.sectors());
    }

    /// Gives back the space of some discarded sectors, from runs of at least `min_bytes`. False if there
    /// was nothing to do.
    pub fn shrink_step(&mut self, min_bytes: u64) -> bool {
        let min_sectors = min_bytes / self.layout.geometry.sector_bytes;
        let mut runs = self.discarded.iter();
        let Some(first) = runs.find(|run| run.end - run.start >= min_sectors) else {
            return false;
        };
        let step = first.start..first.end.min(first.start + SECTORS_PER_STEP);
        // A page at either end may be shared with sectors that were discarded earlier.
        let margin = PAGE_BYTES / self.layout.fields.bytes as u64 + 1;
        let range = step.start.saturating_sub(margin)
            ..(step.end + margin).min(self.layout.geometry.sectors());
        let span = Span::between(Lbn(range.start), Lbn(range.end));
        let used = [State::Written, State::Lost].map(|state| self.runs(span, state));
        let used = RangeSet::from_iter(used.iter().flatten().map(|run| run.start.0..run.end().0));
        for gap in used.gaps(&range) {
            let bytes = self.bytes_of(Span::between(Lbn(gap.start), Lbn(gap.end)));
            if !self.mapping.punch(bytes) {
                return false;
            }
        }
        self.discarded.remove(step);
        true
    }
}
