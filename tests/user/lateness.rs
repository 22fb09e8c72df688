//! What a mount does to be on time, and what it says when it is not.

use crate::{
    support::*,
    timing::{RANDOM_READS, fio},
};

/// The daemon's threads that have real-time priority, and whether any keep the processors awake.
fn threads(lab: &Lab) -> (String, bool) {
    let all = lab.sh("cut -d' ' -f2,41 /proc/$(daemon)/task/*/stat | sort");
    let real_time = all.lines().filter_map(|line| line.strip_suffix(" 1"));
    (real_time.collect(), all.contains("(awake)"))
}

#[test]
fn only_the_threads_on_a_requests_path_take_priority_and_only_where_they_should() {
    needs_root();
    let lab = Lab::new();
    lab.sh(&format!("mkfs-memsfs dev.img {SMALL}"));
    let unprivileged = "prlimit --rtprio=0 setpriv --bounding-set=-sys_nice";
    for (prefix, flags, has_priority) in [
        ("", "", Some(true)),
        ("", "--no-priority", Some(false)),
        ("", "-o no-priority", Some(false)),
        ("", "--timing off", None),
        (unprivileged, "", Some(false)),
        ("prlimit --rttime=200000", "", Some(false)),
    ] {
        lab.sh(&format!("{prefix} memsfs mount dev.img mnt {flags}; echo a > mnt/a; sync mnt/a; memsfs scrub mnt"));
        let (real_time, keeps_awake) = threads(&lab);
        let reported = lab.status().timing.map(|timing| timing.has_priority);
        assert_eq!(reported, has_priority, "{prefix} {flags}");
        if has_priority == Some(true) {
            assert_eq!((&*real_time, keeps_awake), ("(fuser-0)(timer)", false));
        } else {
            assert_eq!(real_time, "", "{prefix} {flags}");
            assert!(has_priority.is_some() || !keeps_awake);
        }
        lab.sh("memsfs unmount mnt");
    }
}

#[test]
fn status_and_unmount_warn_of_a_host_that_cannot_keep_up() {
    let lab = Lab::mounted("--raw", "--time-scale 0.001 --no-priority");
    let work = || fio(&lab, &format!("{RANDOM_READS} --number_ios=200"));
    work();
    let status = lab.status();
    let timing = status.timing.unwrap();
    assert!(
        timing.replies == 200 && timing.mean_error > 0.03,
        "{timing:?}"
    );
    for words in ["cannot keep up", "without --no-priority", "--time-scale"] {
        assert!(status.warnings[0].contains(words), "{:?}", status.warnings);
    }
    lab.sh("memsfs status mnt --reset");
    assert_eq!(lab.status().warnings, [""; 0]);
    work();
    assert!(lab.sh("memsfs unmount mnt 2>&1").contains("cannot keep up"));
}

#[test]
fn the_warning_names_the_hosts_flush_only_if_fsync_waits_for_it() {
    for (flags, is_named) in [("", true), ("--no-host-sync", false)] {
        let lab = Lab::mounted(SMALL, &format!("--time-scale 0.001 {flags}"));
        fio(&lab, "--rw=write --size=400k --fsync=1");
        let warning = lab.status().warnings.remove(0);
        assert_eq!(warning.contains("--no-host-sync"), is_named, "{warning}");
    }
}

#[test]
fn an_fsync_counts_only_if_it_waits_for_the_device_or_the_hosts_flush() {
    for (flags, replies) in [("", 40), ("--no-host-sync", 20)] {
        let lab = Lab::mounted("--raw", flags);
        lab.sh("for _ in $(seq 20); do dd if=/dev/zero of=mnt/device bs=4k count=1 oflag=direct conv=notrunc; sleep 0.01; sync mnt/device; done");
        assert_eq!(lab.status().timing.unwrap().replies, replies, "{flags}");
    }
}

#[test]
fn status_says_when_it_cannot_see_the_kernels_delay() {
    let lab = Lab::mounted("--raw", "");
    fio(&lab, &format!("{RANDOM_READS} --number_ios=50"));
    assert!(lab.status().timing.unwrap().trips_measured > 0.0);
    lab.sh("memsfs status mnt --reset");
    fio(
        &lab,
        &format!("{RANDOM_READS} --number_ios=50 --thinktime=20ms"),
    );
    assert!(lab.sh("memsfs status mnt").contains("callers may see more"));
}

