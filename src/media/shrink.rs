//! Giving the space of unwritten sectors back to the host. Physical damage is not lost with it, because
//! its record is applied again to whatever is written there.

use std::ops::Range;

use rangemap::RangeSet;

use super::{image::Image, layout::PAGE_BYTES, states::State};
use crate::model::{Lbn, Span};

/// Dropping the host's cached pages takes time, so one step covers no more discarded sectors than this.
const SECTORS_PER_STEP: u64 = 8192;

/// The unwritten sectors between them are mostly holes already, but need not be. So a step's length has a
/// limit too.
const MAX_STEP_SECTORS: u64 = 32 * SECTORS_PER_STEP;

fn span_of(sectors: &Range<u64>) -> Span {
    Span::between(Lbn(sectors.start), Lbn(sectors.end))
}

impl Image {
    /// Makes the next steps cover every unwritten sector, not only those that were just discarded.
    pub fn shrink_everywhere(&mut self) {
        self.discarded.insert(0..self.layout.geometry.sectors());
    }

    /// How many sectors the steps have yet to cover.
    pub fn sectors_to_shrink(&self) -> u64 {
        self.discarded.iter().map(|run| run.end - run.start).sum()
    }

    /// Gives back the space of some discarded sectors, from a run of at least `min_bytes` on. False if
    /// there was nothing to do.
    pub fn shrink_step(&mut self, min_bytes: u64) -> bool {
        let Some(step) = self.next_step(min_bytes / self.layout.geometry.sector_bytes) else {
            return false;
        };
        // A page at either end may be shared with sectors that were discarded earlier.
        let margin = PAGE_BYTES / self.layout.fields.bytes as u64 + 1;
        let range = step.start.saturating_sub(margin)
            ..(step.end + margin).min(self.layout.geometry.sectors());
        let used = [State::Written, State::Lost].map(|state| self.runs(span_of(&range), state));
        let used = RangeSet::from_iter(used.iter().flatten().map(|run| run.start.0..run.end().0));
        for gap in used.gaps(&range).filter(|gap| self.discarded.overlaps(gap)) {
            if !self.mapping.punch(self.bytes_of(span_of(&gap))) {
                return false;
            }
        }
        self.discarded.remove(step);
        true
    }

    /// The first discarded run of at least `min_sectors`, joined with those that follow it with only
    /// unwritten sectors in between. The host takes about as long for a short hole as for a long one.
    fn next_step(&self, min_sectors: u64) -> Option<Range<u64>> {
        let is_short = |run: &&Range<u64>| run.end - run.start < min_sectors;
        let mut runs = self.discarded.iter().skip_while(is_short).peekable();
        let start = runs.peek()?.start;
        let mut step = start..start;
        let mut sectors_left = SECTORS_PER_STEP;
        for run in runs {
            if sectors_left == 0
                || run.start - start > MAX_STEP_SECTORS
                || !self.states.are_unwritten(span_of(&(step.end..run.start)))
            {
                break;
            }
            step.end = run.end.min(run.start + sectors_left);
            sectors_left -= step.end - run.start;
        }
        Some(step)
    }
}
