//! The simulator's own speed and memory.

use crate::bench::*;

pub fn measure() {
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
