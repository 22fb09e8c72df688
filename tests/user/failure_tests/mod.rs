//! `memsfs test`: it finds real bugs and no false ones, and leaves nothing behind.
//!
//! `scripts/check-power-cuts` has the long forms.

mod coverage;
mod in_ci;
mod model;
mod servers;
mod surroundings;

use serde_json::{Value, json};

use crate::support::*;

fn report(lab: &Lab, command: &str) -> Value {
    let output = lab.run(&format!("{command} --scratch . --json"));
    let said = String::from_utf8_lossy(&output.stderr);
    let report: Value =
        serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{command}\n{said}"));
    assert_eq!(
        output.status.code(),
        Some(if report["failed"] == 0 { 0 } else { 3 })
    );
    report
}

fn tested(lab: &Lab, flags: &str) -> Value {
    report(lab, &format!("memsfs test {SMALL} {flags}"))
}

#[track_caller]
fn assert_warns(report: &Value, words: &str) {
    assert!(report["warnings"].to_string().contains(words), "{report:#}");
}

#[track_caller]
fn assert_finds(lab: &Lab, example: &str, finds_failure: bool) {
    let report = report(lab, &format!("$SOURCE/examples/{example} --seed 1"));
    assert_eq!(
        report["failed"] != 0,
        finds_failure,
        "{example}\n{report:#}"
    );
}

fn assert_nothing_is_left(lab: &Lab) {
    let left = "set +e; ls | grep memsfs-runs; grep $PWD /proc/mounts; grep -s $PWD /sys/block/loop*/loop/backing_file; true";
    assert_eq!(lab.sh(left), "");
}

#[test]
fn sqlite_keeps_its_rows_with_synchronous_full_and_loses_them_with_off() {
    needs_root();
    let lab = Lab::new();
    for on in ["memsfs", "ext4"] {
        for (settings, loses) in [
            ("wal full", false),
            ("truncate full", false),
            ("delete off", true),
        ] {
            assert_finds(
                &lab,
                &format!("sqlite-power-cuts.sh {settings} --on {on} {SMALL} --runs 8"),
                loses,
            );
        }
    }
}

#[test]
fn ext4_and_xfs_survive_and_ext4_without_barriers_does_not() {
    needs_root();
    let lab = Lab::new();
    assert_finds(
        &lab,
        &format!("filesystem-power-cuts.sh --on ext4 {SMALL} --runs 8"),
        false,
    );
    assert_finds(
        &lab,
        &format!("filesystem-power-cuts.sh --on ext4 {SMALL} --runs 12 -o barrier=0"),
        true,
    );
    assert_finds(
        &lab,
        "filesystem-power-cuts.sh --on xfs --set travel_um=40 --runs 4",
        false,
    );
}

#[test]
fn git_without_fsync_loses_finished_commits() {
    needs_root();
    assert_finds(
        &Lab::new(),
        &format!("git-power-cuts.sh acknowledged none {SMALL} --runs 6"),
        true,
    );
}

#[test]
fn memsfs_survives_on_every_kind_of_device_while_tips_wear_out() {
    let lab = Lab::new();
    for kind in [
        "",
        "--raid 5 --members 3",
        "--hybrid cache --mems-size 16M",
        "--hybrid write-buffer --mems-size 16M",
    ] {
        let minutes = 2 * slowdown();
        let faults = format!("--fault 'wear --tip-mttf {minutes}min' --fault power-cut");
        assert_finds(
            &lab,
            &format!("filesystem-power-cuts.sh --set travel_um=10 {kind} {faults} --runs 6"),
            false,
        );
    }
}

#[test]
fn a_failure_is_reported_kept_and_replayed() {
    let lab = Lab::new();
    let check = r#"--check $'printf "<a>&\\033\\n"\ntest ! -s $MEMSFS_OUTPUT || cat b'"#;
    let command = format!(
        "memsfs test {SMALL} --run 'echo a > a && sync a && echo b > b && echo done' {check}"
    );
    let all = report(
        &lab,
        &format!("{command} --every-flush --seed 5 --keep kept --junit junit.xml"),
    );
    assert_eq!(
        (&all["runs"], &all["flushes"], &all["failed"]),
        (&5.into(), &2.into(), &1.into()),
        "{all:#}"
    );
    let failure = &all["failures"][0];
    assert!(
        failure["point"] == "end" && failure["output"].as_str().unwrap().contains("No such file"),
        "{failure:#}"
    );
    assert_eq!(
        lab.sh("xmllint --xpath 'concat(count(//testcase), count(//failure))' junit.xml"),
        "51"
    );
    assert_eq!(
        lab.sh(&format!(
            "memsfs mount {} mnt {FAST}; ls mnt; memsfs unmount mnt",
            failure["image"].as_str().unwrap()
        )),
        "a"
    );

    std::fs::write(lab.path("replay"), failure["replay"].as_str().unwrap()).unwrap();
    let again: Value = serde_json::from_slice(&lab.run("sh replay").stdout).unwrap();
    for key in ["seed", "point", "faults", "output", "replay"] {
        assert_eq!(again["failures"][0][key], failure[key]);
    }
    assert_eq!(again["runs"], 1);
    lab.fails(&format!("{command} --point end"), 3, r"output: <a>&\u{1b}");
    assert_nothing_is_left(&lab);
}

