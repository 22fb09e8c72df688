//! Each of fio's latencies against the modeled time of the same request, on a quiet host and a busy one.

use std::collections::HashMap;

use serde_json::Value;

use crate::bench::*;

const MOUNTS: usize = 5;
const REQUESTS: usize = 2000;

#[derive(Clone, Copy)]
struct Case {
    name: &'static str,
    mkfs: &'static str,
    job: &'static str,
    is_root: bool,
}

struct Run {
    /// Measured and modeled, in microseconds.
    times: Vec<(f64, f64)>,
    /// The daemon's processor time as a share of one core.
    processor: f64,
}

impl Run {
    fn mean_error(&self) -> f64 {
        let (measured, modeled): (Vec<f64>, Vec<f64>) = self.times.iter().copied().unzip();
        measured.iter().sum::<f64>() / modeled.iter().sum::<f64>() - 1.0
    }

    fn share_within(&self, tolerance: f64) -> f64 {
        let is_within = |times: &&(f64, f64)| (times.0 / times.1 - 1.0).abs() <= tolerance;
        self.times.iter().filter(is_within).count() as f64 / self.times.len() as f64
    }
}

fn run(case: Case, busy_loops: usize) -> Run {
    let mut bench = Bench::with("true");
    let is_raw = case.mkfs.contains("--raw");
    if !case.is_root {
        bench.become_ordinary_user();
    }
    bench.sh(&format!("memsfs mkfs dev.img {}", case.mkfs));
    if !is_raw {
        bench.sh("memsfs mount dev.img mnt --timing off; head -c 50M /dev/urandom > mnt/device; memsfs unmount mnt");
    }
    let status = bench.sh("memsfs mount dev.img mnt -o noatime --record log.csv; ls -l mnt > /dev/null; memsfs status mnt --json");
    let pid = &serde_json::from_str::<Value>(&status).unwrap()["pid"];
    let figures = bench.sh(&format!(
        "used() {{ awk '{{ ns += $1 }} END {{ printf \"%.0f\", ns }}' /proc/{pid}/task/*/schedstat; }}
        for _ in $(seq {busy_loops}); do timeout 10 sh -c 'while :; do :; done' > /dev/null 2>&1 & done
        before=$(used)
        fio --name=t --filename=mnt/device --direct=1 --bs=4k --number_ios={REQUESTS} --randrepeat=0 \\
            --write_lat_log=fio --log_offset=1 --output-format=json --output=fio.json {}
        echo $(($(used) - before)); jobs -p | xargs -r kill; memsfs status mnt > /dev/null",
        case.job
    ));
    let report: Value = serde_json::from_str(&bench.sh("cat fio.json")).unwrap();
    let runtime_ns = 1e6 * report["jobs"][0]["job_runtime"].as_f64().unwrap();
    let rows = |script: &str| {
        let cells = |line: &str| {
            Vec::from_iter(
                line.split(',')
                    .map(|cell| cell.trim().parse().unwrap_or(f64::NAN)),
            )
        };
        Vec::<Vec<f64>>::from_iter(bench.sh(script).lines().map(cells))
    };
    // A queue reorders requests, so on a raw device they are matched by their offsets.
    let key = |nth: usize, offset: f64| if is_raw { offset as usize } else { nth };
    let log = rows(&format!(
        "grep -E '^[^,]*,(read|write),' log.csv | tail -n {REQUESTS}"
    ))
    .into_iter()
    .enumerate();
    let modeled: HashMap<_, _> = log
        .map(|(nth, row)| (key(nth, 512.0 * row[2]), 1e3 * (row[6] - row[0])))
        .collect();
    let measured = rows("cat fio_lat.1.log").into_iter().enumerate();
    let times =
        measured.filter_map(|(nth, row)| Some((row[1] / 1e3, *modeled.get(&key(nth, row[4]))?)));
    Run {
        times: times.collect(),
        processor: figures.trim().parse::<f64>().unwrap() / runtime_ns,
    }
}

pub fn distribution() {
    let reads = Case {
        name: "reads",
        mkfs: "--raw",
        job: "--rw=randread",
        is_root: true,
    };
    let cases = [
        reads,
        Case {
            name: "writes",
            job: "--rw=randwrite",
            ..reads
        },
        Case {
            name: "reads on g3",
            mkfs: "--raw --device g3",
            ..reads
        },
        Case {
            name: "reads in a file",
            mkfs: "",
            ..reads
        },
        Case {
            name: "reads at depth 16",
            job: "--rw=randread --ioengine=libaio --iodepth=16",
            ..reads
        },
        Case {
            name: "reads with pauses of 1 ms",
            job: "--rw=randread --thinktime=1ms",
            ..reads
        },
        Case {
            name: "reads, ordinary user",
            is_root: false,
            ..reads
        },
    ];
    head(&[
        "4 KiB at random",
        "host",
        "mean off by",
        "within 2%",
        "within 10%",
        "p1, µs",
        "p25",
        "p50",
        "p75",
        "p99",
        "daemon's share of a core",
    ]);
    let may_run = |case: &Case| !case.is_root || nix::unistd::geteuid().is_root();
    for case in cases.into_iter().filter(may_run) {
        for (host, busy_loops) in [("quiet", 0), ("busy", 2)] {
            let runs = [(); MOUNTS].map(|()| run(case, busy_loops));
            let percent = |figure: &dyn Fn(&Run) -> f64| {
                runs.iter()
                    .map(|run| 100.0 * figure(run))
                    .collect::<Vec<_>>()
            };
            let mut errors = Vec::from_iter(
                runs.iter()
                    .flat_map(|run| &run.times)
                    .map(|times| times.0 - times.1),
            );
            errors.sort_by(f64::total_cmp);
            let percentiles =
                [1, 25, 50, 75, 99].map(|nth| format!("{:.0}", errors[errors.len() * nth / 100]));
            println!(
                "| {} | {host} | {}% | {}% | {:.1}% | {} | {:.0}% |",
                case.name,
                with_range(percent(&Run::mean_error), 1),
                with_range(percent(&|run| run.share_within(0.02)), 0),
                median(percent(&|run| run.share_within(0.1))),
                percentiles.join(" | "),
                median(percent(&|run| run.processor)),
            );
        }
    }
}
