//! What a CI job needs: limits of time, signals, the JUnit file, and kept failures.

use super::*;

const ALWAYS_LOSES: &str = "--point end --run 'echo $$ > f; echo done $$'";

#[test]
fn sigterm_leaves_a_report_of_the_runs_so_far() {
    let lab = Lab::new();
    for (check, status, failures) in [("cat f", 3, ">= 2"), ("true", 1, "= 0")] {
        let test = format!(
            "memsfs test {SMALL} --scratch . {ALWAYS_LOSES} --check \"echo >> $PWD/checks; {check}\" --for 1h"
        );
        lab.fails(
            &format!(
                "rm -f checks; touch checks; {test} --junit r.xml --name 'a<b' &
            until test $(wc -l < checks) -gt 5; do sleep 0.01; done; kill $!; wait $!"
            ),
            status,
            "was interrupted",
        );
        let holds = format!("count(//failure) {failures} and count(//error) = 1 and count(//testcase[@time > 0]) >= 2
            and //testsuite/@name = \"a<b\" and //testsuite/@tests = count(//testcase) and contains(//system-err, \"warning: \")");
        assert_eq!(lab.sh(&format!("xmllint --xpath '{holds}' r.xml")), "true");
        assert_nothing_is_left(&lab);
    }
}

#[test]
fn a_time_that_is_up_leaves_one_run_and_runs_limit_a_long_one() {
    let lab = Lab::new();
    for (limits, runs) in [("--for 1ms", 1), ("--for 1h --runs 2", 2)] {
        let report = tested(&lab, &format!("--run true --check true {limits}"));
        assert_eq!(
            (&report["runs"], &report["interrupted"]),
            (&json!(runs), &json!(false))
        );
    }
}

#[test]
fn sigkill_leaves_nothing_at_the_latest_after_the_next_test() {
    needs_root();
    let lab = Lab::new();
    let start = |on| {
        format!(
            r#"rm -f pid; memsfs test {SMALL} --scratch . --on {on} --check true --run "setsid sleep 600 & echo \$! > $PWD/pid; sleep 600" &
            until test -s pid; do sleep 0.01; done"#
        )
    };
    let until_clear = "while ls | grep -q memsfs-runs || grep -qs $PWD /sys/block/loop*/loop/backing_file; do sleep 0.01; done";
    for on in ["memsfs", "ext4"] {
        lab.sh(&format!(
            "{}; kill -9 $!; ended $(cat pid); {until_clear}",
            start(on)
        ));
        assert_nothing_is_left(&lab);
    }
    lab.sh(&format!("{}; kill -9 $(pgrep -P $! -f memsfs-cleaner) $!; ended $!; ended $(cat pid); grep -q $PWD /proc/mounts
        memsfs test {SMALL} --scratch . --run true --check true --runs 1; {until_clear}", start("ext4")));
    assert_nothing_is_left(&lab);
}

#[test]
fn failures_with_one_cause_are_listed_once() {
    let lab = Lab::new();
    let check = "--check \"test -s f && exit; echo >> $PWD/n; cat \\$MEMSFS_OUTPUT; test \\$(wc -l < $PWD/n) = 4 && echo other; false\"";
    let said = lab
        .run(&format!(
            "memsfs test {SMALL} --scratch . {ALWAYS_LOSES} {check} --runs 4"
        ))
        .stdout;
    let said = String::from_utf8(said).unwrap();
    assert!(
        said.matches(" failed with seed").count() == 2 && said.contains("3 runs have this cause"),
        "{said}"
    );
}

#[test]
fn a_kept_failure_has_its_files_and_can_be_checked_again() {
    let lab = Lab::new();
    let flags = "--setup 'pwd > path' --run 'echo a > a; sync a; echo b > b; echo done' --check 'rm a; cat b' --point end --runs 2 --keep kept";
    let report = tested(&lab, flags);
    let kept = report["failures"][0]["kept"].as_str().unwrap();
    assert_eq!(
        lab.sh(&format!("cd {kept}; ls files; cat files/a output")),
        "a\npath\na\ndone"
    );
    lab.fails("memsfs test --recheck kept", 3, "2 kept runs, 2 failed");
    lab.sh(&format!("memsfs test --recheck {kept} --check 'test $(cat path) = $PWD && cat a && grep done $MEMSFS_OUTPUT'"));
    lab.fails(
        &format!("memsfs test --recheck {kept}/files"),
        2,
        "holds no kept failure",
    );
    lab.fails(
        &format!("rm -r {kept}.img; memsfs test --recheck {kept}"),
        1,
        "No such file",
    );
    assert_nothing_is_left(&lab);
}
