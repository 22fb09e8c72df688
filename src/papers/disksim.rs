//! The mean responses that DiskSim publishes for its own MEMS devices: a check by another implementation.

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::{
    claim::Claim,
    runs::{mean_ms, run_all},
    section::{Section, ours},
};
use crate::{
    error::Result,
    model::{Geometry, Lbn, Op, Parameters, Sled, Span},
    sim::{Host, Simulation, Source, Workload, exponential},
    trace::Request,
};

/// With its command overhead in milliseconds, and its mean responses with and without springs.
const DEVICES: [(&str, f64, [&str; 2]); 3] = [
    ("g1", 0.3, ["2.01", "2.00"]),
    ("g2", 0.2, ["1.16", "1.18"]),
    ("g3", 0.1, ["0.85", "0.87"]),
];

/// DiskSim numbers every other track backward even on g1, which reads in one direction only. These are its responses without that.
const G1_FORWARD: [&str; 2] = ["1.859", "1.874"];

/// 5.12 µs for a sector.
const BUS_MB_PER_S: f64 = 100.0;

/// The load of DiskSim's validation: 50 ms apart on average, 66% reads, and whole multiples of eight sectors.
fn requests(g: &Geometry, seed: u64) -> Vec<Request> {
    let mut random = Pcg64Mcg::seed_from_u64(seed);
    let mut time_ms = 0.0;
    let mut request = |_| {
        time_ms += 50.0 * exponential(&mut random);
        let op = if random.random_bool(0.66) {
            Op::Read
        } else {
            Op::Write
        };
        let mut sectors = 0;
        while sectors == 0 {
            sectors = ((8.0 * exponential(&mut random)) as u64).next_multiple_of(8);
        }
        let start = 8 * random.random_range(0..(g.sectors() - sectors) / 8);
        Request::new(
            time_ms,
            op,
            start * g.sector_bytes,
            sectors * g.sector_bytes,
        )
    };
    (0..100_000).map(&mut request).collect()
}

/// What it adds to the mean that DiskSim passes over the first row of a write once more, before it writes.
fn second_pass_ms(device: &Parameters, requests: &[Request]) -> Result<f64> {
    let total_ms = |passes_twice: bool| -> Result<f64> {
        let mut sled = Sled::new(device)?;
        let mut total_ms = 0.0;
        let sector_bytes = sled.geometry().sector_bytes;
        for request in requests {
            let span = Span::new(
                Lbn(request.offset / sector_bytes),
                request.bytes / sector_bytes,
            );
            let first_row =
                (passes_twice && request.op == Op::Write).then(|| Span::new(span.start, 1));
            for span in first_row.into_iter().chain([span]) {
                total_ms += sled.serve(0.0, span, || false).service_ms;
            }
        }
        Ok(total_ms)
    };
    Ok((total_ms(true)? - total_ms(false)?) / requests.len() as f64)
}

pub(super) fn run(seed: u64) -> Result<Section> {
    let mut section = Section::new("DiskSim", "DiskSim 4.0: the validation of its MEMS devices");
    for (name, overhead_ms, published) in DEVICES {
        for (nth, (spring_factor, springs)) in
            [(0.75, "with"), (0.0, "without")].into_iter().enumerate()
        {
            let device = Parameters {
                spring_factor,
                ..Parameters::preset(name)?.with_data_tips_only()
            };
            let requests = requests(&Geometry::new(&device)?, seed);
            let simulation = Simulation::new(Workload::new(Source::Listed(requests[..].into())))
                .device(device.clone());
            let runs = run_all([
                simulation.clone(),
                simulation.host(Host {
                    overhead_ms,
                    bus_mb_per_s: BUS_MB_PER_S,
                }),
            ])?;
            let adjusted = mean_ms(&runs[1]) + second_pass_ms(&device, &requests)?;
            let mut found = ours(3, mean_ms(&runs[0]))
                .with("DiskSim's command overhead and bus", mean_ms(&runs[1]))
                .with(
                    "its second pass over the first row of a write as well",
                    adjusted,
                );
            if !device.bidirectional {
                found = found.beside("DiskSim with all tracks numbered forward", G1_FORWARD[nth]);
            }
            let result = format!("The mean response of {name} {springs} springs, ms");
            section.compare(result, Claim::simulated(published[nth]), found);
        }
    }
    Ok(section)
}
