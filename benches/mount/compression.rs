//! The energy that compression saves.

use crate::bench::*;

pub fn measure() {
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
        let used = energy.transfer;
        let saved = energy.saved_by_compression;
        println!(
            "| {what} | {used:.0} | {saved:.0} | {:.1}% |",
            100.0 * saved / (used + saved)
        );
    }
}
