//! Giving the space of unwritten sectors back to the host. Physical damage is not lost with it, because
//! its record is applied again to whatever is written there.

use std::ops::Range;

use super::image::Image;
use crate::model::Span;

/// Dropping the host's cached pages takes time, so one step covers no more discarded sectors than this.
const SECTORS_PER_STEP: u64 = 8192;

/// The unwritten sectors between them are mostly holes already, but need not be. So a step's length has a
/// limit too.
const MAX_STEP_SECTORS: u64 = 32 * SECTORS_PER_STEP;

impl Image {
    /// Makes the next steps cover every unwritten sector, not only those that were just discarded.
    pub fn shrink_everywhere(&mut self) {
        self.discarded.insert(0..self.layout.geometry.sectors());
    }

    /// How many sectors the steps have yet to cover.
    pub fn sectors_to_shrink(&self) -> u64 {
        self.discarded.iter().map(|run| run.end - run.start).sum()
    }

    /// Gives back the space of some discarded sectors, from runs of at least `min_bytes`. False if there
    /// was nothing to do.
    pub fn shrink_step(&mut self, min_bytes: u64) -> bool {
        let Some(step) = self.next_step(min_bytes / self.layout.geometry.sector_bytes) else {
            return false;
        };
        // A page at either end may be shared with sectors that were discarded earlier.
        let margin = self.mapping.page_bytes() / self.layout.fields.bytes as u64 + 1;
        let range = step.start.saturating_sub(margin)
            ..(step.end + margin).min(self.layout.geometry.sectors());
        let used = self.used_sectors(Span::of_range(&range));
        for gap in used.gaps(&range).filter(|gap| self.discarded.overlaps(gap)) {
            if !self.mapping.punch(self.bytes_of(Span::of_range(&gap))) {
                return false;
            }
        }
        self.discarded.remove(step);
        true
    }

    /// The first discarded run of at least `min_sectors`, joined with others that follow it with only
    /// unwritten sectors in between, because each hole costs the host a change of its metadata.
    fn next_step(&self, min_sectors: u64) -> Option<Range<u64>> {
        let is_short = |run: &&Range<u64>| run.end - run.start < min_sectors;
        let mut runs = self.discarded.iter().skip_while(is_short).peekable();
        let start = runs.peek()?.start;
        let mut step = start..start;
        let mut sectors_left = SECTORS_PER_STEP;
        for run in runs {
            if sectors_left == 0
                || is_short(&run)
                || run.start - start > MAX_STEP_SECTORS
                || !self
                    .states
                    .are_unwritten(Span::of_range(&(step.end..run.start)))
            {
                break;
            }
            step.end = run.end.min(run.start + sectors_left);
            sectors_left -= step.end - run.start;
        }
        Some(step)
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use rand::{RngExt, SeedableRng, seq::SliceRandom};
    use rangemap::RangeSet;

    use super::*;
    use crate::{media::states::State, model::Parameters};

    const SECTORS: u64 = 4000;

    /// A blank image whose first sectors have only ones under them.
    fn image(page_bytes: u64) -> Image {
        let directory = tempfile::tempdir().unwrap();
        let parameters = Parameters::default().set("travel_um", 8).unwrap();
        let (mut image, _) = Image::create(&directory.path().join("image"), &parameters).unwrap();
        image.mapping.set_page_bytes(page_bytes);
        let bytes = image.bytes_of(Span::of_range(&(0..SECTORS)));
        let ones = vec![1; (bytes.end - bytes.start) as usize];
        image.mapping.write(bytes.start, &ones).unwrap();
        image
    }

    #[test]
    fn a_page_of_any_size_is_punched_out_exactly_if_no_sector_in_it_is_used() {
        let sizes = [4 << 10, 16 << 10, 64 << 10].into_iter();
        for page in sizes.filter(|&bytes| bytes >= crate::syscalls::page_bytes() as u64) {
            let mut random = rand_pcg::Pcg64Mcg::seed_from_u64(page);
            let mut image = image(page);
            let all = Span::of_range(&(0..SECTORS));
            image.set_state(all, State::Written).unwrap();
            let mut blocks = Vec::from_iter(all.cut_at(8));
            blocks.shuffle(&mut random);
            for (nth, &block) in blocks.iter().enumerate().skip(10) {
                let state = if nth < 20 {
                    State::Lost
                } else {
                    State::Unwritten
                };
                image.set_state(block, state).unwrap();
                while random.random_bool(0.1) && image.shrink_step(0) {}
            }
            while image.shrink_step(0) {}

            let used = blocks[..20].iter().map(|&block| image.bytes_of(block));
            let used = RangeSet::from_iter(used);
            for start in image.bytes_of(all).step_by(page as usize) {
                let mut bytes = vec![0; page as usize];
                image
                    .mapping
                    .file()
                    .read_exact_at(&mut bytes, start)
                    .unwrap();
                bytes.truncate((image.bytes_of(all).end - start) as usize);
                let expected = u8::from(used.overlaps(&(start..start + page)));
                assert!(
                    bytes.iter().all(|&byte| byte == expected),
                    "{start} with pages of {page}"
                );
            }
        }
    }
}
