//! What the runs of a test have found, and the warnings about what they have not tried.

use std::{
    collections::{BTreeSet, HashMap},
    time::Duration,
};

use super::{
    point::Point,
    report::{TestFailure, TestReport, TimedReport},
    run::{Execution, due_warnings},
    strike::Strike,
};
use crate::{
    crash_model::Cause,
    error::{Error, ErrorKind, Result},
    host_interface::{RequestCounts, RequestKind},
    volume::Fault,
};

/// A run that has come to its end.
pub(super) struct FinishedRun {
    /// From 1.
    pub number: u64,
    pub time: Duration,
    pub strikes: Vec<Strike>,
    pub has_program_succeeded: bool,
    pub failure: Option<TestFailure>,
}

/// What one fault has done in all runs.
#[derive(Clone, Default)]
struct FaultRecord {
    has_struck: bool,
    has_struck_before_end: bool,
    has_missed_its_point: bool,
    deliveries: u64,
    /// Why it could not strike.
    refusal: Option<Error>,
}

pub(super) struct Findings<'a> {
    faults: &'a [Fault],
    records: Vec<FaultRecord>,
    failures: Vec<TestFailure>,
    times: Vec<(u64, Duration)>,
    points: BTreeSet<String>,
    /// Whether the program has succeeded although a write or a flush had failed.
    has_outlived_error: bool,
    pub warnings: Vec<String>,
}

pub(super) fn describe_points(strikes: &[Strike]) -> String {
    Vec::from_iter(strikes.iter().map(|strike| strike.point.to_string())).join(",")
}

impl<'a> Findings<'a> {
    pub fn new(faults: &'a [Fault]) -> Self {
        Self {
            faults,
            records: vec![FaultRecord::default(); faults.len()],
            failures: Vec::new(),
            times: Vec::new(),
            points: BTreeSet::new(),
            has_outlived_error: false,
            warnings: Vec::new(),
        }
    }

    pub fn runs(&self) -> u64 {
        self.times.len() as u64
    }

    pub fn has_failures(&self) -> bool {
        !self.failures.is_empty()
    }

    pub fn add(&mut self, run: FinishedRun) {
        self.failures.extend(run.failure);
        self.times.push((run.number, run.time));
        self.points
            .extend((!run.strikes.is_empty()).then(|| describe_points(&run.strikes)));
        for (record, strike) in self.records.iter_mut().zip(run.strikes) {
            record.has_missed_its_point |= strike.has_missed_its_point;
            record.deliveries += u64::from(strike.is_delivered);
            let fails_stores = strike
                .fault
                .failing_requests()
                .is_some_and(|kind| kind != RequestKind::Read);
            self.has_outlived_error |=
                fails_stores && strike.is_delivered && run.has_program_succeeded;
            match strike.done {
                Some(Ok(_)) => {
                    record.has_struck = true;
                    record.has_struck_before_end |= strike.point != Point::End;
                }
                Some(Err(refusal)) => record.refusal = Some(refusal),
                None => {}
            }
        }
    }

    /// A test in which a fault never struck has not passed.
    pub fn check_all_struck(&self) -> Result<()> {
        let mut faults = self.faults.iter().zip(&self.records);
        let Some((fault, record)) =
            faults.find(|(_, record)| !record.has_struck && self.failures.is_empty())
        else {
            return Ok(());
        };
        let refusal = record
            .refusal
            .clone()
            .unwrap_or_else(|| Error::invalid("the power was always cut before its turn"));
        Err(refusal
            .about(format!("--fault {} struck in no run", fault.name()))
            .in_library("--fault ", "")
            .with_kind(ErrorKind::Invalid))
    }

