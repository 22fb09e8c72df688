//! `--server` and `--ready`.

use super::*;

/// It stores each line that comes through its pipe, acknowledges it, and saves everything when it is stopped. It does
/// not start on a store that has the line "bad".
const SERVER: &str = r#"echo "starting as job $MEMSFS_JOB"
if grep -s bad store; then exit 7; fi
trap 'touch stopped; exit' TERM
rm -f $1/in $1/out stopped; mkfifo $1/in $1/out; touch $1/ready
while read -r line < $1/in; do echo "$line" >> store; $2 store; echo "$line" > $1/out; done"#;

fn with_server(lab: &Lab, sync: &str, flags: &str) -> String {
    std::fs::write(lab.path("server"), SERVER).unwrap();
    std::fs::write(
        lab.path("put"),
        "echo $1 > $(dirname $0)/in; cat $(dirname $0)/out",
    )
    .unwrap();
    format!(r#"--server "sh $PWD/server $PWD {sync}" --ready "rm $PWD/ready" {flags}"#)
}

#[test]
fn the_cut_comes_before_the_server_is_stopped() {
    let lab = Lab::new();
    let flags = r#"--setup "sh $PWD/put 0" --run "sh $PWD/put 1" --check 'grep 0 store && grep -f $MEMSFS_OUTPUT store' --point end"#;
    assert_eq!(tested(&lab, &with_server(&lab, "sync", flags))["failed"], 0);
    let careless = tested(
        &lab,
        &with_server(&lab, "true", &format!("{flags} --keep kept")),
    );
    assert_eq!(careless["failures"][0]["server_log"], "starting as job 0");
    lab.fails("memsfs test --recheck kept", 3, "server: starting as job 0");
    assert_nothing_is_left(&lab);
}

#[test]
fn a_server_that_does_not_come_up_after_the_fault_fails_the_run() {
    let lab = Lab::new();
    let flags = "--run 'echo bad > store; sync store; rm store' --check true --point end";
    let failure = &tested(&lab, &with_server(&lab, "sync", flags))["failures"][0];
    assert_eq!(
        failure["reason"],
        "the server exited with status 7 before it was ready"
    );
    assert_eq!(failure["output"], "starting as job 0\nbad");
}

#[test]
fn a_server_that_hangs_after_an_error_fails_the_run() {
    let server = r#"--server 'touch up; until rm go; do sleep 0.01; done; sync . || trap "" TERM; touch done; sleep 600' --ready 'rm up'"#;
    let run = "--run 'touch go; until test -e done; do sleep 0.01; done' --check true";
    let fault = format!(
        "--fault 'io-errors --on flush --count 1' --point start --timeout {}s",
        3 * slowdown()
    );
    let report = tested(&Lab::new(), &format!("{server} {run} {fault}"));
    assert!(
        report["failures"][0]["reason"]
            .as_str()
            .unwrap()
            .ends_with("of SIGTERM"),
        "{report:#}"
    );
}

#[test]
fn a_daemon_is_stopped_and_a_server_that_is_wrong_is_told_why() {
    let lab = Lab::new();
    let test = format!("memsfs test {SMALL} --scratch . --run true --check true --runs 1");
    lab.sh(&format!(r#"{test} --server "setsid sleep 600 & echo \$! >> $PWD/pids" --ready 'sleep 0.1'; for pid in $(cat pids); do ended $pid; done"#));
    let timeout = format!("--timeout {}s", slowdown());
    for (flags, words) in [
        (
            "--server 'echo no port; exit 1' --ready false".to_owned(),
            "status 1 before it was ready\n    no port",
        ),
        (
            format!("--server 'echo up; sleep 600' --ready 'echo refused; false' {timeout}"),
            "refused\n    server: up",
        ),
        (
            format!("--server 'trap \"\" TERM; touch up; sleep 600' --ready 'rm up' {timeout}"),
            "of SIGTERM",
        ),
        ("--server true".to_owned(), "--ready"),
    ] {
        lab.fails(&format!("{test} {flags}"), 2, words);
    }
    assert_nothing_is_left(&lab);
}
