//! What a benchmark has measured.

use serde::Serialize;

use super::combination::Combination;

#[derive(Debug, Clone, Copy, Serialize)]
pub(crate) struct Sample {
    /// From the start of the program to the end of the sync after it.
    pub elapsed_ms: f64,
    /// Of all drives together.
    pub busy_ms: f64,
    pub accesses: u64,
    pub bytes: u64,
    /// None with a disk, whose power is not modeled.
    pub energy_mj: Option<f64>,
    /// Whether the host has made replies late, and so the elapsed time too long.
    pub is_distorted: bool,
}

/// One quantity over the runs of a combination.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub(crate) struct Figure {
    pub median: f64,
    pub min: f64,
    pub max: f64,
    /// Of its median to that of the first combination, unless that is zero or unknown.
    pub ratio: Option<f64>,
}

impl Figure {
    fn of(values: impl Iterator<Item = f64>, first_median: Option<f64>) -> Option<Self> {
        let mut values = Vec::from_iter(values);
        values.sort_by(f64::total_cmp);
        let last = values.len().checked_sub(1)?;
        let median = f64::midpoint(values[last / 2], values[last.div_ceil(2)]);
        Some(Self {
            median,
            min: values[0],
            max: values[last],
            ratio: first_median
                .filter(|&first| first > 0.0)
                .map(|first| median / first),
        })
    }
}

#[derive(Debug, Clone, Serialize)]
pub(crate) struct Measured {
    #[serde(flatten)]
    pub combination: Combination,
    pub elapsed_ms: Option<Figure>,
    pub busy_ms: Option<Figure>,
    pub accesses: Option<Figure>,
    pub bytes: Option<Figure>,
    pub energy_mj: Option<Figure>,
    pub runs: Vec<Sample>,
}

impl Measured {
    /// `first` has the runs of the first combination.
    pub(super) fn new(combination: Combination, runs: &[Sample], first: &[Sample]) -> Self {
        let figure = |value: fn(&Sample) -> Option<f64>| {
            let first = Figure::of(first.iter().filter_map(value), None);
            Figure::of(runs.iter().filter_map(value), first.map(|it| it.median))
        };
        Self {
            combination,
            elapsed_ms: figure(|run| Some(run.elapsed_ms)),
            busy_ms: figure(|run| Some(run.busy_ms)),
            accesses: figure(|run| Some(run.accesses as f64)),
            bytes: figure(|run| Some(run.bytes as f64)),
            energy_mj: figure(|run| run.energy_mj),
            runs: runs.to_vec(),
        }
    }

    pub fn figures(&self) -> [Option<Figure>; 5] {
        [
            self.elapsed_ms,
            self.busy_ms,
            self.accesses,
            self.bytes,
            self.energy_mj,
        ]
    }
}

#[derive(Debug, Clone, Serialize)]
pub(crate) struct BenchmarkReport {
    /// Of the aging and the faults.
    pub seed: u64,
    pub repeat: u64,
    /// The share of the filesystem that aging has left in use.
    pub age: Option<f64>,
    /// The arguments, so that a saved result says what it is of.
    pub command_line: Vec<String>,
    pub results: Vec<Measured>,
    pub warnings: Vec<String>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_median_of_an_even_count_lies_between_the_middle_two() {
        let figure = Figure::of([9.0, 1.0, 4.0, 2.0].into_iter(), Some(6.0)).unwrap();
        assert_eq!([figure.median, figure.min, figure.max], [3.0, 1.0, 9.0]);
        assert_eq!(figure.ratio, Some(0.5));
        assert_eq!(
            Figure::of([1.0].into_iter(), Some(0.0)).unwrap().ratio,
            None
        );
    }
}
