//! A source's results beside ours. A difference counts as explained only if a run with one change agrees, or if the
//! authors' own simulator differs from their paper as we do.

use itertools::Itertools;
use serde::Serialize;

use super::claim::{Claim, SIMULATED_WITHIN, Value, Verdict, printed};
use crate::plot::{Axis, Mark, Plot, by_name};

/// Two savings in percent are near each other if they are at most this far apart.
const SAVINGS_WITHIN: f64 = 1.0;

/// One of a paper's results beside ours.
#[derive(Serialize)]
pub(crate) struct Comparison {
    pub source: &'static str,
    pub result: String,
    pub paper: String,
    pub ours: String,
    pub why: String,
    pub verdict: Verdict,
    /// Whether it differs, and no run shows why.
    pub is_open: bool,
    /// The real trace that it was run on.
    pub trace: Option<String>,
}

/// All that comes from one source.
pub(crate) struct Section {
    pub short: &'static str,
    pub citation: &'static str,
    pub comparisons: Vec<Comparison>,
    pub plots: Vec<Plot>,
}

/// How many of a source's results agree, differ for a known cause, and are open.
#[derive(Serialize)]
pub(crate) struct Tally {
    pub source: &'static str,
    pub agree: usize,
    pub explained: usize,
    pub open: usize,
}

/// What another simulator gives.
struct Peer {
    name: &'static str,
    figure: &'static str,
    within: f64,
}

/// Our figure for a claim.
pub(super) struct Ours {
    decimals: usize,
    value: Value,
    /// Further runs, each with what it changes.
    trials: Vec<(String, Value)>,
    peer: Option<Peer>,
    remark: String,
    trace: Option<String>,
}

/// A figure that is no number comes from runs that were all saturated.
fn value(decimals: usize, number: f64) -> Value {
    let text = match number {
        _ if number.is_nan() => "saturated".to_owned(),
        // It would otherwise keep its sign.
        _ if number.abs() < 0.5 / 10_f64.powi(decimals as i32) => format!("{:.decimals$}", 0.0),
        _ => format!("{number:.decimals$}"),
    };
    Value { number, text }
}

fn choice(text: String) -> Value {
    Value {
        number: f64::NAN,
        text,
    }
}

pub(super) fn ours(decimals: usize, figure: f64) -> Ours {
    Ours {
        decimals,
        value: value(decimals, figure),
        trials: Vec::new(),
        peer: None,
        remark: String::new(),
        trace: None,
    }
}

pub(super) fn our_choice(text: String) -> Ours {
    Ours {
        value: choice(text),
        ..ours(0, 0.0)
    }
}

impl Ours {
    /// `change` completes "With".
    pub fn with(mut self, change: &str, figure: f64) -> Self {
        self.trials
            .push((change.to_owned(), value(self.decimals, figure)));
        self
    }

    pub fn with_choice(mut self, change: &str, text: String) -> Self {
        self.trials.push((change.to_owned(), choice(text)));
        self
    }

    /// `name` is a simulator that was given the same requests.
    pub fn beside(self, name: &'static str, figure: &'static str) -> Self {
        let within = SIMULATED_WITHIN * printed(figure).0;
        Self {
            peer: Some(Peer {
                name,
                figure,
                within,
            }),
            ..self
        }
    }

    /// The same for a figure in percent.
    pub fn beside_percent(self, name: &'static str, figure: &'static str) -> Self {
        let within = SAVINGS_WITHIN;
        Self {
            peer: Some(Peer {
                name,
                figure,
                within,
            }),
            ..self
        }
    }

    /// Something that the reader should know, and that is no explanation.
    pub fn remark(self, remark: impl Into<String>) -> Self {
        Self {
            remark: remark.into(),
            ..self
        }
    }

    pub fn on_trace(self, trace: Option<String>) -> Self {
        Self { trace, ..self }
    }

    fn values(&self) -> impl Iterator<Item = &Value> {
        [&self.value]
            .into_iter()
            .chain(self.trials.iter().map(|trial| &trial.1))
    }

    fn is_near_peer(&self) -> bool {
        self.peer.as_ref().is_some_and(|peer| {
            self.values()
                .any(|ours| (ours.number - printed(peer.figure).0).abs() <= peer.within)
        })
    }

    fn is_open(&self, claim: &Claim) -> bool {
        !self.is_near_peer()
            && self
                .values()
                .all(|ours| claim.judge(ours) != Verdict::Agrees)
    }

    fn why(&self, claim: &Claim) -> String {
        let trials = self.trials.iter().map(|(change, value)| {
            let agrees = claim.judge(value) == Verdict::Agrees;
            let ending = if agrees { ", which agrees" } else { "" };
            format!("With {change}: {}{ending}.", value.text)
        });
        let peer = self.peer.iter().map(|peer| {
            let ending = if self.is_near_peer() {
                ", which is near ours"
            } else {
                ""
            };
            format!("{} gives {}{ending}.", peer.name, peer.figure)
        });
        let open = self.is_open(claim).then(|| "Not explained.".to_owned());
        let remark = (!self.remark.is_empty()).then(|| self.remark.clone());
        open.into_iter()
            .chain(trials)
            .chain(peer)
            .chain(remark)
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
            why: ours.why(&claim),
            verdict: claim.judge(&ours.value),
            is_open: ours.is_open(&claim),
            ours: ours.value.text,
            trace: ours.trace,
            paper: claim.text,
        });
    }

    /// A series of calculated figures becomes a plot, and one row that counts those that agree. `x` names the figures.
    pub(super) fn compare_series(
        &mut self,
        title: &str,
        x: Axis,
        y: &str,
        figures: &[(&str, f64)],
    ) {
        let agrees = |&&(theirs, figure): &&(&str, f64)| {
            Claim::calculated(theirs).judge(&value(0, figure)) == Verdict::Agrees
        };
        self.compare(
            format!("{title}: how many of the figures agree"),
            Claim::exactly(&figures.len().to_string()),
            ours(0, figures.iter().filter(agrees).count() as f64),
        );
        self.plots.push(
            Plot::new(title, x, Axis::tight(y))
                .with(Mark::Dots, "ours", by_name(figures.iter().map(|it| it.1)))
                .with(
                    Mark::Rings,
                    "published",
                    by_name(figures.iter().map(|it| printed(it.0).0)),
                ),
        );
    }

    pub fn tally(&self) -> Tally {
        let agree = self
            .comparisons
            .iter()
            .filter(|it| it.verdict == Verdict::Agrees)
            .count();
        let open = self.comparisons.iter().filter(|it| it.is_open).count();
        Tally {
            source: self.short,
            agree,
            explained: self.comparisons.len() - agree - open,
            open,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_run_that_agrees_or_a_peer_that_is_near_explains_a_difference() {
        let why = |ours: Ours| ours.why(&Claim::simulated("10"));
        assert_eq!(why(ours(1, 10.2)), "");
        assert_eq!(
            why(ours(1, 7.0).with("less", 8.0)),
            "Not explained. With less: 8.0."
        );
        assert_eq!(
            why(ours(1, 7.0).with("more", 9.9)),
            "With more: 9.9, which agrees."
        );
        assert_eq!(
            why(ours(1, 7.0).beside("It", "7.2")),
            "It gives 7.2, which is near ours."
        );
        assert_eq!(
            why(ours(1, 7.0).beside("It", "7.5")),
            "Not explained. It gives 7.5."
        );
    }
}
