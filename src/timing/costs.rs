//! Where the drives' time has gone: by cause, by file, and by place on the sled. Its memory is bounded.

use std::{ops::AddAssign, sync::Arc};

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::{
    attribution::AccessCause,
    drive_queue::{Served, Share},
    file_names::FileNames,
};
use crate::model::{GRID, Geometry, Op};

/// So many files are counted by their number. They then join those that are counted by their path.
const MAX_RECENT_FILES: usize = 256;

/// When there are more, the cheaper half becomes [`OTHER_FILES`].
const MAX_PATHS: usize = 8192;

const OTHER_FILES: &str = "(other files)";

/// The heat map has this many strips of cylinders in each subregion.
pub(crate) const HEAT_STRIPS: usize = 8;

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Cost {
    pub busy_ms: f64,
    /// An access that served several files or causes counts for each.
    pub accesses: u64,
    pub read_bytes: u64,
    pub written_bytes: u64,
}

impl AddAssign for Cost {
    fn add_assign(&mut self, other: Self) {
        self.busy_ms += other.busy_ms;
        self.accesses += other.accesses;
        self.read_bytes += other.read_bytes;
        self.written_bytes += other.written_bytes;
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct CostOfCause {
    pub cause: AccessCause,
    #[serde(flatten)]
    pub cost: Cost,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct CostOfFile {
    /// What belongs to no file has a name in parentheses.
    pub path: String,
    #[serde(flatten)]
    pub cost: Cost,
}

/// Each list has the dearest first, and adds up to the busy time.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct CostReport {
    pub by_cause: Vec<CostOfCause>,
    pub by_file: Vec<CostOfFile>,
    /// The busy time of all sleds, by strip in X and then by subregion in Y.
    pub heat_ms: Vec<[f64; GRID as usize]>,
}

pub(super) struct Costs {
    names: Arc<FileNames>,
    /// Of the sleds, if there are any.
    geometry: Option<Geometry>,
    sector_bytes: u64,
    by_cause: [Cost; AccessCause::ALL.len()],
    without_file: [Cost; AccessCause::ALL.len()],
    /// Each with the path that it had at first, in case its name is forgotten.
    recent_files: FxHashMap<u64, (String, Cost)>,
    by_path: FxHashMap<String, Cost>,
    heat_ms: [[f64; GRID as usize]; GRID as usize * HEAT_STRIPS],
}

impl Costs {
    pub fn new(names: Arc<FileNames>, geometry: Option<Geometry>, sector_bytes: u64) -> Self {
        Self {
            names,
            geometry,
            sector_bytes,
            by_cause: Default::default(),
            without_file: Default::default(),
            recent_files: FxHashMap::default(),
            by_path: FxHashMap::default(),
            heat_ms: [[0.0; _]; _],
        }
    }

    pub fn reset(&mut self) {
        *self = Self::new(Arc::clone(&self.names), self.geometry, self.sector_bytes);
    }

    pub fn record(&mut self, served: &Served, shares: &[Share]) {
        self.add_heat(served);
        for share in shares {
            let bytes = share.span.sectors * self.sector_bytes;
            let cost = Cost {
                busy_ms: served.part(share.span).service.service_ms,
                accesses: 1,
                read_bytes: if served.op == Op::Read { bytes } else { 0 },
                written_bytes: if served.op == Op::Write { bytes } else { 0 },
            };
            let cause = share.attribution.cause as usize;
            self.by_cause[cause] += cost;
            match share.attribution.file {
                0 => self.without_file[cause] += cost,
                file => self.charge_file(file, cost),
            }
        }
    }

    fn charge_file(&mut self, file: u64, cost: Cost) {
        let first_sight = || (self.names.path_or_number(file), Cost::default());
        self.recent_files.entry(file).or_insert_with(first_sight).1 += cost;
        if self.recent_files.len() < MAX_RECENT_FILES {
            return;
        }
        for (path, cost) in Vec::from_iter(self.recent_paths()) {
            *self.by_path.entry(path).or_default() += cost;
        }
        self.recent_files.clear();
        if self.by_path.len() > MAX_PATHS {
            self.merge_cheapest();
        }
    }

    fn recent_paths(&self) -> impl Iterator<Item = (String, Cost)> {
        self.recent_files.iter().map(|(&file, (first, cost))| {
            let path = self.names.path(file).unwrap_or_else(|| first.clone());
            (path, *cost)
        })
    }

    fn merge_cheapest(&mut self) {
        let mut times = Vec::from_iter(self.by_path.values().map(|cost| cost.busy_ms));
        let median_ms = *times
            .select_nth_unstable_by(MAX_PATHS / 2, f64::total_cmp)
            .1;
        let mut others = Cost::default();
        for (_, cost) in self.by_path.extract_if(|_, cost| cost.busy_ms <= median_ms) {
            others += cost;
        }
        *self.by_path.entry(OTHER_FILES.to_owned()).or_default() += others;
    }

    /// The time is spread evenly over the sectors.
    fn add_heat(&mut self, served: &Served) {
        let Some(geometry) = self.geometry.filter(|_| served.position.is_some()) else {
            return;
        };
        let sector_ms = served.service.service_ms / served.span.sectors.max(1) as f64;
        for row in served.span.cut_at(geometry.sectors_per_row) {
            let strips = self.heat_ms.len() as u64;
            let strip = geometry.cylinder_of(row.start) * strips / geometry.cylinders;
            let y = geometry.subregion(row.start).y;
            self.heat_ms[strip as usize][y as usize] += sector_ms * row.sectors as f64;
        }
    }

    /// Files beyond the `most_files` dearest are given as one.
    pub fn report(&self, most_files: usize) -> CostReport {
        let causes = |costs: [Cost; _]| AccessCause::ALL.into_iter().zip(costs);
        let mut by_cause =
            Vec::from_iter(causes(self.by_cause).map(|(cause, cost)| CostOfCause { cause, cost }));
        by_cause.sort_by(|a, b| b.cost.busy_ms.total_cmp(&a.cost.busy_ms));

        let unnamed = causes(self.without_file).map(|(cause, cost)| (format!("({cause})"), cost));
        let recent = Vec::from_iter(self.recent_paths().chain(unnamed));
        let mut totals = FxHashMap::<&str, Cost>::default();
        for (path, cost) in self
            .by_path
            .iter()
            .chain(recent.iter().map(|(p, c)| (p, c)))
        {
            *totals.entry(path).or_default() += *cost;
        }
        let mut others = totals.remove(OTHER_FILES).unwrap_or_default();
        let mut files = Vec::from_iter(totals);
        files.sort_unstable_by(|a, b| b.1.busy_ms.total_cmp(&a.1.busy_ms).then(a.0.cmp(b.0)));
        for (_, cost) in files.drain(most_files.min(files.len())..) {
            others += cost;
        }
        files.push((OTHER_FILES, others));
        files.retain(|(_, cost)| cost.accesses > 0);
        CostReport {
            by_cause,
            by_file: Vec::from_iter(files.into_iter().map(|(path, cost)| CostOfFile {
                path: path.to_owned(),
                cost,
            })),
            heat_ms: self.heat_ms.into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        model::{Lbn, Service, Span},
        timing::attribution::Attribution,
    };

    #[test]
    fn a_busy_file_stands_out_among_more_files_than_are_kept() {
        let names = Arc::new(FileNames::new(false));
        let mut costs = Costs::new(Arc::clone(&names), None, 512);
        let span = Span::new(Lbn(0), 8);
        let served = Served {
            sled: 0,
            op: Op::Read,
            span,
            arrival_ms: 0.0,
            start_ms: 0.0,
            service: Service {
                service_ms: 1.0,
                ..Service::default()
            },
            position: None,
        };
        for nth in 0..50_000 {
            let file = if nth % 100 == 0 { 2 } else { 3 + nth };
            names.note(file, false, (1, file.to_string().as_bytes()));
            let attribution = Attribution::default().to(AccessCause::Data, file);
            costs.record(&served, &[Share { span, attribution }]);
            assert!(costs.by_path.len() <= MAX_PATHS);
        }
        let files = costs.report(3).by_file;
        assert_eq!((&*files[0].path, files[0].cost.busy_ms), ("/2", 500.0));
        assert_eq!(files[3].path, OTHER_FILES);
        let all_ms: f64 = files.iter().map(|file| file.cost.busy_ms).sum();
        assert_eq!(all_ms, 50_000.0);
    }
}
