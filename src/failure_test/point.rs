//! Where in a run a fault strikes.

use std::{fmt, str::FromStr};

use crate::{
    error::{Error, Result},
    volume::Delay,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Point {
    /// As the program starts. A fault with a delay of its own counts that from here.
    Start,
    BeforeRead(u64),
    AfterWrite(u64),
    BeforeFlush(u64),
    AfterFlush(u64),
    /// When the program has ended.
    End,
}

impl Point {
    pub fn delay(self) -> Option<Delay> {
        match self {
            Self::Start | Self::End => None,
            Self::BeforeRead(nth) => Some(Delay::UntilRead(nth)),
            Self::AfterWrite(nth) => Some(Delay::Writes(nth)),
            Self::BeforeFlush(nth) => Some(Delay::UntilFlush(nth)),
            Self::AfterFlush(nth) => Some(Delay::Flushes(nth)),
        }
    }
}

impl fmt::Display for Point {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Start => write!(f, "start"),
            Self::BeforeRead(nth) => write!(f, "before-read:{nth}"),
            Self::AfterWrite(nth) => write!(f, "after-write:{nth}"),
            Self::BeforeFlush(nth) => write!(f, "before-flush:{nth}"),
            Self::AfterFlush(nth) => write!(f, "after-flush:{nth}"),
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
            (_, Some(("before-read", nth))) => Ok(Self::BeforeRead(nth)),
            (_, Some(("after-write", nth))) => Ok(Self::AfterWrite(nth)),
            (_, Some(("before-flush", nth))) => Ok(Self::BeforeFlush(nth)),
            (_, Some(("after-flush", nth))) => Ok(Self::AfterFlush(nth)),
            _ => Err(Error::invalid(format!(
                "{text:?} is not a point; write start, before-read:N, after-write:N, before-flush:N, after-flush:N or end, with N from 1"
            ))),
        }
    }
}
