//! What a paper says, in a form that one of our figures can be judged by.

use crate::text::named;

/// How far a simulated and a calculated figure may be from the paper's.
pub(super) const SIMULATED_WITHIN: f64 = 0.05;
const CALCULATED_WITHIN: f64 = 0.01;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verdict {
    Agrees,
    SameTrend,
    Differs,
}

named!(Verdict, "verdict", { Agrees => "agrees", SameTrend => "same trend", Differs => "differs" });

/// A figure, or a choice that is no number.
pub(super) struct Value {
    pub number: f64,
    /// As the table shows it.
    pub text: String,
}

pub(super) struct Claim {
    /// As the table shows it.
    pub text: String,
    agrees: Box<dyn Fn(&Value) -> bool>,
    /// The figure that would mean no effect, if the paper's is above that.
    no_effect: Option<f64>,
}

/// A number, with half a unit of its last digit.
pub(super) fn printed(word: &str) -> (f64, f64) {
    let decimals = word.split_once('.').map_or(0, |parts| parts.1.len());
    (
        word.parse().unwrap_or(f64::NAN),
        0.5 / 10_f64.powi(decimals as i32),
    )
}

impl Claim {
    fn new(text: &str, agrees: impl Fn(&Value) -> bool + 'static) -> Self {
        Self {
            text: text.to_owned(),
            agrees: Box::new(agrees),
            no_effect: None,
        }
    }

    pub fn that(text: &str, agrees: impl Fn(f64) -> bool + 'static) -> Self {
        Self::new(text, move |ours| agrees(ours.number))
    }

    pub fn above(least: f64) -> Self {
        Self::that(&format!("above {least}"), move |ours| ours > least)
    }

    pub fn below(most: f64) -> Self {
        Self::that(&format!("below {most}"), move |ours| ours < most)
    }

    /// A figure also agrees if it would be printed as the paper's.
    fn figure(text: &str, share: f64) -> Self {
        let (theirs, rounding) = printed(text);
        Self::that(text, move |ours| {
            (ours - theirs).abs() <= rounding.max(share * theirs)
        })
    }

    pub fn simulated(figure: &str) -> Self {
        Self::figure(figure, SIMULATED_WITHIN)
    }

    pub fn calculated(figure: &str) -> Self {
        Self::figure(figure, CALCULATED_WITHIN)
    }

    pub fn exactly(figure: &str) -> Self {
        Self::figure(figure, 0.0)
    }

    pub fn choice(text: &str) -> Self {
        let theirs = text.to_owned();
        Self::new(text, move |ours| ours.text == theirs)
    }

    /// Ours lies between the two, or would be printed as one of them.
    pub fn between(low: &str, high: &str) -> Self {
        let ends = [low, high].map(printed);
        let range = ends[0].0 - ends[0].1..=ends[1].0 + ends[1].1;
        Self::that(&format!("{low} to {high}"), move |ours| {
            range.contains(&ours)
        })
    }

    /// The trend is the same if ours is above the figure that would mean no effect.
    pub fn or_above(self, no_effect: f64) -> Self {
        Self {
            no_effect: Some(no_effect),
            ..self
        }
    }

    pub fn judge(&self, ours: &Value) -> Verdict {
        match self.no_effect {
            _ if (self.agrees)(ours) => Verdict::Agrees,
            Some(no_effect) if ours.number > no_effect => Verdict::SameTrend,
            _ => Verdict::Differs,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{Verdict::*, *};

    #[test]
    fn a_verdict_follows_from_the_figure() {
        let judge = |claim: Claim, figures: &[f64]| {
            let value = |number: f64| Value {
                number,
                text: number.to_string(),
            };
            Vec::from_iter(figures.iter().map(|&number| claim.judge(&value(number))))
        };
        assert_eq!(
            judge(Claim::simulated("2.00"), &[2.09, 2.11, f64::NAN]),
            [Agrees, Differs, Differs]
        );
        assert_eq!(
            judge(Claim::calculated("0.6"), &[0.551, 0.54]),
            [Agrees, Differs]
        );
        assert_eq!(
            judge(Claim::exactly("155"), &[155.0, 156.0]),
            [Agrees, Differs]
        );
        assert_eq!(judge(Claim::choice("8"), &[8.0, 8.1]), [Agrees, Differs]);
        let range = Claim::between("13", "20").or_above(0.0);
        assert_eq!(
            judge(range, &[12.6, 12.4, -1.0]),
            [Agrees, SameTrend, Differs]
        );
    }
}
