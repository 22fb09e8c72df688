//! With timing on: what fio sees, beside what the model says.

use crate::bench::*;

/// A host stalls now and then for milliseconds, so a row is the middle one of several short runs.
fn compare_latency(bench: &Bench, what: &str, job: &str, target: &str) {
    let mut runs = [(); 9].map(|()| {
        bench.status();
        (
            bench.fio(job, target, "runtime=1 randrepeat=0"),
            bench.status().io.service_ms,
        )
    });
    runs.sort_by(|a, b| (a.0.mean_ms / a.1.mean).total_cmp(&(b.0.mean_ms / b.1.mean)));
    let [best, .., worst] = runs.map(|(fio, model)| off(fio.mean_ms, model.mean));
    let (fio, model) = runs[runs.len() / 2];
    println!(
        "| {what}, {job} | {:.3} | {:.3} | {} | {best} to {worst} | {} |",
        fio.mean_ms,
        model.mean,
        off(fio.mean_ms, model.mean),
        off(fio.median_ms, model.p50)
    );
}

pub fn latency() {
    head(&[
        "4 KiB at random, depth 1",
        "fio's mean, ms",
        "model, ms",
        "off by",
        "in all nine runs",
        "median off by",
    ]);
    for device in ["g1", "g2", "g3", "g2 --set settle_constants=0"] {
        let bench = Bench::mounted(&format!("--raw --device {device}"), "");
        for job in ["random-read", "random-write"] {
            compare_latency(&bench, device, job, "mnt/device");
        }
    }
    let bench = Bench::mounted("", "");
    bench.sh("head -c 50M /dev/urandom > mnt/movie; sync mnt/movie");
    compare_latency(&bench, "g2, a file of 50 MiB", "random-read", "mnt/movie");
    println!();

    head(&[
        "4 KiB reads at random, depth 16",
        "IOPS",
        "expected",
        "off by",
    ]);
    for (scheduler, expected) in [("fcfs", 1385.0), ("sptf", 1869.0)] {
        let bench = Bench::mounted("--raw", &format!("--scheduler {scheduler}"));
        for (client, changes) in [
            ("libaio", ""),
            ("io_uring", "ioengine=io_uring"),
            (
                "threads",
                "ioengine=psync iodepth=1 numjobs=16 thread group_reporting",
            ),
        ] {
            let iops = bench.fio("random-read-deep", "mnt/device", changes).iops;
            println!(
                "| {scheduler}, {client} | {iops:.0} | {expected} | {} |",
                off(iops, expected)
            );
        }
    }
}

pub fn streaming() {
    head(&[
        "A file of 300 MiB in sequence",
        "direct, MB/s",
        "buffered, MB/s",
    ]);
    let bench = Bench::mounted("", "");
    for (what, job, size) in [
        ("written", "sequential-write", "1m"),
        ("read", "sequential-read", "128k"),
        ("read", "sequential-read", "1m"),
    ] {
        let [direct, buffered] = [1, 0].map(|direct| {
            bench
                .fio(
                    job,
                    &format!("mnt/file{direct}"),
                    &format!("bs={size} direct={direct}"),
                )
                .mb_per_s
        });
        println!("| {what}, bs={size} | {direct:.1} | {buffered:.1} |");
    }
}

pub fn unpacking() {
    let source = Bench::with(
        "for d in $(seq 50); do mkdir -p tree/$d; head -c 400K /dev/urandom | split -b 4K - tree/$d/; done; tar -cf tree.tar tree",
    );
    let unpack = |timing: &str| {
        let bench = Bench::mounted("", &format!("--timing {timing}"));
        seconds(|| {
            _ = bench.sh(&format!(
                "tar -xf {} -C mnt; memsfs unmount mnt",
                source.path("tree.tar").display()
            ))
        })
    };
    let runs: Vec<[f64; 2]> = (0..5).map(|_| ["real", "off"].map(unpack)).collect();
    let [real, off] = [0, 1].map(|nth| median(runs.iter().map(|run| run[nth])));
    head(&[
        "5,000 files of 4 KiB",
        "timing on, s",
        "timing off, s",
        "ratio",
    ]);
    println!(
        "| unpacked and unmounted | {real:.2} | {off:.2} | {:.2} |",
        real / off
    );
}

pub fn rebuild() {
    let bench = Bench::mounted("", "--timing off");
    bench.fio("sequential-write", "mnt/file", "");
    bench.remount("");
    let quiet = bench.fio("random-read", "mnt/file", "").median_ms;
    bench.sh("memsfs inject mnt crash --file file --count 4 --seed 1");
    let mut medians = Vec::new();
    let took = seconds(|| {
        while bench.status().tips.rebuild_pending > 0 {
            medians.push(bench.fio("random-read", "mnt/file", "runtime=3").median_ms);
        }
    });
    let busy = median(medians);
    head(&[
        "4 KiB reads at random",
        "median, ms",
        "during a rebuild, ms",
        "ratio",
        "the rebuild took, s",
    ]);
    println!(
        "| four tips under 300 MiB | {quiet:.3} | {busy:.3} | {:.2} | {took:.0} |",
        busy / quiet
    );
}

/// Each of fio's latencies against the modeled time of the same request.
pub fn plot() {
    let series = ["g1", "g2", "g3"].map(|device| {
        let bench = Bench::mounted(&format!("--raw --device {device}"), "--record log.csv");
        bench.fio("random-read", "mnt/device", "time_based=0 number_ios=200 write_lat_log=fio");
        let pairs = bench.sh("memsfs unmount mnt; grep ,read, log.csv | cut -d, -f1-8 | paste -d, - fio_lat.1.log | awk -F, '{ print $7 - $1, $10 / 1e6 }'");
        let pair = |line: &str| line.split_once(' ').map(|(model, fio)| (model.parse().unwrap(), fio.parse().unwrap()));
        (device, pairs.lines().filter_map(pair).collect::<Vec<(f64, f64)>>())
    });
    let error_us = median(
        series
            .iter()
            .flat_map(|series| &series.1)
            .map(|(model, fio)| 1e3 * (fio - model).abs()),
    );
    std::fs::write(
        concat!(env!("CARGO_MANIFEST_DIR"), "/docs/latency.svg"),
        memsfs::internals::latency_plot(&series).unwrap(),
    )
    .unwrap();
    println!("Drew docs/latency.svg. The median request is {error_us:.0} µs from the model.");
}
