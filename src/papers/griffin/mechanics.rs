//! What single requests cost on Griffin's sled.

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::{
    array::{Enclosure, Raid},
    error::Result,
    model::{Lbn, Op, Parameters, Position, Sled, Span},
    papers::{
        claim::Claim,
        runs::{g2, g2_settling, mean_ms, uncached_disk},
        section::{Section, ours},
    },
    plot::{Axis, Mark, Plot, by_name},
    sim::{Machine, Simulation, Source, Workload},
    trace::Request,
};

const SAMPLES: u32 = 20_000;

/// §5.2 calls 1000 bits the sled's greatest displacement, and the grid of Fig. 9 ends there. By Table 1 it is 1250.
const STIFFER: &str =
    "springs that reach their 75% at 1000 bits, which §5.2 calls the end of the travel";

fn stiffer(device: &Parameters) -> Parameters {
    Parameters {
        spring_factor: device.spring_factor * 1250.0 / 1000.0,
        ..device.clone()
    }
}

/// The mean service time of requests of 4 KiB at those aligned places that are `wanted`.
fn random_access_ms(
    device: &Parameters,
    seed: u64,
    wanted: impl Fn(&Sled, Lbn) -> bool,
) -> Result<f64> {
    let mut sled = Sled::new(device)?;
    let mut random = Pcg64Mcg::seed_from_u64(seed);
    let at_rest = sled.clone();
    let blocks = sled.geometry().sectors() / 8;
    let starts = std::iter::repeat_with(|| Lbn(random.random_range(0..blocks) * 8))
        .filter(|&lbn| wanted(&at_rest, lbn));
    let times = starts
        .take(SAMPLES as usize)
        .map(|lbn| sled.serve(0.0, Span::new(lbn, 8), || false).service_ms);
    Ok(times.sum::<f64>() / f64::from(SAMPLES))
}

/// At the end of the travel, on the way out and on the way in.
fn turnarounds_ms(device: &Parameters) -> Result<[f64; 2]> {
    let sled = Sled::new(device)?;
    let at = |direction| Position {
        x: 0,
        y: sled.geometry().cylinders as i64 / 2,
        direction,
    };
    Ok([1, -1].map(|direction| sled.seek_ms(at(direction), at(-direction))))
}

pub(super) fn basics(section: &mut Section, seed: u64) -> Result<()> {
    let streaming = Sled::new(&g2())?.streaming_mb_per_s();
    section.compare(
        "Streaming along a track, MB/s",
        Claim::calculated("79.6"),
        ours(1, [streaming]),
    );
    let [settled, unsettled] =
        [1.0, 0.0].map(|constants| random_access_ms(&g2_settling(constants), seed, |_, _| true));
    section.compare(
        "The mean access of 4 KiB at random, ms",
        Claim::simulated("0.5"),
        ours(3, [settled?]).with("no settling", [unsettled?]),
    );
    section.compare(
        "The shortest and the longest turnaround, ms",
        Claim::calculated("0.036, 1.11"),
        ours(3, turnarounds_ms(&g2())?).with(STIFFER, turnarounds_ms(&stiffer(&g2()))?),
    );
    Ok(())
}

/// Of requests that lie in one row, within 200 bits of a point.
fn within_subregion(device: &Parameters, (x, y): (i64, i64), seed: u64) -> Result<f64> {
    random_access_ms(device, seed, |sled, lbn| {
        let g = sled.geometry();
        let place = sled.geometry().place(lbn);
        lbn.0 % g.sectors_per_row + 8 <= g.sectors_per_row
            && (g.x_of(place.cylinder) - x).abs() <= 200
            && (g.y_of(place.row) + g.pitch_bits as i64 / 2 - y).abs() <= 200
    })
}

pub(super) fn subregions(section: &mut Section, seed: u64) -> Result<()> {
    let offsets = [-800, -400, 0, 400, 800];
    let mut plot = Plot::new(
        "Fig. 9: service time within a subregion",
        Axis::names("X of the subregion, bits", offsets),
        Axis::tight("mean service time, ms"),
    );
    let mut centers = Vec::new();
    let mut added = Vec::new();
    let mut added_if_stiffer = Vec::new();
    for (settle, name) in [(1.0, ""), (0.0, ", no settling")] {
        let device = g2_settling(settle);
        let along = |y| {
            offsets
                .iter()
                .map(|&x| within_subregion(&device, (x, y), seed))
                .collect::<Result<Vec<f64>>>()
        };
        let middle = along(0)?;
        let edge = along(800)?;
        let [center, corner] =
            [(0, 0), (800, 800)].map(|at| within_subregion(&stiffer(&device), at, seed));
        centers.push(middle[2]);
        added.push(100.0 * (edge[4] / middle[2] - 1.0));
        added_if_stiffer.push(100.0 * (corner? / center? - 1.0));
        for (y, times) in [(0, middle), (800, edge)] {
            plot = plot.with(Mark::Line, format!("Y = {y}{name}"), by_name(times));
        }
    }
    section.compare(
        "Fig. 9: the center, with and without settling, ms",
        Claim::simulated("0.468, 0.279").or_same_order(),
        ours(3, centers),
    );
    section.compare(
        "Fig. 9: what a corner adds to those, %",
        Claim::simulated("11.3, 21.5").or_same_order(),
        ours(1, added).with("those stiffer springs", added_if_stiffer),
    );
    section.plots.push(plot);
    Ok(())
}