#[test]
fn a_seed_gives_the_same_failures_with_any_number_of_jobs() {
    let lab = Lab::alone();
    let overwrite = r#"--setup 'head -c 40K /dev/zero > f' --run 'yes | dd of=f bs=4K count=10 iflag=fullblock conv=notrunc,fsync status=none'
        --check 'cksum f; test $(tr -d "\0" < f | wc -c) = 40960'"#.replace('\n', " ");
    let [one, three] = [1, 3].map(|jobs| {
        report(
            &lab,
            &format!("memsfs test {SMALL} {overwrite} --runs 9 --seed 2 --jobs {jobs}"),
        )
    });
    assert!(one["failed"].as_u64().unwrap() > 3);
    assert_eq!(one, three);
}

#[test]
fn assert_passed_panics_only_after_a_failed_run_and_names_its_replay() {
    let _lab = Lab::new();
    let report = |syncs: bool| {
        let test = memsfs::FailureTest::new()
            .runs(2)
            .seed(1)
            .point("end")
            .unwrap();
        let report = test.run(
            |_| Ok(()),
            |directory, output| {
                let file = std::fs::File::create(directory.join("f"))?;
                syncs.then(|| file.sync_all()).transpose()?;
                Ok(write!(output, "done")?)
            },
            |directory, _| Ok(directory.join("f").metadata().map(drop)?),
        );
        report.unwrap()
    };
    report(true).assert_passed();
    let careless = report(false);
    let panic = std::panic::catch_unwind(|| careless.assert_passed()).unwrap_err();
    let message = panic.downcast::<String>().unwrap();
    let replay = format!("seed {} and point end", careless.failures[0].seed);
    assert!(
        message.contains(" of 2 runs failed") && message.contains(&replay),
        "{message}"
    );
}

#[test]
fn a_failure_of_closures_says_why_keeps_its_image_and_replays() {
    let lab = Lab::new();
    let run = |test: memsfs::FailureTest| {
        let report = test.scratch(lab.path("")).run(
            |directory| Ok(std::fs::write(directory.join("f"), "old")?),
            |directory, output| {
                std::fs::File::create(directory.join("f"))?.sync_all()?;
                std::fs::write(directory.join("f"), "new")?;
                Ok(write!(output, "done")?)
            },
            |directory, _| match &std::fs::read(directory.join("f"))?[..] {
                b"old" | b"new" => Ok(()),
                other => panic!("f has {} bytes", other.len()),
            },
        );
        report.unwrap()
    };
    let report = run(memsfs::FailureTest::new()
        .every_flush(true)
        .keep(lab.path("kept")));
    assert!((1..report.runs).contains(&report.failed), "{report:?}");
    let failure = &report.failures[0];
    assert_eq!(failure.output, "f has 0 bytes");
    assert_eq!(
        memsfs::check(failure.image.as_ref().unwrap())
            .unwrap()
            .problems,
        []
    );
    let again = run(memsfs::FailureTest::new()
        .runs(1)
        .seed(failure.seed)
        .point(&failure.point)
        .unwrap());
    assert_eq!(again.failures[0].faults, failure.faults);
}

#[test]
fn what_is_printed_after_the_cut_acknowledges_nothing() {
    let run = "--run 'echo a > a; sync a; echo done' --check 'test ! -s $MEMSFS_OUTPUT || cat a'";
    let command = format!("memsfs test {SMALL} {run} --point before-flush:1 --runs 5");
    assert_eq!(report(&Lab::new(), &command)["failed"], 0);
}

#[test]
fn other_faults_and_timeouts_fail_a_run_too() {
    let lab = Lab::new();
    let test =
        format!("memsfs test {SMALL} --runs 1 --scratch . --run 'seq 9000 > f; sync f; echo done'");
    lab.fails(
        &format!("{test} --check 'cat f' --fault 'crash --file f --count 5' --point end"),
        3,
        "Input/output error",
    );
    lab.sh(&format!(
        "{test} --check 'cat f' --fault 'crash --file f --count 4' --point end"
    ));
    lab.fails(
        &format!("{test} --check 'test -e f || sleep 60' --point before-flush:1 --timeout 3s"),
        3,
        "the check did not end within 3 s",
    );
    lab.fails(
        &format!("{test} --check true --fault 'stall --for 1h' --point start --timeout 3s"),
        3,
        "the program did not end",
    );
    assert_nothing_is_left(&lab);
}

