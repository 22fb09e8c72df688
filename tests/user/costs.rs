//! Where the sled's time has gone: the request log, `status --by`, the heat map and `locate`.

use std::collections::{BTreeMap, HashMap};

use serde_json::{Value, json};

use crate::support::*;

type Row = HashMap<String, String>;

fn log(lab: &Lab) -> Vec<Row> {
    let rows = csv::Reader::from_path(lab.path("log.csv")).unwrap();
    rows.into_deserialize().map(Result::unwrap).collect()
}

fn number(row: &Row, column: &str) -> f64 {
    row[column].parse().unwrap()
}

fn service_ms_by(rows: &[Row], column: &str) -> BTreeMap<String, f64> {
    let mut sums = BTreeMap::new();
    for row in rows {
        *sums.entry(row[column].clone()).or_default() +=
            number(row, "done_ms") - number(row, "start_ms");
    }
    sums
}

fn busy_ms_by(report: &Value, list: &str, key: &str) -> BTreeMap<String, f64> {
    let entry = |it: &Value| {
        (
            it[key].as_str().unwrap().to_owned(),
            it["busy_ms"].as_f64().unwrap(),
        )
    };
    report[list].as_array().unwrap().iter().map(entry).collect()
}

#[test]
fn the_log_and_both_lists_add_up_to_the_busy_time_with_every_cause() {
    let lab = Lab::small();
    lab.sh("mkdir mnt/d; for n in $(seq 40); do seq 2000 > mnt/d/$n; done; seq 400000 > mnt/large; memsfs unmount mnt");
    lab.mount("--no-host-sync --record log.csv");
    lab.sh("cat mnt/d/* mnt/large > /dev/null; for n in 1 2; do echo $n >> mnt/synced; sync mnt/synced; done
        memsfs inject mnt crash --file large --count 1; memsfs rebuild mnt; memsfs scrub mnt");
    let by_cause = lab.json("status mnt --by cause");
    let by_file = busy_ms_by(&lab.json("status mnt --by file"), "by_file", "path");
    let heat = lab.json("map mnt --heat")["heat_ms"].clone();
    let heat_ms: Vec<Vec<f64>> = serde_json::from_value(heat).unwrap();
    let rows = log(&lab);

    let logged = service_ms_by(&rows, "cause");
    assert_eq!(logged.len(), 6, "{logged:?}");
    for (cause, busy_ms) in busy_ms_by(&by_cause, "by_cause", "cause") {
        assert!(
            busy_ms > 0.0 && (busy_ms - logged[&cause]).abs() < 1e-3,
            "{cause}"
        );
    }
    let busy_ms = by_cause["io"]["busy_ms"].as_f64().unwrap();
    for sum_ms in [
        logged.values().sum(),
        by_file.values().sum(),
        heat_ms.concat().iter().sum::<f64>(),
    ] {
        assert!((sum_ms - busy_ms).abs() < 1e-3, "{sum_ms} {busy_ms}");
    }
    let logged = service_ms_by(&rows, "path");
    for path in (1..=40)
        .map(|n| format!("/d/{n}"))
        .chain(["/large".into(), "/synced".into()])
    {
        assert!((logged[&path] - by_file[&path]).abs() < 1e-3, "{path}");
    }
    let syncs = rows.iter().filter(|row| row["op"] == "flush");
    assert_eq!(
        Vec::from_iter(syncs.map(|row| &row["path"])),
        ["/synced"; 2]
    );
}

#[test]
fn write_back_names_the_writer_and_the_file_even_if_that_is_gone_and_the_log_replays() {
    let lab = Lab::mounted(SMALL, "--no-host-sync --record log.csv");
    let name = r#"a, "b"; #c"#;
    let pids = lab.sh(&format!(
        "mkdir mnt/d; seq 9000 > 'mnt/d/{name}' & echo $!; wait; seq 3000 > mnt/d/gone & echo $!; wait
        sync mnt; rm mnt/d/gone; memsfs unmount mnt"
    ));
    let rows = log(&lab);
    for ((name, sectors), pid) in [(name, 88.0), ("gone", 32.0)].into_iter().zip(pids.lines()) {
        let own = || {
            rows.iter()
                .filter(|row| row["path"] == format!("/d/{name}"))
        };
        assert!(
            own().all(|row| row["pid"] == pid && row["cause"] == "data"),
            "{name}"
        );
        assert_eq!(
            own().map(|row| number(row, "sectors")).sum::<f64>(),
            sectors
        );
    }
    let accesses = rows
        .iter()
        .filter_map(|row| row["access"].parse::<u64>().ok());
    let replay = &lab.json(&format!("simulate {SMALL} --trace log.csv"))["runs"][0];
    assert_eq!(
        json!([replay["requests"], replay["scheduler"]]),
        json!([accesses.max(), null])
    );
}

#[test]
fn the_files_of_one_sweep_get_a_row_each_and_replay_as_one_access() {
    let lab = Lab::mounted("--layout simple", "--no-host-sync --record log.csv");
    lab.sh("for n in $(seq 50); do echo $n > mnt/$n; done; memsfs unmount mnt");
    let rows = log(&lab);
    let data = Vec::from_iter(rows.iter().filter(|row| row["cause"] == "data"));
    assert_eq!(data.len(), 50);
    assert!(
        data.windows(2)
            .any(|two| two[0]["access"] == two[1]["access"])
    );
    let replay = &lab.json("simulate --trace log.csv")["runs"][0];
    let replayed_ms =
        replay["service_ms"]["mean"].as_f64().unwrap() * replay["requests"].as_f64().unwrap();
    assert!((replayed_ms - service_ms_by(&rows, "op")["write"]).abs() < 1e-3);
}

#[test]
fn locate_names_the_file_on_a_mount_and_in_an_image() {
    let lab = Lab::small();
    lab.sh("mkdir mnt/d; seq 9000 > mnt/d/f");
    let lbn = lab.json("map mnt d/f")["files"][0]["extents"][0]["lbn"]
        .as_u64()
        .unwrap()
        + 9;
    assert_eq!(lab.json(&format!("locate mnt {lbn}"))["path"], "/d/f");
    lab.sh("memsfs unmount mnt");
    assert!(
        lab.sh(&format!("memsfs locate dev.img {lbn}"))
            .contains("belongs to /d/f")
    );
    assert_eq!(lab.json("locate dev.img 0")["path"], Value::Null);
    for command in ["status dev.img --by file", "map dev.img --heat"] {
        lab.fails(&format!("memsfs {command}"), 2, "only a mount counts");
    }
}

#[test]
fn an_enclosure_counts_its_callers_requests_apart_from_its_members_accesses() {
    let lab = Lab::mounted("--raw --raid 5 --set idle_timeout_ms=1e9", FAST);
    let read = || {
        lab.sh("memsfs status mnt --reset; fio --name=r --filename=mnt/device --rw=randread --direct=1 --number_ios=1000 --randseed=1");
        let status = lab.status();
        (status.io, status.member_io.unwrap())
    };
    let healthy = read();
    lab.sh("memsfs inject mnt device --member 1");
    let degraded = read();
    assert_eq!(
        [healthy.0.reads, healthy.1.reads, degraded.0.reads],
        [1000; 3]
    );
    assert!(degraded.1.reads > 1400, "{degraded:?}");
    assert!(
        degraded.0.response_ms.mean > 1.02 * healthy.0.response_ms.mean,
        "{healthy:?} {degraded:?}"
    );
}

#[test]
fn timing_off_is_mentioned_wherever_its_times_are_shown() {
    let lab = Lab::mounted(SMALL, &format!("{FAST} --scheduler sptf"));
    for command in ["status mnt", "status mnt --by file", "map mnt --heat"] {
        assert!(
            lab.sh(&format!("memsfs {command}"))
                .contains("a queue of one"),
            "{command}"
        );
    }
    let status = lab.status();
    assert!(status.warnings[0].contains("a queue of one") && status.notes == status.warnings);
}
