//! The errors for a test that fails without any fault.

use super::{
    program::{Complaint, Ending, Step},
    run::StepEnd,
};
use crate::{
    error::{Error, Result},
    text::printable,
};

pub(super) fn wrong_test(complaint: &Complaint) -> Error {
    let mistake = complaint
        .mistake
        .iter()
        .map(|mistake| format!(": {mistake}"));
    let output = complaint
        .output
        .lines()
        .map(|line| format!("\n    {}", printable(line.as_bytes())));
    let log = complaint
        .server_log
        .lines()
        .map(|line| format!("\n    server: {}", printable(line.as_bytes())));
    Error::invalid(format!(
        "the test itself is wrong: without any fault, {}{}",
        complaint.how,
        String::from_iter(mistake.chain(output).chain(log))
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
