//! The sectors of an enclosure that read as errors until they are written again, although its members hold them.
//!
//! A member cannot keep that mark. The parity would restore the sector, and giving up the parity too would
//! leave the other sectors of the band without it.

use rangemap::RangeSet;
use serde::{Deserialize, Serialize};

use crate::model::{Lbn, Span};

/// It is stored as pairs of a first sector and a count.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Vec<(u64, u64)>", into = "Vec<(u64, u64)>")]
pub(super) struct LostSectors(RangeSet<u64>);

impl LostSectors {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn are_below(&self, sectors: u64) -> bool {
        self.0.last().is_none_or(|run| run.end <= sectors)
    }

    /// Those among `sectors`, in order.
    pub fn within(&self, sectors: Span) -> impl Iterator<Item = Lbn> {
        let runs = self.0.overlapping(sectors.range());
        runs.flat_map(move |run| Span::of_range(run).overlap(sectors).lbns())
    }

    pub fn insert(&mut self, sectors: Span) {
        if sectors.sectors > 0 {
            self.0.insert(sectors.range());
        }
    }

    pub fn remove(&mut self, sectors: Span) {
        if sectors.sectors > 0 {
            self.0.remove(sectors.range());
        }
    }

    /// The same in at most `runs` runs, for which the shortest gaps count as lost too.
    pub fn joined_to(&self, runs: usize) -> Self {
        let neighbors = self.0.iter().zip(self.0.iter().skip(1));
        let mut gaps = Vec::from_iter(neighbors.map(|(before, after)| before.end..after.start));
        gaps.sort_by_key(|gap| gap.end - gap.start);
        gaps.truncate(self.0.len().saturating_sub(runs));
        Self(self.0.iter().cloned().chain(gaps).collect())
    }
}

impl TryFrom<Vec<(u64, u64)>> for LostSectors {
    type Error = &'static str;

    fn try_from(runs: Vec<(u64, u64)>) -> Result<Self, Self::Error> {
        let range_of = |(start, count): (u64, u64)| {
            let end = start.checked_add(count).filter(|_| count > 0);
            end.map(|end| start..end)
                .ok_or("a run of lost sectors is not valid")
        };
        runs.into_iter()
            .map(range_of)
            .collect::<Result<_, _>>()
            .map(Self)
    }
}

impl From<LostSectors> for Vec<(u64, u64)> {
    fn from(lost: LostSectors) -> Self {
        Vec::from_iter(lost.0.iter().map(|run| (run.start, run.end - run.start)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(json: &str) -> Option<LostSectors> {
        serde_json::from_str(json).ok()
    }

    #[test]
    fn joining_closes_the_shortest_gaps_and_drops_no_sector() {
        let lost = parse("[[0,1],[10,2],[13,1],[50,1]]").unwrap();
        assert_eq!(lost.joined_to(4), lost);
        assert_eq!(Some(lost.joined_to(3)), parse("[[0,1],[10,4],[50,1]]"));
        assert_eq!(Some(lost.joined_to(2)), parse("[[0,14],[50,1]]"));
    }

    #[test]
    fn an_empty_or_overflowing_run_is_refused() {
        assert_eq!(parse("[[3,0]]"), None);
        assert_eq!(parse("[[18446744073709551615,1]]"), None);
    }
}
