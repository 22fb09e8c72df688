//! Whether a device keeps its data while its tips fail. Likely losses are found by sampling whole lives, and rare ones get a
//! bound that is computed.

mod bound;
mod calculator;
mod chip;
mod report;
mod sampling;
#[cfg(test)]
mod tests;

pub use calculator::TipsCalculator;
pub use report::TipsReport;