#[test]
fn a_flush_error_reaches_the_program_from_its_point_on() {
    let lab = Lab::new();
    let run = "--run 'echo a > f; sync f 2>&1 && echo synced; true' --check 'cat $MEMSFS_OUTPUT; grep -qx synced $MEMSFS_OUTPUT'";
    let test = format!(
        "memsfs test {SMALL} --runs 1 --scratch . {run} --fault 'io-errors --on flush --count 1'"
    );
    lab.fails(&format!("{test} --point start"), 3, "Input/output error");
    lab.sh(&format!("{test} --point end"));
}

#[test]
fn an_ordinary_user_finds_a_missing_fsync_and_is_told_what_needs_root() {
    let test = format!(
        r#"memsfs test {SMALL} --scratch . --every-flush --check "test ! -s \$MEMSFS_OUTPUT || grep a f""#
    );
    let lab = Lab::alone();
    lab.sh_as_ordinary_user(&format!(
        r#"{test} --run "echo a > f && sync f && echo done"
        status=0; {test} --run "echo a > f && echo done" > said || status=$?
        test $status = 3; grep "point end" said
        if {test} --run true --on ext4 2> said; then exit 1; fi; grep "run this as root" said"#
    ));
    assert_nothing_is_left(&lab);
}

#[test]
fn a_test_that_is_wrong_is_told_why() {
    let lab = Lab::new();
    lab.sh("echo true > insert.sh; chmod +x insert.sh");
    for (flags, words) in [
        (
            "--run ./insert.sh --check true",
            r#"has no ./insert.sh; write "$PWD/insert.sh""#,
        ),
        (
            "--run true --check 'echo why; false'",
            "the test itself is wrong: without any fault, the check exited with status 1\n    why",
        ),
        ("--setup false --run true --check true", "the setup exited"),
        (
            "--run true --check true --fault 'crash --file typo --count 1' --runs 2",
            "struck in no run: there is no file",
        ),
        (
            "--run true --check true --fault 'crash --tips 99999'",
            "--fault crash: tip 99999 is out of range",
        ),
        ("--run true --check true --fault powercut", "power-cut"),
        ("--run true --check true --runs 0", "out of range"),
        ("--run true --check true --for 0s", "--for must be longer"),
        (
            "--run true --check true --atomic-size 1000",
            "multiple of 512",
        ),
        (
            "--run true --check true --mkfs-options -q",
            "choose one with --on",
        ),
        (
            "--run true --check true --point end,end",
            "one point for each fault",
        ),
    ] {
        lab.fails(
            &format!("memsfs test {SMALL} --scratch . {flags}"),
            2,
            words,
        );
    }
    assert_nothing_is_left(&lab);
}

#[test]
fn ctrl_c_leaves_no_mount_no_loop_device_and_no_process() {
    needs_root();
    let lab = Lab::new();
    for on in ["memsfs", "ext4"] {
        let run =
            "(setsid sh -c \\\"echo \\\\\\$\\\\\\$ > $PWD/pid; exec sleep 600\\\" &); sleep 600";
        lab.fails(&format!("set -m; rm -f pid; memsfs test {SMALL} --scratch . --on {on} --run \"{run}\" --check true &
            until test -s pid; do sleep 0.01; done; kill -INT -$!; wait $!"), 1, "interrupted");
        lab.sh("ended $(cat pid)");
        assert_nothing_is_left(&lab);
    }
}

#[test]
fn the_library_finds_the_careless_closure_and_not_the_careful_one() {
    let said = Lab::new().sh("TMPDIR=$PWD $(dirname $(which memsfs))/examples/power_cuts");
    assert!(
        !said.starts_with("in place: 0 ") && said.ends_with("by rename: 0 of 20 runs failed"),
        "{said}"
    );
}

#[test]
fn output_that_goes_to_dev_stdout_is_kept_whole() {
    let run = "--run 'for n in 1 2 3; do echo $n > /dev/stdout; done; seq 4 99999'";
    let check = "--check 'seq 99999 | cmp - $MEMSFS_OUTPUT'";
    let report = report(
        &Lab::new(),
        &format!("memsfs test {SMALL} {run} {check} --runs 1"),
    );
    assert_eq!(report["failed"], 0);
    assert!(
        report["warnings"][0]
            .as_str()
            .unwrap()
            .contains("never made the device flush")
    );
}

#[test]
fn a_program_that_only_reads_meets_its_read_errors() {
    let lab = Lab::new();
    let test = format!(
        "memsfs test {SMALL} --setup 'seq 99999 > f' --run 'dd if=f bs=64k iflag=direct | wc -l' --check 'grep -x 99999 $MEMSFS_OUTPUT'"
    );
    lab.fails(
        &format!("{test} --fault 'io-errors --on read --count 1' --runs 3 --seed 1"),
        3,
        "point before-read:",
    );
}
