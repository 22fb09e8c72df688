//! The calculator for tips against years of wear on real images, for the table and the plot of docs/validation.md.

use rayon::prelude::*;
use serde_json::Value;

use crate::bench::{Bench, head};

const IMAGES: u32 = 300;

/// All tips of `g2`, but with one row of sectors on each of 100 cylinders, so that a full image is small.
const TRAVEL: &str = "--set travel_um=4";

/// Parity tips, spares, and how the tips fail. Each lifetime puts a loss in ten years near even odds, where few images tell most.
const DESIGNS: [(u32, u32, &str); 10] = [
    (0, 68, "--tip-mttf 100000y"),
    (1, 0, "--tip-mttf 8000y"),
    (2, 68, "--tip-mttf 700y"),
    (4, 0, "--tip-mttf 700y"),
    (4, 68, "--tip-mttf 400y"),
    (4, 272, "--tip-mttf 185y"),
    (8, 68, "--tip-mttf 200y"),
    (4, 68, "--tip-mttf 56y --weibull-shape 2"),
    (2, 272, "--tip-mttf 400y --scrub-interval 1y"),
    (4, 68, "--tip-mttf 400y --cluster 9"),
];

pub fn compare() {
    head(&[
        "Parity tips",
        "Spares",
        "Tips fail with",
        "Calculator",
        "Images that lost data",
        "Standard errors apart",
        "Share of sectors lost: calculator",
        "images",
    ]);
    let points = DESIGNS.map(|(parity, spares, wear)| {
        let device = format!("{TRAVEL} --set parity_tips={parity} --set spare_tips={spares}");
        let bench = Bench::mounted(&format!("--raw {device}"), "--timing off");
        let bytes = bench.path("mnt/device").metadata().unwrap().len();
        bench.sh(&format!(
            "head -c {bytes} /dev/urandom | dd of=mnt/device bs=1M conv=notrunc status=none; memsfs unmount mnt"
        ));
        let json = |script: String| serde_json::from_str::<Value>(&bench.sh(&script)).unwrap();
        let lost_share = |seed: u32| {
            let life = json(format!(
                "cp dev.img {seed}.img; memsfs inject {seed}.img wear {wear} --for 10y --seed {seed} --json || test $? = 3; rm {seed}.img"
            ));
            512.0 * life["lost_sectors"].as_f64().unwrap() / bytes as f64
        };
        let shares: Vec<f64> = (1..=IMAGES).into_par_iter().map(lost_share).collect();
        let report = json(format!("memsfs reliability tips {device} {wear} --years 10 --json"));
        let figure = |key: &str| report["results"][0][key].as_f64().unwrap();
        let expected = figure("loss_probability");
        let images = f64::from(IMAGES);
        let measured = shares.iter().filter(|&&share| share > 0.0).count() as f64 / images;
        let error = (expected * (1.0 - expected) * (1.0 / images + 1.0 / figure("samples"))).sqrt();
        println!(
            "| {parity} | {spares} | `{wear}` | {:.1}% | {:.1}% | {:+.1} | {:.2}% | {:.2}% |",
            100.0 * expected,
            100.0 * measured,
            (measured - expected) / error,
            100.0 * figure("lost_sector_share"),
            100.0 * shares.iter().sum::<f64>() / images,
        );
        (expected, measured)
    });
    std::fs::write(
        concat!(env!("CARGO_MANIFEST_DIR"), "/docs/wear.svg"),
        memsfs::internals::wear_plot(&points, IMAGES).unwrap(),
    )
    .unwrap();
}