/// The mean for 256 KiB anywhere in a cylinder. As in the paper, each seek starts at the center.
fn long_request_ms(device: &Parameters, cylinders: u64, seed: u64) -> Result<f64> {
    let centered = Sled::new(device)?;
    let mut random = Pcg64Mcg::seed_from_u64(seed);
    let cylinder = centered
        .geometry()
        .cylinder(centered.geometry().cylinders / 2 + cylinders);
    let mut serve = |_| {
        let span = Span::new(
            cylinder.start + random.random_range(0..cylinder.sectors),
            512,
        );
        centered.clone().serve(0.0, span, || false).service_ms
    };
    Ok((0..SAMPLES).map(&mut serve).sum::<f64>() / f64::from(SAMPLES))
}

pub(super) fn long_requests(section: &mut Section, seed: u64) -> Result<()> {
    let added =
        |device: &Parameters| -> Result<f64> {
            Ok(100.0
                * (long_request_ms(device, 1000, seed)? / long_request_ms(device, 0, seed)? - 1.0))
        };
    section.compare(
        "Fig. 10: what a seek of 1000 cylinders adds to 256 KiB, %",
        Claim::between("10 to 12").or_above(0.0),
        ours(1, [added(&g2())?]).with("those stiffer springs", [added(&stiffer(&g2()))?]),
    );
    let point = |cylinders: u64| Ok((cylinders as f64, long_request_ms(&g2(), cylinders, seed)?));
    let points: Vec<_> = (0..=1200).step_by(100).map(point).collect::<Result<_>>()?;
    let plot = Plot::new(
        "Fig. 10: a request of 256 KiB",
        Axis::linear("seek in X from the center, cylinders"),
        Axis::linear("mean service time, ms"),
    );
    section.plots.push(plot.with(Mark::Line, "", points));
    Ok(())
}

/// From the first sector of the read to the last of the write.
pub(super) fn read_modify_write(section: &mut Section) -> Result<()> {
    let mut on_sled = Vec::new();
    let mut on_disk = Vec::new();
    for sectors in [8, 334] {
        let mut sled = Sled::new(&g2())?;
        let mut disk = uncached_disk()?;
        let g = *sled.geometry();
        let first_row = (g.rows_per_track - u64::div_ceil(sectors, g.sectors_per_row)) / 2;
        let span = Span::new(g.lbn(g.cylinders / 2, first_row, 0), sectors);
        let [read, write] = [(); 2].map(|()| sled.serve(0.0, span, || false));
        on_sled.push(read.service_ms - read.seek_ms + write.service_ms);
        let serve = |now_ms, op| {
            now_ms
                + disk
                    .serve(now_ms, op, Span::new(Lbn(0), sectors))
                    .service_ms
        };
        on_disk.push([Op::Read, Op::Write].into_iter().fold(0.0, serve));
    }
    section.compare(
        "Table 2: read-modify-write of 8 and 334 sectors on the sled, ms",
        Claim::simulated("0.33, 4.45"),
        ours(2, on_sled),
    );
    section.compare(
        "Table 2: the same on the disk, ms",
        Claim::simulated("6.26, 12.00"),
        ours(2, on_disk),
    );
    Ok(())
}

/// A host that restarts finds every sled parked. Its first read reaches all members of an enclosure.
pub(super) fn start_up(section: &mut Section) -> Result<()> {
    let added_ms = |machine: fn(Parameters) -> Machine| -> Result<f64> {
        let requests = [0.0, 60_000.0].map(|time_ms| Request::new(time_ms, Op::Read, 0, 4 << 20));
        let simulation = Simulation::new(Workload::new(Source::Listed(requests.into())));
        let [slow, instant] = [
            g2(),
            Parameters {
                startup_ms: 0.0,
                ..g2()
            },
        ]
        .map(|device| simulation.clone().machine(machine(device)).run());
        // Only the second of the two requests finds the sleds parked.
        Ok(2.0 * (mean_ms(&slow?) - mean_ms(&instant?)))
    };
    let enclosure = |device| Machine::Enclosure(device, Enclosure::new(Raid::Five, 20));
    section.compare(
        "§6.3: what starting up after a crash of the host adds to the first read, on one device and on 20, ms",
        Claim::calculated("0.5, 0.5"),
        ours(2, [added_ms(Machine::Sled)?, added_ms(enclosure)?])
            .remark("The first is a parameter. The second shows that all start at once; the paper's disks take 25 s each, in turn."),
    );
    Ok(())
}
