//! The layouts on Griffin's mix: 89% of reads take a 4 KiB file whole, and 11% one of 400 KiB.

use std::{
    fs::File,
    os::unix::fs::{FileExt, OpenOptionsExt},
};

use rand::{RngExt, SeedableRng};

use crate::bench::*;

const SMALL_FILES: usize = 2500;
const READS: usize = 4000;
const LARGE_BYTES: usize = 400 << 10;

/// The mean time of a read in milliseconds, as measured and as modeled, in the middle one of
/// three passes.
fn measure(layout: &str, fill: f64) -> [f64; 2] {
    let bench = Bench::mounted(&format!("--layout {layout}"), "--timing off --no-host-sync");
    let large_files = (fill * bench.status().capacity_bytes as f64) as usize / LARGE_BYTES;
    let buffer = vec![1; LARGE_BYTES];
    for large in 0..large_files {
        std::fs::write(bench.path(&format!("mnt/large{large}")), &buffer).unwrap();
        for small in large * SMALL_FILES / large_files..(large + 1) * SMALL_FILES / large_files {
            std::fs::write(bench.path(&format!("mnt/small{small}")), &buffer[..4096]).unwrap();
        }
    }
    bench.remount("-o noatime");
    // The host would otherwise write back gigabytes during the reads.
    bench.sh("sync dev.img; ls -l mnt");
    let passes = [(); 3].map(|()| read_mix(&bench, large_files));
    [0, 1].map(|nth| median(passes.iter().map(|pass| pass[nth])))
}

fn read_mix(bench: &Bench, large_files: usize) -> [f64; 2] {
    bench.sh("memsfs status mnt --reset");
    let mut buffer = vec![0; LARGE_BYTES];
    let mut random = rand_pcg::Pcg64Mcg::seed_from_u64(1);
    let mut total_s = 0.0;
    for nth in 0..READS {
        let (kind, count, bytes) = if nth * 11 % 100 < 11 {
            ("large", large_files, LARGE_BYTES)
        } else {
            ("small", SMALL_FILES, 4096)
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
