//! The examples do what they say.

use crate::support::*;

#[test]
fn the_rust_example_loses_nothing() {
    let said = Lab::new().sh("TMPDIR=$PWD $(dirname $(which memsfs))/examples/crash_tips");
    assert!(
        said.starts_with("crashed 4 tips") && said.ends_with("lost nothing"),
        "{said}"
    );
}

#[test]
fn sqlite_survives_the_shell_example() {
    let said = Lab::new().sh("TMPDIR=$PWD $SOURCE/examples/sqlite-under-crashes.sh");
    assert!(
        said.contains("12 failed") && said.ends_with("all 2000 rows are there"),
        "{said}"
    );
}

#[test]
fn every_fio_job_is_valid() {
    let lab = Lab::new();
    assert_eq!(lab.sh("for job in $SOURCE/examples/fio/*.fio; do TARGET=mnt/a fio --parse-only $job 2>&1; done"), "");
}
