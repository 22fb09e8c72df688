//! The errors for a test that fails without any fault.

use super::run::StepEnd;
use crate::{
    error::{Error, Result},
    harness::{Complaint, Ending, Step},
};

pub(super) fn wrong_test(complaint: &Complaint) -> Error {
    Error::invalid(format!(
        "the test itself is wrong: without any fault, {}",
        complaint.in_full()
    ))
}

pub(super) fn expect_success(step: Step, end: StepEnd) -> Result<()> {
    match end.ending {
        Ending::Succeeded => end
            .server_ending
            .complaint()
            .map_or(Ok(()), |trouble| Err(wrong_test(&trouble))),
        Ending::Failed(complaint) | Ending::TimedOut(complaint) => Err(wrong_test(&complaint)),
        Ending::Stopped => Err(Error::invalid(format!(
            "the test itself is wrong: {} cut the power",
            step.name()
        ))),
    }
}
