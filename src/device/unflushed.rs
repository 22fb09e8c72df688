//! The tests' model of a power cut: each sector of each write since the last flush is kept or lost on its own.
//! It shares no code with the write cache, so the two cannot be wrong in the same way.

use std::collections::BTreeMap;

use rand::RngExt;
use rand_pcg::Pcg64Mcg;

/// For each write since the last flush, oldest first, its places and what they held before it.
#[derive(Clone)]
pub(crate) struct UnflushedWrites<Place, Content>(Vec<Vec<(Place, Content)>>);

impl<Place, Content> Default for UnflushedWrites<Place, Content> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<Place: Ord + Copy, Content: Clone> UnflushedWrites<Place, Content> {
    pub fn note_write(&mut self, replaced: impl IntoIterator<Item = (Place, Content)>) {
        self.0.push(replaced.into_iter().collect());
    }

    pub fn flush(&mut self) {
        self.0.clear();
    }

    /// The places that a cut sets back, with what they hold then. The odds are those of being kept, for the
    /// sectors of the earlier writes and for those of the last one.
    pub fn cut_power(
        &self,
        [of_earlier, of_last]: [f64; 2],
        random: &mut Pcg64Mcg,
    ) -> BTreeMap<Place, Content> {
        let mut set_back = BTreeMap::new();
        for (nth, write) in (1..).zip(&self.0) {
            let odds = if nth == self.0.len() {
                of_last
            } else {
                of_earlier
            };
            for (place, before) in write {
                if random.random_bool(odds) {
                    set_back.remove(place);
                } else {
                    set_back.entry(*place).or_insert_with(|| before.clone());
                }
            }
        }
        set_back
    }
}

#[test]
fn a_sector_holds_any_of_its_versions_since_the_last_flush() {
    let mut writes = UnflushedWrites::default();
    writes.note_write([(0, "older")]);
    writes.flush();
    writes.note_write([(0, "flushed"), (1, "flushed")]);
    writes.note_write([(0, "first")]);
    let random = &mut rand::SeedableRng::seed_from_u64(0);
    let mut cut = |odds| Vec::from_iter(writes.cut_power(odds, random));
    assert_eq!(cut([1.0, 1.0]), []);
    assert_eq!(cut([1.0, 0.0]), [(0, "first")]);
    assert_eq!(cut([0.0, 1.0]), [(1, "flushed")]);
    assert_eq!(cut([0.0, 0.0]), [(0, "flushed"), (1, "flushed")]);
}
