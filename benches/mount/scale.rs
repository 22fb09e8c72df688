//! Huge directories and files: time for each operation, and the daemon's memory.

use std::{
    fs::File,
    os::unix::fs::{FileExt, OpenOptionsExt},
};

use rand::{RngExt, SeedableRng};

use crate::bench::*;

const FLAGS: &str = "--timing off --no-host-sync";
const SAMPLE: u64 = 10_000;
const ROUNDS: usize = 3;

fn microseconds_each(mut work: impl FnMut(u64)) -> f64 {
    1e6 * seconds(|| (0..SAMPLE).for_each(&mut work)) / SAMPLE as f64
}

fn in_directory(entries: u64) -> [f64; 4] {
    let bench = Bench::mounted("", FLAGS);
    let path = |nth: u64| bench.path(&format!("mnt/file{nth}"));
    (SAMPLE..entries).for_each(|nth| _ = File::create(path(nth)).unwrap());
    let create = microseconds_each(|nth| _ = File::create(path(nth)).unwrap());
    bench.remount(FLAGS);
    let spread = |nth| path(nth * (entries / SAMPLE));
    [
        create,
        microseconds_each(|nth| _ = spread(nth).metadata().unwrap()),
        microseconds_each(|nth| std::fs::remove_file(spread(nth)).unwrap()),
        1e6 * seconds(|| _ = bench.sh("find mnt -type f -delete; sync mnt"))
            / (entries - SAMPLE) as f64,
    ]
}

fn in_file(extents: u64) -> [f64; 2] {
    let bench = Bench::mounted("", FLAGS);
    let mut random = rand_pcg::Pcg64Mcg::seed_from_u64(1);
    let file = File::options()
        .create_new(true)
        .read(true)
        .write(true)
        .custom_flags(libc::O_DIRECT)
        .open(bench.path("mnt/a"))
        .unwrap();
    let write = |nth: u64| file.write_all_at(&[1; 4096], nth * 8192).unwrap();
    (0..extents - SAMPLE).for_each(write);
    let add = microseconds_each(|nth| write(extents - SAMPLE + nth));
    [
        add,
        microseconds_each(|_| {
            file.read_exact_at(&mut [0; 4096], random.random_range(0..extents) * 8192)
                .unwrap()
        }),
    ]
}

/// With this many separate dirty runs on the MEMS device.
fn hybrid_fsync(runs: u64) -> f64 {
    let bench = Bench::mounted("--raw --hybrid write-buffer --mems-size 1G", "--timing off");
    let file = File::options()
        .write(true)
        .custom_flags(libc::O_DIRECT)
        .open(bench.path("mnt/device"))
        .unwrap();
    let write = |nth: u64| file.write_all_at(&[1; 512], nth * 8192).unwrap();
    (0..runs).for_each(write);
    file.sync_all().unwrap();
    let write_and_sync = |nth: u64| {
        write(runs + nth);
        file.sync_all().unwrap();
    };
    1e6 * seconds(|| (0..1000).for_each(write_and_sync)) / 1000.0
}

/// For each subsector that the scrub has to remap.
fn scrub(defects: u64) -> f64 {
    let bench = Bench::mounted("--raw --set travel_um=20", FLAGS);
    bench.sh(&format!(
        "dd if=/dev/zero of=mnt/device bs=1M count=120 conv=notrunc; memsfs inject mnt defect --random {defects} --radius 20 --seed 1"
    ));
    let seconds = seconds(|| _ = bench.sh("memsfs scrub mnt || test $? = 3"));
    1e6 * seconds / bench.status().tips.remapped_subsectors as f64
}

/// Measures the two sizes in turn.
fn compare<const N: usize>(rows: [&str; N], size: u64, measure: impl Fn(u64) -> [f64; N]) {
    let rounds = [(); ROUNDS].map(|()| [size, 10 * size].map(&measure));
    for (row, what) in rows.into_iter().enumerate() {
        let [few, many] = [0, 1].map(|nth| median(rounds.iter().map(|round| round[nth][row])));
        let ratios = with_range(rounds.iter().map(|[few, many]| many[row] / few[row]), 2);
        println!("| {what} | {few:.0} | {many:.0} | {ratios} |");
    }
}

pub fn time() {
    head(&[
        "Time for one operation",
        "at the smaller size, µs",
        "at ten times that, µs",
        "ratio",
    ]);
    let in_directories = [
        "create among 20,000 entries",
        "look up among 20,000 entries",
        "unlink 10,000 that are spread over 20,000 entries",
        "unlink the rest, and commit",
    ];
    compare(in_directories, 20_000, in_directory);
    let in_files = [
        "add an extent to a file of 10,000 extents",
        "read in a file of 10,000 extents",
    ];
    compare(in_files, 10_000, in_file);
    compare(
        ["write and fsync on a hybrid with 10,000 dirty runs"],
        10_000,
        |runs| [hybrid_fsync(runs)],
    );
    compare(
        ["remap a subsector in a scrub of 50 defects"],
        50,
        |defects| [scrub(defects)],
    );
}

pub fn memory() {
    head(&["The daemon's own memory", "peak, MB"]);
    for (what, work) in [
        (
            "300,000 files made and listed",
            "seq 300000 | (cd mnt; xargs touch); ls -l mnt > /dev/null",
        ),
        (
            "a file of 3 GB written",
            "head -c 3000M /dev/zero > mnt/big",
        ),
    ] {
        let bench = Bench::mounted("", FLAGS);
        let watch = format!(
            "({work}) & while kill -0 $!; do grep RssAnon /proc/{}/status; sleep 0.1; done; wait $!",
            bench.status().pid.unwrap()
        );
        let peak_kib = bench
            .sh(&watch)
            .split_whitespace()
            .filter_map(|word| word.parse::<u64>().ok())
            .max()
            .unwrap();
        println!("| {what} | {} |", peak_kib * 1024 / 1_000_000);
    }
}
