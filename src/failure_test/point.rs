//! Where in a run a fault strikes.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::{
    error::{Error, Result},
    host_interface::Moment,
    volume::Delay,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Point {
    /// As the program starts. A fault with a delay of its own counts that from here.
    Start,
    /// Counted from the start of the program.
    At(Moment),
    /// When the program has ended.
    End,
}

impl Point {
    pub fn delay(self) -> Option<Delay> {
        match self {
            Self::Start | Self::End => None,
            Self::At(moment) => Some(Delay::Until(moment)),
        }
    }
}

impl fmt::Display for Point {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Start => write!(f, "start"),
            Self::At(Moment::BeforeRead(nth)) => write!(f, "before-read:{nth}"),
            Self::At(Moment::BeforeWrite(nth)) => write!(f, "before-write:{nth}"),
            Self::At(Moment::AfterWrite(nth)) => write!(f, "after-write:{nth}"),
            Self::At(Moment::BeforeFlush(nth)) => write!(f, "before-flush:{nth}"),
            Self::At(Moment::AfterFlush(nth)) => write!(f, "after-flush:{nth}"),
            Self::At(Moment::AfterChange(nth)) => write!(f, "after-change:{nth}"),
            Self::End => write!(f, "end"),
        }
    }
}

impl FromStr for Point {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let numbered = text
            .split_once(':')
            .and_then(|(kind, nth)| Some((kind, nth.parse().ok().filter(|&nth| nth > 0)?)));
        match (text, numbered) {
            ("start", _) => Ok(Self::Start),
            ("end", _) => Ok(Self::End),
            (_, Some(("before-read", nth))) => Ok(Self::At(Moment::BeforeRead(nth))),
            (_, Some(("before-write", nth))) => Ok(Self::At(Moment::BeforeWrite(nth))),
            (_, Some(("after-change", nth))) => Ok(Self::At(Moment::AfterChange(nth))),
            (_, Some(("after-write", nth))) => Ok(Self::At(Moment::AfterWrite(nth))),
            (_, Some(("before-flush", nth))) => Ok(Self::At(Moment::BeforeFlush(nth))),
            (_, Some(("after-flush", nth))) => Ok(Self::At(Moment::AfterFlush(nth))),
            _ => Err(Error::invalid(format!(
                "{text:?} is not a point; write start, before-read:N, before-write:N, after-write:N, before-flush:N, after-flush:N, after-change:N or end, with N from 1"
            ))),
        }
    }
}
