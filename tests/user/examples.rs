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
fn the_commands_of_the_readme_work() {
    let compared = follow(include_str!("../../README.md"));
    for name in ["memsfs inject", "fio", "memsfs test"] {
        assert!(
            compared.iter().any(|command| command.starts_with(name)),
            "the README shows no output of {name}"
        );
    }
}

#[test]
fn the_commands_of_the_guide_print_what_it_shows() {
    let compared = follow(include_str!("../../docs/guide.md"));
    for name in ["memsfs status", "memsfs map", "memsfs simulate"] {
        assert!(
            compared.iter().any(|command| command.starts_with(name)),
            "the guide shows no output of {name}"
        );
    }
}

/// Runs a page's `sh` and `console` blocks in order. In a `console` block, each command follows `$ `
/// and must print the lines below it. Returns those commands.
fn follow(page: &str) -> Vec<&str> {
    let mut script = String::from("rmdir mnt\n");
    let mut shown = Vec::new();
    for block in page.split("```").skip(1).step_by(2) {
        if let Some(commands) = block.strip_prefix("sh\n") {
            // The scripts run these very tests.
            if !commands.starts_with("scripts/") {
                script += commands;
            }
        } else if let Some(session) = block.strip_prefix("console") {
            for step in session.split("\n$ ").skip(1) {
                let (command, output) = step.split_once('\n').unwrap_or((step, ""));
                script += &format!("{{ {command}\n}} > output-{}\n", shown.len());
                shown.push((command, output));
            }
        }
    }
    assert!(script.contains("memsfs unmount"));
    let lab = Lab::new();
    lab.sh(&script);
    for (nth, (command, output)) in shown.iter().enumerate() {
        let printed = String::from_utf8(lab.read(&format!("output-{nth}"))).unwrap();
        // That depends on the kernel.
        let lines = printed.split_inclusive('\n');
        let printed = String::from_iter(
            lines.filter(|line| !line.starts_with("warning: `sync` does not reach")),
        );
        assert!(
            repeatable(&printed) == repeatable(output),
            "`{command}` printed\n{printed}\nbut the page shows\n{output}"
        );
    }
    shown.into_iter().map(|(command, _)| command).collect()
}

/// The lines of an output. Only fio's and the status of a mount have parts that differ between runs, and those
/// are left out: the process, the type of mount, and whatever depends on the host's clock.
fn repeatable(output: &str) -> Vec<String> {
    let is_of_a_mount = output.contains("served by process") || output.starts_with("ms ");
    let mask = |line: &str| {
        if line.trim_start().starts_with("lat (") && line.contains("avg=") {
            return Some("fio's latency".into());
        }
        let words = line.split_whitespace();
        let before = |varying: &str| line.split(varying).next().map(String::from);
        match words.clone().next().filter(|_| is_of_a_mount) {
            Some("warning") if line.contains("cannot keep up") => None,
            Some("timing") => Some("timing".into()),
            Some("device") => before("process"),
            Some("mount") => before("fuse"),
            Some("requests") => before("busy for"),
            Some("energy" | "ms" | "service" | "response" | "late") => {
                let words = words.map(|word| word.parse::<f64>().map_or(word, |_| "N"));
                Some(Vec::from_iter(words).join(" "))
            }
            _ => Some(line.to_owned()),
        }
    };
    output.lines().filter_map(mask).collect()
}

#[test]
fn the_manual_pages_and_completions_cover_the_commands() {
    Lab::new().sh("memsfs manuals man; grep -q cluster man/memsfs-inject-crash.1; grep -q raid man/mkfs-memsfs.1
        . <(memsfs completions bash); complete -p memsfs mkfs-memsfs");
}

#[test]
fn the_table_of_the_validation_page_is_what_reproduce_computes() {
    let lab = Lab::new();
    let page = include_str!("../../docs/validation.md");
    let report = lab.json("reproduce --out results");
    for tally in report["summary"].as_array().unwrap() {
        let row = format!(
            "| {} | {} | {} |",
            tally["agree"], tally["explained"], tally["open"]
        );
        assert!(page.contains(&row), "docs/validation.md lacks: {row}");
    }
    let results = report["results"].as_array().unwrap();
    for result in results {
        let row = ["result", "paper", "ours", "verdict", "why"]
            .map(|key| result[key].as_str().unwrap())
            .join(" | ");
        assert!(page.contains(&row), "docs/validation.md lacks: {row}");
    }
    let counts = lab.sh("cd results; grep -c '<svg' index.html; grep -c . results.csv; grep -cE 'src=|href=' index.html || true");
    assert_eq!(counts, format!("34\n{}\n0", results.len() + 1));
}
