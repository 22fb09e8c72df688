//! The sectors that an enclosure cannot store any more: more of its members are dead there, or cannot
//! keep their part, than the parity covers.

use std::{
    collections::BTreeSet,
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
};

use rangemap::RangeSet;

use super::RaidDevice;
use crate::{
    device::Member,
    model::{Lbn, Span},
};

impl<M: Member> RaidDevice<M> {
    pub(super) fn find_bad_sectors(&self) -> Vec<Span> {
        let of_member = |member: &Option<M>| {
            let spans = member.iter().flat_map(M::bad_sectors);
            RangeSet::from_iter(spans.map(Span::range))
        };
        let bad = Vec::from_iter(self.members.iter().map(of_member));
        let affected = bad.iter().filter(|sectors| !sectors.is_empty()).count();
        // An enclosure that has lost too many members takes no write at all.
        if self.exceeds_redundancy() || affected + self.missing_columns <= self.striping.parity() {
            return Vec::new();
        }
        let chunk = self.striping.chunk;
        let ranges = bad.iter().flat_map(RangeSet::iter);
        let stripes = ranges.flat_map(|range| range.start / chunk..range.end.div_ceil(chunk));
        let stripes = BTreeSet::from_iter(stripes.filter(|&stripe| stripe < self.striping.stripes));
        let of_stripe = |stripe: u64| {
            let band = self.striping.band(stripe);
            let mut sectors = self.beyond_parity(band, |index, _| {
                let runs = bad[index].overlapping(band.range());
                Vec::from_iter(runs.map(|run| Span::between(Lbn(run.start), Lbn(run.end))))
            });
            sectors.sort_unstable();
            sectors
        };
        Span::runs(stripes.into_iter().flat_map(of_stripe))
    }

    pub(super) fn version_of_bad_sectors(&self) -> u64 {
        let of_members = self.members.iter().flatten().map(M::bad_sectors_version);
        let (alive, sum) = of_members.fold((0_u64, 0), |all, one| (all.0 + 1, all.1 + one));
        BuildHasherDefault::<DefaultHasher>::new().hash_one((self.missing_columns, alive, sum))
    }
}
