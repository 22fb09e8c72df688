//! Traces as the real tools write and pack them.

use std::path::Path;

use serde_json::json;

use crate::support::*;

const SAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/traces");

fn counts(lab: &Lab, flags: &str) -> [u64; 3] {
    let report = lab.json(&format!("simulate --trace {flags}"));
    ["requests", "reads", "bytes"].map(|key| report["runs"][0][key].as_u64().unwrap())
}

#[test]
fn fios_own_log_is_understood() {
    let lab = Lab::new();
    lab.sh("fio --name=a --filename='a file' --size=1M --rw=randrw --number_ios=40 --rate_iops=100 --write_iolog=io.log");
    let report = lab.json("simulate --trace io.log");
    assert_eq!(
        (&report["runs"][0]["requests"], &report["runs"][0]["bytes"]),
        (&json!(40), &json!(40 * 4096))
    );
    assert!(
        report["trace"]["duration_ms"].as_f64().unwrap() > 100.0,
        "{report}"
    );
}

#[test]
fn a_wait_in_fios_old_log_counts_from_the_wait_before() {
    let lab = Lab::new();
    lab.sh("printf 'fio version 2 iolog\nf read 0 4096\nf wait 5000 0\nf read 0 4096\nf read 0 4096\nf wait 5000 0\nf read 0 4096\n' > io.log");
    let times = lab.sh("memsfs simulate --trace io.log --log log.csv >&2; awk -F, 'NR > 1 { print $1, $7 }' log.csv");
    let times = Vec::from_iter(
        times
            .split_whitespace()
            .map(|time| time.parse::<f64>().unwrap()),
    );
    assert_eq!(
        [times[0], times[2], times[4], times[6]],
        [0.0, 5.0, times[3], 10.0]
    );
}

#[test]
fn what_the_packers_write_is_read_by_its_content_and_damage_is_an_error() {
    let lab = Lab::new();
    lab.sh("seq 0 29999 | awk '{ print $1 \",read,\" $1 * 7919 % 100003 \",8\" }' > plain; echo About > README");
    for packer in ["gzip", "xz", "bzip2", "zstd", "zstd --long=27"] {
        lab.sh(&format!(
            "{packer} < plain > one; cat one one > two; tar -c README plain | {packer} > archive"
        ));
        for (file, requests) in [("one", 30_000), ("two", 60_000), ("archive", 30_000)] {
            assert_eq!(
                counts(&lab, file),
                [requests, requests, requests * 4096],
                "{packer} {file}"
            );
        }
        lab.sh("head -c -3 one > cut; cp one flipped; printf 'xxxx' | dd of=flipped bs=1 seek=9000 conv=notrunc");
        for file in ["cut", "flipped"] {
            lab.sh(&format!("! memsfs simulate --trace {file} > said 2> why && test ! -s said && grep -q {file} why"));
        }
    }
    lab.sh("cp plain other; tar -cJf both plain other");
    lab.fails(
        "memsfs simulate --trace both",
        2,
        "--trace-member one of plain, other",
    );
    assert_eq!(counts(&lab, "both --trace-member other")[0], 30_000);
}

#[test]
fn any_name_for_a_set_of_blktrace_files_gives_the_whole_set() {
    let lab = Lab::new();
    lab.sh(&format!(
        "mkdir set; head -c 48 '{SAMPLES}/blktrace' > set/sda.blktrace.2; tail -c 96 '{SAMPLES}/blktrace' > set/sda.blktrace.0; touch set/sda.blktrace.1"
    ));
    for name in [
        "set",
        "set/sda",
        "set/sda.blktrace.1",
        "set/sda.blktrace.0 set/sda.blktrace.2",
    ] {
        assert_eq!(counts(&lab, name), [3, 2, 12800], "{name}");
    }
    lab.fails(
        "memsfs simulate --trace set --log set/sda.blktrace.2",
        2,
        "would be overwritten",
    );
}

#[test]
fn the_recorded_device_stands_beside_the_simulated_one() {
    let lab = Lab::new();
    let said = lab.sh(&format!(
        "cp '{SAMPLES}/biosnoop' trace; memsfs simulate --trace trace --plot a.svg"
    ));
    assert!(
        said.contains("3 requests over 0.004 s, 4.27 kB on average, 66.7% reads"),
        "{said}"
    );
    let row = said
        .lines()
        .find(|line| line.starts_with("recorded device"))
        .unwrap();
    assert!(
        row.contains(" 1.250 ") && row.contains(" 1.625 ") && row.contains(" 0.500 "),
        "{row}"
    );
    assert!(
        lab.sh("xmllint --xpath 'string(/)' a.svg")
            .contains("recorded device")
    );
    assert_eq!(
        lab.json("simulate --trace trace")["trace"]["recorded"]["response_ms"]["mean"],
        json!(1.25)
    );
    assert!(
        lab.sh("memsfs simulate --trace trace --speedup 2")
            .contains("own arrival times")
    );
}

#[test]
#[ignore = "the public traces may not be copied into the project; MEMSFS_TRACES names their directory"]
fn the_public_traces_give_their_published_counts() {
    let traces = std::env::var_os("MEMSFS_TRACES").expect("MEMSFS_TRACES is not set");
    let run = |name: &str, flags: &str| {
        Lab::new().json(&format!(
            "simulate --trace '{}' {flags}",
            Path::new(&traces).join(name).display()
        ))["runs"][0]
            .clone()
    };
    for (name, counts) in [
        ("disksim-ascii.trace", [100_000, 79_634, 520_539_136]),
        ("mqsim-tpcc.trace", [6999, 4381, 59_718_656]),
        ("atlas10k-measured.trace", [10_000, 6569, 32_282_624]),
        ("blkparse.txt", [673, 161, 134_877_184]),
        ("hplajw.srt.xz", [44_519, 13_040, 263_305_216]),
        ("hp-2003.srt.bz2", [43_000, 10_568, 682_204_160]),
    ] {
        let run = run(name, "");
        assert_eq!(
            ["requests", "reads", "bytes"].map(|key| run[key].as_u64().unwrap()),
            counts
        );
    }
    let mean_ms = run("atlas10k-measured.trace", "--device atlas10k")["response_ms"]["mean"]
        .as_f64()
        .unwrap();
    assert!((mean_ms / 3.893 - 1.0).abs() < 0.1, "{mean_ms}");
}