#[test]
fn a_daemon_that_stalls_before_it_reads_a_request_counts_that() {
    // On an emulated processor no trip is prompt enough to be measured. A stall then shows only if it meets
    // a reply that is being held, so there are several.
    let scale = slowdown();
    let stalls = scale.min(5);
    let lab = Lab::mounted("--raw", &format!("--time-scale {}", 10 * scale));
    let pause_s = 0.2 * scale as f64;
    lab.sh(&format!(
        "pid=$(daemon); dd if=mnt/device of=/dev/null iflag=direct bs=4k count=20
        dd if=mnt/device of=/dev/null iflag=direct bs=4k count=100000 & reader=$!
        for _ in $(seq {stalls}); do sleep {pause_s}; kill -STOP $pid; sleep {scale}; kill -CONT $pid; done
        sleep {pause_s}; kill $reader"
    ));
    let late_ms = lab.status().io.late_ms;
    assert!(late_ms.max > 90.0, "{late_ms:?}");
}

#[test]
fn the_log_has_the_lateness_that_status_sums_up_and_can_be_replayed() {
    let lab = Lab::mounted("--raw", "--record log.csv");
    fio(&lab, &format!("{RANDOM_READS} --number_ios=300"));
    let status = lab.status();
    let log = lab.sh("grep -v read-ahead log.csv");
    let (header, rows) = log.split_once('\n').unwrap();
    assert!(header.contains(",done_ms,late_ms,"), "{header}");
    let cell = |row: &str, nth| row.split(',').nth(nth).unwrap().parse::<f64>().unwrap();
    let late_ms: f64 = rows.lines().map(|row| cell(row, 7)).sum();
    let is_on_time = |row: &&str| cell(row, 7).abs() <= 0.02 * (cell(row, 6) - cell(row, 0));
    let on_time = rows.lines().filter(is_on_time).count() as f64;
    assert_eq!(rows.lines().count(), 300);
    assert!((late_ms / 300.0 - status.io.late_ms.mean).abs() < 1e-5);
    assert!((on_time - 300.0 * status.timing.unwrap().within_2_percent).abs() < 1.5);
    assert!(
        lab.sh("memsfs simulate --trace log.csv --json")
            .contains("\"reads\": 300")
    );
}

#[test]
fn calibrating_at_mount_leaves_no_trace() {
    let lab = Lab::new();
    lab.sh("mkfs-memsfs dev.img --set travel_um=8; cksum dev.img > before");
    for flags in ["-o ro", ""] {
        lab.mount(flags);
        let status = lab.status();
        let timing = status.timing.unwrap();
        assert!(
            timing.read_lead_us > 0.0 && timing.write_lead_us > 0.0,
            "{timing:?}"
        );
        assert_eq!(timing.replies, 0);
        assert_eq!(lab.sh("ls -A mnt; memsfs unmount mnt"), "");
        if flags == "-o ro" {
            lab.sh("cksum dev.img | cmp - before");
        }
    }
}

#[test]
fn calibrate_measures_the_chosen_device_and_cleans_up() {
    let lab = Lab::new();
    lab.sh("mkdir scratch");
    let result = lab.json("calibrate --device g3 --time-scale 2 --scratch scratch");
    for way in ["reads", "writes"] {
        let [modeled, measured, error] = ["modeled_ms", "measured_ms", "mean_error"]
            .map(|key| result[way][key].as_f64().unwrap());
        assert!((modeled / (2.0 * 0.561) - 1.0).abs() < 0.15, "{result}");
        assert!(measured > 0.8 * modeled && (measured / modeled - 1.0 - error).abs() < 1e-9);
    }
    assert!(result["suggested_time_scale"].as_f64().unwrap() >= 1.0);
    lab.fails(
        "timeout --preserve-status -s INT 1 memsfs calibrate --scratch scratch",
        1,
        "interrupted",
    );
    assert_eq!(lab.sh("ls scratch; grep -c $PWD /proc/mounts || true"), "0");
    lab.fails("memsfs calibrate --scratch missing", 1, "--scratch");
    lab.fails("memsfs calibrate --time-scale 0", 2, "out of range");
}
