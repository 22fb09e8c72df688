//! `memsfs run`.

use serde_json::{Value, json};

use crate::support::*;

const RUN: &str = "run --set travel_um=20 --scratch .";

fn each(report: &Value, pointer: &str) -> Vec<Value> {
    let results = report["results"].as_array().unwrap().iter();
    results
        .map(|it| it.pointer(pointer).cloned().unwrap_or_default())
        .collect()
}

fn medians(report: &Value, figure: &str) -> Vec<f64> {
    let medians = each(report, &format!("/{figure}/median"));
    medians.iter().map(|it| it.as_f64().unwrap()).collect()
}

#[test]
fn each_combination_reads_the_setup_cold_and_the_busy_time_repeats() {
    needs_root();
    let lab = Lab::new();
    // With its cache, the disk would read ahead for as long as a slow host leaves it idle.
    let report = lab.json(&format!(
        r#"{RUN} --device g2,atlas10k --set cache=false --on memsfs,ext4 --repeat 2 --csv all.csv --plot all.svg \
            --setup 'for n in $(seq 30); do seq 5000 > $n; done' --run "cat * > /dev/null; echo >> $PWD/runs""#
    ));
    assert_eq!(
        each(&report, "/name"),
        [
            "g2, memsfs",
            "g2, ext4",
            "atlas10k, memsfs",
            "atlas10k, ext4"
        ]
    );
    assert!(
        medians(&report, "bytes")
            .iter()
            .all(|bytes| (700e3..1500e3).contains(bytes)),
        "{report:#}"
    );
    let busy = medians(&report, "busy_ms");
    assert!(
        busy[2] > 1.5 * busy[0] && busy[3] > 1.5 * busy[1],
        "{busy:?}"
    );
    let first = &report["results"][0]["busy_ms"];
    assert!(
        first["max"].as_f64() < first["min"].as_f64().map(|min| 1.03 * min),
        "{first}"
    );
    assert_eq!(each(&report, "/busy_ms/ratio")[2], busy[2] / busy[0]);
    assert_eq!(
        each(&report, "/parameters/travel_um"),
        [json!(20.0), json!(20.0), Value::Null, Value::Null]
    );
    assert_eq!(each(&report, "/energy_mj")[2], Value::Null);
    let left = lab.sh("wc -l < runs; wc -l < all.csv; xmllint --noout all.svg; ls");
    assert_eq!(left, "8\n5\nall.csv\nall.svg\nmnt\nruns");
}

#[test]
fn aging_leaves_its_share_in_use_out_of_the_programs_way_and_repeats() {
    let lab = Lab::new();
    let files = |seed: u64| {
        lab.sh(&format!(
            r#"memsfs {RUN} --age 60% --seed {seed} --repeat 1 --run "test -z \"\$(ls)\" && stat -fc '%a %b' . > $PWD/space && memsfs map .. --json > $PWD/map" >&2; jq -c '.files[] | select(.path | contains("aged")) | .extents' map | cksum"#
        ))
    };
    let [first, again, other] = [1, 1, 2].map(files);
    let space = lab.sh("cat space");
    let (free, all) = space.split_once(' ').unwrap();
    let free_share = free.parse::<f64>().unwrap() / all.parse::<f64>().unwrap();
    assert!((0.37..0.43).contains(&free_share), "{space}");
    assert!(first == again && first != other, "{first} {again} {other}");
}

#[test]
fn under_ext4_the_devices_options_reach_the_device_and_the_others_ext4() {
    needs_root();
    let lab = Lab::new();
    lab.json(&format!(
        r#"{RUN} --on ext4 --repeat 1 -o noatime,time_scale=2 -o "record=$PWD/log.csv" \
            --run "seq 99 > f; findmnt -no FSTYPE,OPTIONS -T . > $PWD/mounted""#
    ));
    let mounted = lab.sh("cat mounted");
    assert!(
        mounted.starts_with("ext4") && mounted.contains("noatime"),
        "{mounted}"
    );
    lab.sh("grep -q ,write, log.csv");
    lab.fails(
        &format!("memsfs {RUN} --on ext4 --run true -o time-scale=slow"),
        2,
        "not a number",
    );
}

#[test]
fn a_fault_degrades_the_device_for_the_whole_run() {
    let lab = Lab::new();
    let read = |flags: &str| {
        let report = lab.json(&format!(
            "{RUN} --raid 5 --spare-members 1 --repeat 1 --setup 'seq 500000 > f' --run 'dd if=f of=/dev/null bs=64K iflag=direct' {flags}"
        ));
        medians(&report, "bytes")[0]
    };
    assert!(read("--fault 'device --member 1'") > 1.4 * read(""));
    lab.fails(
        &format!(
            "memsfs {RUN} --setup 'seq 9000 > f' --run 'cat f' --fault 'crash --file f --count 5'"
        ),
        1,
        "Input/output error",
    );
}

#[test]
fn a_wrong_command_or_flag_gives_no_figures_and_leaves_nothing() {
    let lab = Lab::new();
    for (flags, status, words) in [
        (
            "--run 'echo oops >&2; false'",
            1,
            "the program exited with status 1\n    oops",
        ),
        ("--setup false --run true", 1, "the setup exited"),
        ("--run 'sleep 100' --timeout 100ms", 1, "did not end within"),
        ("--run true --age 95%", 2, "--age is out of range"),
        ("--run true --repeat 0", 2, "--repeat is out of range"),
        ("--run true --fault power-cut", 2, "keeps working"),
        (
            "--run true --on ext4 --layout simple",
            2,
            "--layout is for memsfs",
        ),
        ("--run true --plot no/such.svg", 1, "no/such.svg"),
    ] {
        lab.fails(&format!("memsfs {RUN} {flags}"), status, words);
    }
    lab.fails(
        &format!(r#"memsfs {RUN} --run "touch $PWD/mnt/up; sleep 100" & until test -e mnt/up; do sleep 0.01; done; kill $!; wait $!"#),
        1,
        "interrupted",
    );
    assert_eq!(lab.sh("ls"), "mnt");
}

#[test]
fn flags_that_would_have_no_effect_are_refused_or_named() {
    let lab = Lab::new();
    let run = format!("memsfs {RUN} --repeat 1 --run 'seq 99 > a'");
    lab.fails(
        &format!("{run} --csv same --plot ./same"),
        2,
        "a file of its own",
    );
    for options in [
        "scheduler=fcfs",
        "Scheduler=fcfs",
        "noatime, scheduler=fcfs",
    ] {
        lab.fails(&format!("{run} -o '{options}'"), 2, "give --scheduler");
    }
    let said = lab.sh(&format!(
        "{run} -o timing=off --fault 'crash --random 1 --after 1h'"
    ));
    assert!(
        said.contains("queue of one") && said.contains("did not strike"),
        "{said}"
    );
}
