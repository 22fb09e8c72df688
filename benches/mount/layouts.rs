//! The layouts on Griffin's mix: 89% of reads take a 4 KiB file whole, and 11% one of 400 KiB.

use std::{
    fs::File,
    os::unix::fs::{FileExt, OpenOptionsExt},
};

use rand::{RngExt, SeedableRng};

use crate::bench::*;

const SMALL_FILES: usize = 2500;
const RANGE_OF_SMALL_FILES: [usize; 6] = [250, 2500, 10_000, 25_000, 50_000, 100_000];
const READS: usize = 4000;
const LARGE_BYTES: usize = 400 << 10;

/// A mount with timing off, and the number of its large files.
fn filled(layout: &str, fill: f64, small_files: usize) -> (Bench, usize) {
    let bench = Bench::mounted(&format!("--layout {layout}"), "--timing off --no-host-sync");
    let large_files = (fill * bench.status().capacity_bytes as f64) as usize / LARGE_BYTES;
    let buffer = vec![1; LARGE_BYTES];
    for large in 0..large_files {
        std::fs::write(bench.path(&format!("mnt/large{large}")), &buffer).unwrap();
        for small in large * small_files / large_files..(large + 1) * small_files / large_files {
            std::fs::write(bench.path(&format!("mnt/small{small}")), &buffer[..4096]).unwrap();
        }
    }
    (bench, large_files)
}

/// The mean time of a read in milliseconds, as measured and as modeled, in the middle one of
/// three passes.
fn measure(layout: &str, fill: f64) -> [f64; 2] {
    let (bench, large_files) = filled(layout, fill, SMALL_FILES);
    bench.remount("-o noatime");
    // The host would otherwise write back gigabytes during the reads.
    bench.sh("sync dev.img; ls -l mnt");
    let passes = [(); 3].map(|()| read_mix(&bench, SMALL_FILES, large_files));
    [0, 1].map(|nth| median(passes.iter().map(|pass| pass[nth])))
}

fn read_mix(bench: &Bench, small_files: usize, large_files: usize) -> [f64; 2] {
    bench.sh("memsfs status mnt --reset");
    let mut buffer = vec![0; LARGE_BYTES];
    let mut random = rand_pcg::Pcg64Mcg::seed_from_u64(1);
    let mut total_s = 0.0;
    for nth in 0..READS {
        let (kind, count, bytes) = if nth * 11 % 100 < 11 {
            ("large", large_files, LARGE_BYTES)
        } else {
            ("small", small_files, 4096)
        };
        let path = bench.path(&format!("mnt/{kind}{}", random.random_range(0..count)));
        let file = File::options()
            .read(true)
            .custom_flags(libc::O_DIRECT)
            .open(path)
            .unwrap();
        total_s += seconds(|| file.read_exact_at(&mut buffer[..bytes], 0).unwrap());
    }
    [1e3 * total_s, bench.status().io.busy_ms].map(|ms| ms / READS as f64)
}

pub fn compare() {
    head(&[
        "Device full",
        "simple, ms",
        "columnar, ms",
        "saves",
        "bipartite, ms",
        "saves",
        "saves in the model",
    ]);
    for fill in [0.1, 0.5, 0.75] {
        let [simple, columnar, bipartite] =
            ["simple", "columnar", "bipartite"].map(|layout| measure(layout, fill));
        let saves = |times: [f64; 2], nth: usize| {
            format!("{:.1}%", 100.0 * (1.0 - times[nth] / simple[nth]))
        };
        println!(
            "| {:.0}% | {:.3} | {:.3} | {} | {:.3} | {} | {} |",
            100.0 * fill,
            simple[0],
            columnar[0],
            saves(columnar, 0),
            bipartite[0],
            saves(bipartite, 0),
            saves(bipartite, 1)
        );
    }
}

/// By the sled's busy time, on a device that is half full.
pub fn against_small_files() {
    head(&[
        "Small files",
        "simple, ms",
        "columnar saves",
        "bipartite saves",
    ]);
    let savings = RANGE_OF_SMALL_FILES.map(|small_files| {
        let [simple, others @ ..] = ["simple", "columnar", "bipartite"].map(|layout| {
            let (bench, large_files) = filled(layout, 0.5, small_files);
            bench.remount("-o noatime --timing off --no-read-ahead --no-host-sync");
            bench.sh("ls -l mnt");
            read_mix(&bench, small_files, large_files)[1]
        });
        let saved = others.map(|ms| 100.0 * (1.0 - ms / simple));
        println!(
            "| {small_files} | {simple:.3} | {:.1}% | {:.1}% |",
            saved[0], saved[1]
        );
        (small_files as f64, saved)
    });
    std::fs::write(
        concat!(env!("CARGO_MANIFEST_DIR"), "/docs/layouts.svg"),
        memsfs::internals::layouts_plot(&savings).unwrap(),
    )
    .unwrap();
}
