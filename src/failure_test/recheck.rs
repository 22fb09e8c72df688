//! Running a check on failures that a test has kept.

use std::{os::unix::ffi::OsStrExt, path::Path, time::Instant};

use super::{
    findings::{Findings, FinishedRun},
    kept::KeptFailure,
    options::FailureTest,
    report::{TestFailure, TimedReport},
    run::{Conditions, Run},
    slots::JobSlots,
};
use crate::{
    error::{Error, Result},
    harness::{Commands, Mounter, Scratch, Step, Watcher, untimed},
    text::{printable, show_path, unicode},
};

/// Each failure is a run. Where `commands` has no check or no server, that of the failure is used. `test` gives the timeout.
pub(crate) fn recheck(
    test: &FailureTest,
    commands: &Commands,
    path: &Path,
    watcher: Watcher<'_>,
) -> Result<TimedReport> {
    test.checked_faults()?;
    let kept = KeptFailure::read_all(path)?;
    let mut findings = Findings::new(&[]);
    for (number, failure) in (1..).zip(&kept) {
        (watcher.progress)(number - 1, kept.len() as u64);
        let start = Instant::now();
        let failure = match check_one(test, commands, failure, watcher, &mut findings.warnings) {
            Err(_) if (watcher.is_interrupted)() => break,
            checked => checked?.map(|failure| TestFailure {
                run: number,
                ..failure
            }),
        };
        findings.add(FinishedRun {
            number,
            time: start.elapsed(),
            strikes: Vec::new(),
            has_program_succeeded: false,
            failure,
        });
    }
    findings.warnings.dedup();
    let seed = kept.first().map_or(0, |first| first.failure.seed);
    Ok(findings.into_report(seed, Default::default(), (watcher.is_interrupted)()))
}

fn check_one(
    test: &FailureTest,
    commands: &Commands,
    kept: &KeptFailure,
    watcher: Watcher<'_>,
    warnings: &mut Vec<String>,
) -> Result<Option<TestFailure>> {
    let name = show_path(&kept.directory);
    let check = commands.check.as_ref().or(kept.check.as_ref());
    let check = check.ok_or_else(|| {
        Error::invalid(format!(
            "a closure has checked {name}, and not a command; give one with --check"
        ))
    })?;
    kept.filesystem.check_privilege()?;
    if kept.failure.reason.starts_with(Step::Run.name()) {
        warnings.push(format!(
            "{name} was kept because {}, which no check can show",
            printable(kept.failure.reason.as_bytes())
        ));
    }
    let old_scratch = Path::new(&kept.scratch);
    let mut scratch = match Scratch::again(old_scratch) {
        Some(scratch) => scratch,
        None => {
            warnings.push(format!("{} cannot be made again, so the check saw its mount at another path than the program did", show_path(old_scratch)));
            Scratch::new(test.scratch_parent())?
        }
    };
    scratch.start_cleaner();
    let conditions = Conditions {
        program: &Commands {
            check: Some(check.clone()),
            server: commands.server.clone().or(kept.server.clone()),
            ..Commands::default()
        },
        mounter: &Mounter {
            filesystem: kept.filesystem,
            options: &kept.mount_options,
            device: untimed(),
            scratch: &scratch,
        },
        scratch: &scratch,
        slots: &JobSlots::new(1),
        wants_terminal: false,
        timeout: test.timeout,
        must_stop: watcher.is_interrupted,
    };
    let image = kept.image();
    for path in [&image, &kept.output()] {
        path.metadata()
            .map_err(|cause| Error::io(format!("cannot read {}", show_path(path)), cause))?;
    }
    let run = Run::from_image(conditions, &image)?;
    std::fs::copy(kept.output(), &run.output_path)
        .map_err(|cause| Error::io(format!("cannot copy the output of {name}"), cause))?;
    let [image, directory] =
        [&image, &kept.directory].map(|path| Some(unicode(path.as_os_str().as_bytes())));
    Ok(run.judge()?.map(|complaint| TestFailure {
        reason: complaint.how,
        output: complaint.output,
        server_log: complaint.server_log,
        image,
        kept: directory,
        ..kept.failure.clone()
    }))
}
