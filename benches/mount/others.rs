//! Enclosures with timing on, compression, and the simulator's own speed.

use crate::bench::*;

pub fn enclosures() {
    head(&["Enclosures", "measured", "compared with", "ratio"]);
    let one = Bench::mounted("--raw", "")
        .fio("random-read", "mnt/device", "runtime=3")
        .iops;
    let five = Bench::mounted("--raw --raid 5 --members 5", "")
        .fio("random-read-deep", "mnt/device", "iodepth=32 runtime=3")
        .iops;
    println!(
        "| random reads, five members at depth 32 against one at depth 1, IOPS | {five:.0} | {one:.0} | {:.1} |",
        five / one
    );
    let [distributed, dedicated] = ["distributed", "dedicated"].map(|sparing| {
        let bench = Bench::mounted(&format!("--raw --set travel_um=20 --raid 5 --members 5 --spare-members 1 --sparing {sparing}"), "--timing off");
        bench.fio("sequential-write", "mnt/device", "");
        bench.remount("--rebuild manual");
        seconds(|| _ = bench.sh("memsfs inject mnt device --member 0; memsfs rebuild mnt"))
    });
    println!(
        "| a rebuild under 300 MiB, distributed against dedicated sparing, s | {distributed:.2} | {dedicated:.2} | {:.2} |",
        distributed / dedicated
    );
    for (what, flags) in [
        ("a single image", ""),
        (
            "20 members and 3 spares",
            "--raid 5 --members 20 --spare-members 3",
        ),
    ] {
        let bench = Bench::with("true");
        println!(
            "| formatting and mounting {what}, s | {:.2} | | |",
            seconds(|| _ = bench.sh(&format!("mkfs-memsfs box {flags}; memsfs mount box mnt")))
        );
    }
}

pub fn compression() {
    head(&[
        "32 MiB, written and read",
        "transfers, mJ",
        "saved, mJ",
        "saved",
    ]);
    for (what, source) in [
        (
            "C headers",
            "find /usr/include -name '*.h' | sort | xargs cat",
        ),
        ("random data", "cat /dev/urandom"),
    ] {
        let bench = Bench::mounted("--set compress=true", "--timing off");
        bench.sh(&format!(
            "head -c 32M <({source}) > mnt/data; sync mnt/data; dd if=mnt/data of=/dev/null bs=1M iflag=direct status=none"
        ));
        let energy = bench.status().energy_mj;
        let (used, saved) = (energy.transfer, energy.saved_by_compression);
        println!(
            "| {what} | {used:.0} | {saved:.0} | {:.1}% |",
            100.0 * saved / (used + saved)
        );
    }
}

pub fn simulator() {
    head(&[
        "The random workload, on one core",
        "s",
        "requests a second",
        "peak memory, MB",
    ]);
    let bench = Bench::with("true");
    for (scheduler, rate, requests) in [
        ("fcfs", 500, 1_000_000),
        ("fcfs", 500, 10_000_000),
        ("sptf", 2000, 20_000),
        ("sptf", 100_000, 1_000_000),
    ] {
        let command = format!(
            "env time -f %M memsfs simulate --workload random --scheduler {scheduler} --rate {rate} --requests {requests} 2>&1 > /dev/null"
        );
        let mut peak_kib = 0.0;
        let took = seconds(|| peak_kib = bench.sh(&command).trim().parse().unwrap());
        println!(
            "| {requests} requests under {scheduler} at {rate} a second | {took:.2} | {:.0} | {:.0} |",
            f64::from(requests) / took,
            peak_kib * 1024e-6
        );
    }
}
