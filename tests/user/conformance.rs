//! The public test suites, which `scripts/test` installs.

use crate::support::*;

pub const FSX: &str = "fsx -f $SOURCE/tests/conformance/fsx.toml -P .";

/// The second filesystem lets the two `EXDEV` cases run. The case for `EMLINK` cannot run on FUSE,
/// whose limit glibc does not know; the filesystem's own tests have it.
#[test]
fn pjdfstest_finds_nothing_and_skips_no_more_than_on_ext4() {
    let lab = Lab::shared();
    let report =
        lab.sh("pjdfstest -c $SOURCE/tests/conformance/pjdfstest.toml -p $PWD/mnt -s $PWD");
    let summary = report.lines().last().unwrap();
    let counts: Vec<u32> = summary
        .split([' ', ','])
        .filter_map(|word| word.parse().ok())
        .collect();
    assert!(
        matches!(counts[..], [0, skipped, passed, ..] if skipped <= 15 && passed >= 383),
        "{report}"
    );
    lab.remount();
}

#[test]
fn fsx_finds_nothing() {
    let lab = Lab::small();
    lab.sh(&format!("{FSX} -N 10000 -S 1 mnt/file"));
    lab.remount();
}

#[test]
fn fsx_finds_nothing_while_tips_crash_and_rebuild() {
    let lab = Lab::mounted(&format!("{SMALL} --set spare_tips=2000"), FAST);
    lab.sh(&format!(
        "{FSX} -N 10000 -S 2 mnt/file & fsx=$!
        for round in $(seq 400); do
            kill -0 $fsx 2> /dev/null || break
            memsfs inject mnt crash --file file --count 4 || true; sleep 0.05; memsfs rebuild mnt
        done; wait $fsx"
    ));
    let status = lab.status();
    assert!(
        status.tips.failed.len() >= 8 && status.errors.corrected_sectors > 0,
        "{status:?}"
    );
    lab.remount();
}
