//! A source's results beside ours. A difference counts as explained only if a run with one change agrees.

use itertools::Itertools;
use serde::Serialize;

use super::claim::{Claim, Verdict};
use crate::plot::Plot;

/// One of a paper's results beside ours.
#[derive(Serialize)]
pub(crate) struct Comparison {
    pub source: &'static str,
    pub result: String,
    pub paper: String,
    pub ours: String,
    pub why: String,
    pub verdict: Verdict,
}

/// All that comes from one source.
pub(crate) struct Section {
    pub short: &'static str,
    pub citation: &'static str,
    pub comparisons: Vec<Comparison>,
    pub plots: Vec<Plot>,
}

/// Our figures for a claim.
pub(super) struct Ours {
    decimals: usize,
    figures: Vec<f64>,
    /// Further runs, each with what it changes.
    trials: Vec<(String, Vec<f64>)>,
    remark: String,
}

pub(super) fn ours(decimals: usize, figures: impl IntoIterator<Item = f64>) -> Ours {
    Ours {
        decimals,
        figures: figures.into_iter().collect(),
        trials: Vec::new(),
        remark: String::new(),
    }
}

impl Ours {
    /// `change` completes "With".
    pub fn with(
        mut self,
        change: impl Into<String>,
        figures: impl IntoIterator<Item = f64>,
    ) -> Self {
        self.trials
            .push((change.into(), figures.into_iter().collect()));
        self
    }

    /// Something that the reader should know, and that is no explanation.
    pub fn remark(self, remark: impl Into<String>) -> Self {
        Self {
            remark: remark.into(),
            ..self
        }
    }

    fn listed(&self, figures: &[f64]) -> String {
        figures
            .iter()
            .map(|figure| format!("{figure:.*}", self.decimals))
            .join(", ")
    }

    fn why(&self, claim: &Claim) -> String {
        let agrees = |figures: &[f64]| claim.judge(figures) == Verdict::Agrees;
        let is_open = !agrees(&self.figures) && !self.trials.iter().any(|trial| agrees(&trial.1));
        let trials = self.trials.iter().map(|(change, figures)| {
            let ending = if agrees(figures) {
                ", which agrees"
            } else {
                ""
            };
            format!("With {change}: {}{ending}.", self.listed(figures))
        });
        let sentences = is_open
            .then(|| "Not explained.".to_owned())
            .into_iter()
            .chain(trials);
        sentences
            .chain((!self.remark.is_empty()).then(|| self.remark.clone()))
            .join(" ")
    }
}

impl Section {
    pub(super) fn new(short: &'static str, citation: &'static str) -> Self {
        Self {
            short,
            citation,
            comparisons: Vec::new(),
            plots: Vec::new(),
        }
    }

    pub(super) fn compare(&mut self, result: impl Into<String>, claim: Claim, ours: Ours) {
        self.comparisons.push(Comparison {
            source: self.short,
            result: result.into(),
            ours: ours.listed(&ours.figures),
            why: ours.why(&claim),
            verdict: claim.judge(&ours.figures),
            paper: claim.text,
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_run_that_agrees_explains_a_difference() {
        let why = |ours: Ours| ours.why(&Claim::simulated("10"));
        assert_eq!(why(ours(1, [10.2])), "");
        assert_eq!(
            why(ours(1, [7.0]).with("less", [8.0])),
            "Not explained. With less: 8.0."
        );
        assert_eq!(
            why(ours(1, [7.0]).with("more", [9.9])),
            "With more: 9.9, which agrees."
        );
    }
}
