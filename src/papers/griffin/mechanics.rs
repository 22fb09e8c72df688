//! What single requests cost on Griffin's sled.

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::{
    array::{Enclosure, Raid},
    error::Result,
    model::{Geometry, Lbn, Op, Parameters, Position, Sled, Span},
    papers::{
        claim::Claim,
        runs::{DISKSIM, g2, g2_settling, mean_ms, uncached_disk},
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
        ours(1, streaming),
    );
    section.compare(
        "The mean access of 4 KiB at random, ms",
        Claim::simulated("0.5"),
        ours(3, random_access_ms(&g2(), seed, |_, _| true)?)
            .beside(DISKSIM, "0.739")
            .remark("The paper's own Fig. 9 averages 0.493 within single subregions."),
    );
    let [own, stiff] = [turnarounds_ms(&g2())?, turnarounds_ms(&stiffer(&g2()))?];
    for (nth, (which, paper)) in [("shortest", "0.036"), ("longest", "1.11")]
        .into_iter()
        .enumerate()
    {
        let found = ours(3, own[nth]).with(STIFFER, stiff[nth]);
        section.compare(
            format!("The {which} turnaround, ms"),
            Claim::calculated(paper),
            found,
        );
    }
    Ok(())
}

/// Hong describes the same device in the paper on hybrids.
pub(in crate::papers) fn compare_hongs_table(section: &mut Section, seed: u64) -> Result<()> {
    let mut sled = Sled::new(&g2())?;
    let g = *sled.geometry();
    let capacity_gib = g.capacity_bytes() as f64 / f64::from(1 << 30);
    section.compare(
        "Table I: the capacity, GiB",
        Claim::calculated("3.2"),
        ours(2, capacity_gib),
    );
    let mut random = Pcg64Mcg::seed_from_u64(seed);
    let mut seek_ms = |_| {
        sled.serve(
            0.0,
            Span::new(Lbn(random.random_range(0..g.sectors())), 1),
            || false,
        )
        .seek_ms
    };
    let mean_ms = (0..SAMPLES).map(&mut seek_ms).sum::<f64>() / f64::from(SAMPLES);
    section.compare(
        "Table I: the mean seek, ms",
        Claim::simulated("0.55"),
        ours(3, mean_ms),
    );
    let longest_ms = sled.x_seek_ms(g.x_of(0), g.x_of(g.cylinders - 1));
    section.compare(
        "Table I: the longest seek, ms",
        Claim::simulated("0.81"),
        ours(3, longest_ms),
    );
    let without_servo = Sled::new(&Parameters {
        servo_bits: 0,
        ..g2()
    })?;
    section.compare(
        "Table I: the highest throughput, MB/s",
        Claim::calculated("89.6"),
        ours(1, sled.streaming_mb_per_s()).with(
            "no time for the servo bits",
            without_servo.streaming_mb_per_s(),
        ),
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

/// A half of Fig. 9.
struct Published {
    settle_constants: f64,
    name: &'static str,
    /// The center, and what a corner adds to it in percent.
    paper: [&'static str; 2],
    disksim: [&'static str; 2],
    /// Along X, at a Y of 0 and of 800.
    cells_ms: [[f64; 5]; 2],
}

const FIG_9: [Published; 2] = [
    Published {
        settle_constants: 1.0,
        name: "Fig. 9",
        paper: ["0.468", "11.3"],
        disksim: ["0.492", "4.1"],
        cells_ms: [
            [0.506, 0.476, 0.468, 0.476, 0.506],
            [0.521, 0.490, 0.483, 0.490, 0.521],
        ],
    },
    Published {
        settle_constants: 0.0,
        name: "Fig. 9, no settling",
        paper: ["0.279", "21.5"],
        disksim: ["0.310", "9.0"],
        cells_ms: [
            [0.309, 0.285, 0.279, 0.285, 0.309],
            [0.339, 0.319, 0.314, 0.319, 0.339],
        ],
    },
];

pub(super) fn subregions(section: &mut Section, seed: u64) -> Result<()> {
    let offsets = [-800, -400, 0, 400, 800];
    for Published {
        settle_constants,
        name,
        paper,
        disksim,
        cells_ms,
    } in FIG_9
    {
        let device = g2_settling(settle_constants);
        let along = |y| {
            offsets
                .iter()
                .map(|&x| within_subregion(&device, (x, y), seed))
                .collect::<Result<Vec<f64>>>()
        };
        let middle = along(0)?;
        let edge = along(800)?;
        section.compare(
            format!("{name}: the center, ms"),
            Claim::simulated(paper[0]),
            ours(3, middle[2]).beside(DISKSIM, disksim[0]),
        );
        section.compare(
            format!("{name}: what a corner adds to that, %"),
            Claim::simulated(paper[1]).or_above(0.0),
            ours(1, 100.0 * (edge[4] / middle[2] - 1.0)).beside_percent(DISKSIM, disksim[1]),
        );
        let mut plot = Plot::new(
            format!("{name}: within a subregion"),
            Axis::names("X of the subregion, bits", offsets),
            Axis::tight("mean service time, ms"),
        );
        for (y, own, published) in [(0, middle, cells_ms[0]), (800, edge, cells_ms[1])] {
            plot = plot
                .with(Mark::Line, format!("Y = {y}"), by_name(own))
                .with(
                    Mark::Rings,
                    format!("published: Y = {y}"),
                    by_name(published),
                );
        }
        section.plots.push(plot);
    }
    Ok(())
}

/// Picks the first sector of a request in a cylinder.
type Start = fn(&Geometry, u64, &mut Pcg64Mcg) -> Lbn;

fn anywhere(g: &Geometry, cylinder: u64, random: &mut Pcg64Mcg) -> Lbn {
    g.cylinder(cylinder).start + random.random_range(0..g.sectors_per_cylinder())
}

fn at_track_start(g: &Geometry, cylinder: u64, random: &mut Pcg64Mcg) -> Lbn {
    let lbn = anywhere(g, cylinder, random).0;
    Lbn(lbn - lbn % g.sectors_per_track())
}

fn in_middle_row(g: &Geometry, cylinder: u64, random: &mut Pcg64Mcg) -> Lbn {
    at_track_start(g, cylinder, random) + g.rows_per_track / 2 * g.sectors_per_row
}

/// The mean for 256 KiB. As in the paper, each seek starts at the center.
fn long_request_ms(cylinders: u64, start: Start, seed: u64) -> Result<f64> {
    let centered = Sled::new(&g2())?;
    let g = centered.geometry();
    let mut random = Pcg64Mcg::seed_from_u64(seed);
    let mut serve = |_| {
        let span = Span::new(start(g, g.cylinders / 2 + cylinders, &mut random), 512);
        centered.clone().serve(0.0, span, || false).service_ms
    };
    Ok((0..SAMPLES).map(&mut serve).sum::<f64>() / f64::from(SAMPLES))
}

pub(super) fn long_requests(section: &mut Section, seed: u64) -> Result<()> {
    let added = |start: Start| -> Result<f64> {
        Ok(100.0 * (long_request_ms(1000, start, seed)? / long_request_ms(0, start, seed)? - 1.0))
    };
    section.compare(
        "Fig. 10: what a seek of 1000 cylinders adds to 256 KiB that start anywhere in Y, %",
        Claim::between("10", "12").or_above(0.0),
        ours(1, added(anywhere)?)
            .with("a start at the end of a track", added(at_track_start)?)
            .with("a start at the sled's own Y", added(in_middle_row)?)
            .remark("The paper does not say where they start."),
    );
    let point = |cylinders: u64| {
        Ok((
            cylinders as f64,
            long_request_ms(cylinders, anywhere, seed)?,
        ))
    };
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
    for (sectors, paper) in [(8, ["0.33", "6.26"]), (334, ["4.45", "12.00"])] {
        let mut sled = Sled::new(&g2())?;
        let mut disk = uncached_disk()?;
        let g = *sled.geometry();
        let first_row = (g.rows_per_track - u64::div_ceil(sectors, g.sectors_per_row)) / 2;
        let span = Span::new(g.lbn(g.cylinders / 2, first_row, 0), sectors);
        let [read, write] = [(); 2].map(|()| sled.serve(0.0, span, || false));
        let on_sled = read.service_ms - read.seek_ms + write.service_ms;
        let serve = |now_ms, op| {
            now_ms
                + disk
                    .serve(now_ms, op, Span::new(Lbn(0), sectors))
                    .service_ms
        };
        let on_disk = [Op::Read, Op::Write].into_iter().fold(0.0, serve);
        for (name, paper, ms) in [("sled", paper[0], on_sled), ("disk", paper[1], on_disk)] {
            let result =
                format!("Table 2: read-modify-write of {sectors} sectors on the {name}, ms");
            section.compare(result, Claim::simulated(paper), ours(2, ms));
        }
    }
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
        "§6.3: what starting 20 devices after a crash of the host adds to the first read, ms",
        Claim::calculated("0.5"),
        ours(2, added_ms(enclosure)?)
            .remark("That of one device is a parameter. All start at once, where the paper's disks take 25 s each, in turn."),
    );
    Ok(())
}
