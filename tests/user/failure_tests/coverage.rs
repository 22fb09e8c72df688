//! A pass must mean something: the states and errors that a test tries, and its warnings about those that it has not.

use super::*;

/// Its three acknowledgments come before their `fsync`, and Perl buffers them unless it has a terminal.
const EARLY_ACKNOWLEDGMENTS: &str = r#"--run 'perl -MIO::Handle -e "open F, q(>f); for (1..3) { syswrite F, q(x); print qq(\$_\n); F->sync }"'
    --check 'test $(cat f | wc -c) -ge $(wc -l < $MEMSFS_OUTPUT)'"#;

#[test]
fn a_terminal_lets_acknowledgments_out_and_a_pipe_gets_a_warning() {
    let lab = Lab::new();
    let flags = format!(
        "{} --point before-flush:1",
        EARLY_ACKNOWLEDGMENTS.replace('\n', " ")
    );
    let with_terminal = tested(&lab, &flags);
    assert_eq!(
        with_terminal["failures"][0]["acknowledgments"],
        json!(["1"])
    );
    let with_pipe = tested(&lab, &format!("{flags} --pipe"));
    assert_eq!(with_pipe["failed"], 0);
    assert_warns(&with_pipe, "only at the end");
    let careful = tested(
        &lab,
        "--run 'for n in 1 2; do echo > f; sync f; echo $n; done' --check true --runs 2",
    );
    assert_eq!(careful["warnings"], json!([]));
}

#[test]
fn only_faults_that_hit_something_count() {
    let lab = Lab::new();
    let direct_write = "--setup 'head -c 4K /dev/zero > f' --run 'dd if=/dev/zero of=f bs=4K count=1 oflag=direct conv=notrunc' --check true";
    for (fault, why) in [
        ("io-errors --on flush --count 1", "got no flush"),
        (
            "io-errors --on write --count 1 --after-writes 1000",
            "before the fault's delay",
        ),
        ("stall --for 1ms --after-writes 1", "none of its requests"),
        ("wear --tip-mttf 1000y", "no tip wore out"),
    ] {
        let report = tested(&lab, &format!("{direct_write} --fault '{fault}' --runs 2"));
        assert_eq!(report["delivered"], 0, "{fault}");
        assert_warns(&report, why);
    }
    for fault in [
        "'io-errors --on write --count 1' --runs 3",
        "'stall --for 2s' --point start --runs 1",
    ] {
        let report = tested(&lab, &format!("{direct_write} --fault {fault}"));
        assert_eq!(
            (&report["delivered"], &report["points"]),
            (&report["runs"], &json!(1))
        );
        assert_eq!(report["warnings"], json!([]));
    }
    let late_cut = tested(
        &lab,
        &format!("{direct_write} --fault 'power-cut --after-writes 1000' --runs 1"),
    );
    assert_warns(&late_cut, "struck only at the end");
}

#[test]
fn a_pass_says_what_it_could_not_see() {
    let lab = Lab::new();
    for (flags, words) in [
        (
            "--run '{ echo a > f; sync f; echo done; } | cat'",
            "only at the end",
        ),
        (
            "--run 'echo start; for n in 1 2 3; do sync .; echo $n; done | tac; sync .'",
            "most of it at once",
        ),
        (
            "--run 'test -t 1 && echo integer 1 || echo 1; sync .'",
            "where it prints",
        ),
        (
            "--run 'sync .' --point after-write:999",
            "struck only at the end",
        ),
        (
            "--run 'echo a > f' --fault 'io-errors --on flush --count 1' --fault power-cut --point start,after-change:1",
            "got no flush",
        ),
    ] {
        assert_warns(
            &tested(&lab, &format!("{flags} --check true --runs 1")),
            words,
        );
    }
}

#[test]
fn an_ignored_error_gets_a_warning_whose_advice_shows_the_loss() {
    let lab = Lab::new();
    let flags = "--run 'echo a > f; sync f; echo done' --check 'test ! -s $MEMSFS_OUTPUT || cat f' --fault 'io-errors --on flush --count 1' --seed 1";
    let alone = tested(&lab, &format!("{flags} --runs 2"));
    assert_eq!(alone["failed"], 0);
    assert_warns(&alone, "--fault power-cut");
    assert_ne!(
        tested(&lab, &format!("{flags} --fault power-cut --runs 30"))["failed"],
        0
    );
}

#[test]
fn a_page_is_torn_unless_the_device_keeps_it_whole() {
    let lab = Lab::new();
    let flags = r#"--setup 'head -c 1M /dev/zero > f' --run 'yes | dd of=f bs=16K seek=2 count=1 iflag=fullblock oflag=direct conv=notrunc'
        --check 'n=$(tr -d "\0" < f | wc -c); echo $n; test $((n % 16384)) = 0' --point end --runs 16 --seed 1"#.replace('\n', " ");
    let new_bytes = |more: &str| -> Vec<u64> {
        let report = tested(&lab, &format!("{flags} {more}"));
        let failures = report["failures"].as_array().unwrap().iter();
        failures
            .map(|failure| failure["output"].as_str().unwrap().parse().unwrap())
            .collect()
    };
    let by_sector = new_bytes("");
    assert!(
        by_sector.iter().all(|bytes| bytes % 512 == 0)
            && by_sector.iter().any(|bytes| bytes % 4096 > 0)
    );
    let by_block = new_bytes("--atomic-size 4K");
    assert!(!by_block.is_empty() && by_block.iter().all(|bytes| bytes % 4096 == 0));
    assert_eq!(new_bytes("--atomic-size 16K"), [0; 0]);
}

#[test]
fn a_commit_between_two_calls_shows_a_truncated_file_and_no_renamed_one() {
    let lab = Lab::new();
    let replaced_by = |run| {
        tested(
            &lab,
            &format!("--setup 'echo old > f' --run '{run}' --check 'test -s f' --runs 16 --seed 1"),
        )
    };
    let truncated = replaced_by("echo new > f; sync f");
    assert_eq!(truncated["failures"][0]["point"], "after-change:1");
    assert_eq!(replaced_by("echo new > g; sync g; mv g f")["failed"], 0);
}
