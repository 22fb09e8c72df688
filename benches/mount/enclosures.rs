//! Enclosures with timing on: parallel reads, rebuilds, and formatting.

use crate::bench::*;

pub fn measure() {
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
