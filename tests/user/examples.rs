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

#[test]
fn the_commands_of_the_readme_and_the_guide_work() {
    for page in [
        include_str!("../../README.md"),
        include_str!("../../docs/guide.md"),
    ] {
        let blocks = page
            .split("```sh\n")
            .skip(1)
            .map(|rest| rest.split("```").next().unwrap());
        let script: String = blocks
            .filter(|block| !block.starts_with("scripts/"))
            .collect();
        assert!(script.contains("memsfs unmount"));
        Lab::new().sh(&format!("rmdir mnt\n{script}"));
    }
}

#[test]
fn the_manual_pages_and_completions_cover_the_commands() {
    Lab::new().sh("memsfs manuals man; grep -q cluster man/memsfs-inject-crash.1; grep -q raid man/mkfs-memsfs.1
        . <(memsfs completions bash); complete -p memsfs mkfs-memsfs");
}

#[test]
fn the_table_of_the_validation_page_is_what_reproduce_computes() {
    let (lab, page) = (Lab::new(), include_str!("../../docs/validation.md"));
    let results = lab.json("reproduce --out results")["results"]
        .as_array()
        .unwrap()
        .clone();
    for result in &results {
        let row = ["result", "paper", "ours", "why"]
            .map(|key| result[key].as_str().unwrap())
            .join(" | ");
        assert!(page.contains(&row), "docs/validation.md lacks: {row}");
    }
    let counts = lab.sh("cd results; grep -c '<svg' index.html; grep -c . results.csv; grep -cE 'src=|href=' index.html || true");
    assert_eq!(counts, format!("25\n{}\n0", results.len() + 1));
}