    /// Says why failures may be false, or a pass may prove little.
    pub fn add_warnings(&mut self, faultless: Execution) {
        for (fault, record) in self.faults.iter().zip(&self.records) {
            let name = fault.name();
            if record.deliveries == 0 {
                self.warnings.push(format!(
                    "the fault {name} was delivered in no run, so the program has never met it; {}",
                    why_undelivered(fault, record, faultless.requests)
                ));
            } else if record.has_missed_its_point && !record.has_struck_before_end {
                self.warnings.push(format!("the program always ended before the point or the delay of the fault {name}, so that struck only at the end"));
            }
        }
        let cuts_power = self.faults.iter().any(Fault::is_power_cut);
        let RequestCounts {
            reads,
            writes,
            flushes,
            ..
        } = faultless.requests;
        let has_passed = self.failures.is_empty();
        self.warnings
            .extend(faultless.warnings(!has_passed, cuts_power));
        let warnings = [
            (
                has_passed && cuts_power && flushes == 0,
                "the program never made the device flush, so the power cuts tried few states but that of the setup; check that it writes in its working directory, which is the mount, and if it never syncs, let it call `sync .` where a real host's write-back would hurt",
            ),
            (
                has_passed && !cuts_power && reads + writes + flushes == 0,
                "the program made no request of the device, so the faults struck only after it had ended",
            ),
            (
                has_passed && !cuts_power && self.has_outlived_error,
                "the program succeeded although a write or a flush had failed; if it ignores such errors, this test cannot show the loss, because the clean unmount afterward stores the data; add a power cut, with --fault power-cut",
            ),
        ];
        self.warnings.extend(due_warnings(warnings));
    }

    pub fn into_report(
        mut self,
        seed: u64,
        requests: RequestCounts,
        is_interrupted: bool,
    ) -> TimedReport {
        self.failures.sort_by_key(|failure| failure.run);
        self.times.sort();
        let causes = number_causes(&mut self.failures);
        let report = TestReport {
            runs: self.runs(),
            failed: self.failures.len() as u64,
            delivered: self.records.iter().map(|record| record.deliveries).sum(),
            points: self.points.len() as u64,
            interrupted: is_interrupted,
            seed,
            writes: requests.writes,
            flushes: requests.flushes,
            states: self.runs(),
            model: None,
            coverage: None,
            causes,
            failures: self.failures,
            warnings: self.warnings,
        };
        TimedReport {
            report,
            times: self.times,
            timelines: Vec::new(),
        }
    }
}

fn why_undelivered(fault: &Fault, record: &FaultRecord, requests: RequestCounts) -> String {
    match fault.failing_requests() {
        Some(kind) if requests.of(kind) == 0 => format!("the device got no {kind} from it"),
        _ if fault.delay.is_some() && !record.has_struck_before_end => {
            "it always ended before the fault's delay was over".to_owned()
        }
        _ if !record.has_struck => "the fault could never strike".to_owned(),
        _ if fault.is_wear() => "no tip wore out in so short a time".to_owned(),
        _ => "none of its requests ran into the fault".to_owned(),
    }
}

/// What stays of a text without its counts, times and hashes.
pub(super) fn words_without_numbers(text: &str) -> BTreeSet<String> {
    let words = text.split(|c: char| !c.is_alphanumeric());
    let words =
        words.filter(|word| !word.is_empty() && !word.contains(|c: char| c.is_ascii_digit()));
    words.map(str::to_owned).collect()
}

/// Those failures that have no cause yet get the same if they differ only in their numbers.
fn number_causes(failures: &mut [TestFailure]) -> Vec<Cause> {
    let mut indexes = HashMap::new();
    let mut causes = Vec::new();
    for failure in failures.iter_mut().filter(|failure| failure.cause == 0) {
        let key = (
            failure.reason.clone(),
            words_without_numbers(&failure.output),
        );
        let index = *indexes.entry(key).or_insert_with(|| {
            causes.push(Cause {
                summary: failure.reason.clone(),
                reason: failure.reason.clone(),
                output: failure.output.clone(),
                server_log: failure.server_log.clone(),
                kept: failure.kept.clone(),
                ..Cause::default()
            });
            causes.len() - 1
        });
        causes[index].failed += 1;
        failure.cause = index as u64 + 1;
    }
    causes
}
