//! That the model's time is injected. How closely is for the benchmarks to say: these tests hold
//! only to what a slow host cannot change.

use crate::support::*;

pub const RANDOM_READS: &str = "--rw=randread --direct=1 --bs=4k";

/// Runs fio on a raw device, and returns its mean latency in milliseconds.
pub fn fio(lab: &Lab, job: &str) -> f64 {
    let report = lab.sh(&format!("memsfs status mnt --reset > /dev/null; fio --name=t --filename=mnt/device --output-format=json {job}"));
    let job = &serde_json::from_str::<serde_json::Value>(&report).unwrap()["jobs"][0];
    ["read", "write"]
        .iter()
        .map(|way| job[way]["lat_ns"]["mean"].as_f64().unwrap() / 1e6)
        .sum()
}

/// The request log's accesses, without `op`.
fn log(lab: &Lab) -> Vec<[f64; 6]> {
    let numbers = |line: &str| {
        line.split(',')
            .filter_map(|cell| cell.parse().ok())
            .collect::<Vec<_>>()
            .try_into()
            .unwrap()
    };
    lab.sh("memsfs status mnt > /dev/null; grep -E '^[^,]*,(read|write),' log.csv | cut -d, -f1-7")
        .lines()
        .map(numbers)
        .collect()
}

#[test]
fn fio_waits_for_the_time_that_the_physics_give() {
    for (device, expected_ms) in [("g1", 1.178), ("g2", 0.723), ("g3", 0.561)] {
        let lab = Lab::mounted(
            &format!("--raw --device {device} --set idle_timeout_ms=1e9"),
            "--time-scale 2",
        );
        let latency_ms = fio(&lab, &format!("{RANDOM_READS} --number_ios=1000"));
        let io = lab.status().io;
        assert_eq!((io.reads, io.read_bytes), (1000, 4_096_000));
        assert!(
            (io.service_ms.mean / expected_ms - 1.0).abs() < 0.03,
            "{device}: {io:?}"
        );
        assert!(
            latency_ms > 2.0 * 0.9 * expected_ms,
            "{device}: {latency_ms}"
        );
    }
}

#[test]
fn with_timing_off_the_model_still_counts_time_and_energy() {
    let lab = Lab::mounted("--raw --set idle_timeout_ms=1e9", FAST);
    fio(&lab, &format!("{RANDOM_READS} --number_ios=3000"));
    let status = serde_json::from_value::<memsfs::Status>(lab.json("status mnt --reset")).unwrap();
    let after = lab.status();
    assert!(
        (status.io.busy_ms / (3000.0 * 0.723) - 1.0).abs() < 0.02,
        "{status:?}"
    );
    // 100 mW for seeks of 0.568 ms.
    assert!(
        (status.energy_mj.seek / (3000.0 * 0.0568) - 1.0).abs() < 0.03,
        "{status:?}"
    );
    assert_eq!((after.io.reads, after.energy_mj.seek), (0, 0.0));
}

#[test]
fn an_idle_daemon_uses_no_processor_time() {
    let lab = Lab::mounted("--raw", "");
    fio(&lab, &format!("{RANDOM_READS} --number_ios=100"));
    let stat = format!("/proc/{}/stat", lab.status().pid.unwrap());
    let ticks = || lab.sh(&format!("cut -d' ' -f14,15 {stat}"));
    let is_still_for_a_second = || {
        let before = ticks();
        std::thread::sleep(std::time::Duration::from_secs(1));
        ticks() == before
    };
    assert!((0..10).any(|_| is_still_for_a_second()));
}

/// A queue forms only if the device is slower than the client.
fn slow_enough_to_queue() -> String {
    format!("--time-scale {}", 8 * slowdown())
}

#[test]
fn queue_depth_reaches_the_scheduler_from_every_kind_of_client() {
    let clients = [
        "--ioengine=libaio --iodepth=16 --number_ios=320",
        "--numjobs=16 --thread --number_ios=20",
        // An older kernel lets the threads' writes to one file take turns.
        if kernel_is_at_least(6, 6) {
            "--numjobs=16 --number_ios=20 --rw=randwrite"
        } else {
            "--ioengine=libaio --iodepth=16 --number_ios=320 --rw=randwrite"
        },
    ];
    for client in clients {
        let [fcfs, sptf] = ["fcfs", "sptf"].map(|scheduler| {
            let lab = Lab::mounted(
                "--raw",
                &format!(
                    "{} --no-host-sync --scheduler {scheduler}",
                    slow_enough_to_queue()
                ),
            );
            fio(&lab, &format!("{RANDOM_READS} {client}"));
            lab.status().io
        });
        assert!(
            fcfs.response_ms.mean > 5.0 * fcfs.service_ms.mean,
            "{client}: {fcfs:?}"
        );
        assert!(
            sptf.service_ms.mean < 0.9 * fcfs.service_ms.mean,
            "{client}: {sptf:?}"
        );
    }
}

#[test]
fn metadata_takes_time_too() {
    let lab = Lab::mounted(SMALL, "");
    lab.sh("cp -r $SOURCE/src mnt; memsfs unmount mnt; memsfs mount dev.img mnt; ls -lR mnt");
    assert!(lab.status().io.reads > 0);
    lab.sh("memsfs status mnt --reset; mkdir mnt/new; sync mnt");
    assert!(lab.status().io.writes >= 2);
}

#[test]
fn retries_show_in_the_latency_and_in_the_log() {
    let lab = Lab::mounted(
        &format!("--raw {SMALL} --set idle_timeout_ms=1e9"),
        &format!("{FAST} --record log.csv"),
    );
    lab.sh("head -c 128000000 /dev/urandom | dd of=mnt/device bs=1M iflag=fullblock oflag=direct");
    let run = |fault: &str| {
        lab.sh(&format!("memsfs inject mnt {fault} --seed 1"));
        let skipped = log(&lab).len();
        fio(&lab, &format!("{RANDOM_READS} --number_ios=1000"));
        let rows = log(&lab).split_off(skipped);
        (
            rows.len(),
            rows.iter()
                .map(|[.., start, _, done]| done - start)
                .sum::<f64>(),
        )
    };
    let quiet = run("noise --rate 0");
    let noisy = run("noise --rate 3e-4");
    assert!(
        quiet.0 == 1000 && noisy.0 > 1050 && noisy.1 > quiet.1 + 0.129 * (noisy.0 - 1000) as f64,
        "{quiet:?} {noisy:?}"
    );
    run("noise --rate 0");
    let missing = run("seek-errors --rate 0.2");
    let errors = lab.status().errors;
    assert!(
        missing.0 == 1000
            && missing.1 > 1.05 * quiet.1
            && errors.seek_errors > 150
            && errors.rereads > 50,
        "{missing:?} {errors:?}"
    );
}

#[test]
fn read_ahead_and_merging_can_be_switched_off() {
    let sequential = "--rw=read --direct=1 --bs=4k --number_ios=200";
    let [on, off] = ["", "--no-read-ahead --no-merge"].map(|flags| {
        let lab = Lab::mounted("--raw", &format!("{} {flags}", slow_enough_to_queue()));
        fio(&lab, sequential);
        let service_ms = lab.status().io.service_ms.mean;
        fio(
            &lab,
            "--rw=write --direct=1 --bs=4k --number_ios=200 --ioengine=libaio --iodepth=16",
        );
        (service_ms, lab.status().io.writes)
    });
    assert!(
        on.0 < off.0 / 2.0 && on.1 < 100 && off.1 == 200,
        "{on:?} {off:?}"
    );
}
