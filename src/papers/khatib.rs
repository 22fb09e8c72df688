//! Khatib's data layouts of the IBM device, on a stand-in for the paper's traces.

use itertools::Itertools;

use super::{
    claim::{Claim, Verdict},
    section::{Section, ours},
};
use crate::{
    error::Result,
    model::{Geometry, Parameters},
    plot::{Axis, Mark, Plot, by_name},
    sim::{
        Design, SUBSECTOR_BITS, Simulation, Source, StandIn, Workload, explore, trade_off_plots,
    },
};

/// Active tips, sector parallelism and the bytes of a sector.
type Key = (u32, u32, u32);

/// Places in [`Design::costs`].
const SPEED: usize = 0;
const ENERGY: usize = 1;

fn key(design: &Design) -> Key {
    (
        design.active_tips,
        design.sector_parallelism,
        design.sector_bytes,
    )
}

/// Response and energy against the first design, and capacity against the raw bits.
fn trend(
    title: &str,
    label: &str,
    designs: &[&Design],
    name: fn(&Design) -> u32,
    raw_bytes: f64,
) -> Plot {
    let costs: Vec<[f64; 3]> = designs.iter().filter_map(|design| design.costs()).collect();
    let plot = Plot::new(
        title,
        Axis::names(label, designs.iter().map(|design| name(design))),
        Axis::linear("relative value"),
    );
    let series = [
        ("response time", costs[0][0]),
        ("energy", costs[0][1]),
        ("capacity used", -raw_bytes),
    ]
    .into_iter()
    .enumerate();
    series.fold(plot, |plot, (goal, (name, unit))| {
        plot.with(
            Mark::Line,
            name,
            by_name(costs.iter().map(|costs| costs[goal] / unit)),
        )
    })
}

fn among(designs: &[Design], wanted: impl Fn(Key) -> bool) -> Vec<&Design> {
    designs
        .iter()
        .filter(|design| design.feasible && wanted(key(design)))
        .collect()
}

/// Those that are within a billionth of the best.
fn best_ones(designs: &[&Design], goal: usize) -> Vec<Key> {
    let cost = |design: &&Design| design.costs().map_or(f64::MAX, |costs| costs[goal]);
    let least = designs.iter().map(cost).fold(f64::MAX, f64::min);
    let best = designs
        .iter()
        .filter(|design| cost(design) <= least * (1.0 + 1e-9));
    best.map(|design| key(design)).collect()
}

/// The three numbers of the first of those.
fn best(designs: &[&Design], goal: usize) -> [f64; 3] {
    let first = best_ones(designs, goal).first().copied();
    <[u32; 3]>::from(first.unwrap_or_default()).map(f64::from)
}

fn by_tips(designs: &[Design]) -> Vec<&Design> {
    among(designs, |key| (key.1, key.2) == (1, 512))
}

fn by_parallelism(designs: &[Design]) -> Vec<&Design> {
    among(designs, |key| (key.0, key.2) == (256, 512))
}

fn capacities(section: &mut Section, ibm: &Parameters, designs: &[Design]) {
    let has_room_with_gap = |design: &&Design| {
        let (active_tips, sector_parallelism, sector_bytes) = key(design);
        let device = Parameters {
            active_tips,
            sector_parallelism,
            sector_bytes,
            ..ibm.clone()
        };
        Geometry::new(&device).is_ok_and(|g| SUBSECTOR_BITS.contains(&g.pitch_bits))
    };
    section.compare(
        "Fig. 5: feasible designs of 175, by the rule in the paper's text",
        Claim::exactly("155"),
        ours(0, [designs.iter().filter(has_room_with_gap).count() as f64])
            .with(
                "the gap left out of a subsector's 8 bits",
                [among(designs, |_| true).len() as f64],
            )
            .remark("memsfs uses that rule, and it was chosen because it gives this count."),
    );
    let named = [
        (4096, 16, 4096),
        (4096, 1, 4096),
        (2048, 16, 2048),
        (2048, 1, 4096),
    ];
    let capacity = |wanted: &Key| {
        designs
            .iter()
            .find(|design| key(design) == *wanted)?
            .capacity_bytes
    };
    section.compare(
        format!(
            "Capacity for tips, parallelism and sector size of {}, GiB",
            named.map(|design| format!("{design:?}")).join(", ")
        ),
        Claim::calculated("2.60, 1.99, 2.60, 2.27"),
        ours(
            3,
            named
                .iter()
                .filter_map(capacity)
                .map(|bytes| bytes as f64 / f64::from(1 << 30)),
        ),
    );
}

fn best_designs(section: &mut Section, designs: &[Design], at_half_power: &[Design]) {
    let mut compare =
        |result: &str, paper: &str, ties: usize, figures: &dyn Fn(&[Design]) -> Vec<f64>| {
            let claim = Claim::exactly(paper);
            let own = figures(designs);
            // The paper gives the power, so this run shows what matters, and explains nothing.
            let remark = match claim.judge(&own) {
                Verdict::Agrees if ties > 1 => {
                    format!("It is the first of {ties} designs that are equally good.")
                }
                Verdict::Agrees => String::new(),
                _ => format!(
                    "Half of the paper's actuation power gives {}.",
                    figures(at_half_power).iter().join(", ")
                ),
            };
            let found = ours(0, own).remark(remark);
            section.compare(result, claim, found);
        };
    compare(
        "Fig. 3: the tips for each sector that take the least energy",
        "256",
        1,
        &|all| vec![best(&by_tips(all), ENERGY)[0]],
    );
    compare(
        "Fig. 4: the sector parallelism with 256 tips that is fastest, and that takes the least energy",
        "8, 8",
        1,
        &|all| {
            [SPEED, ENERGY]
                .map(|goal| best(&by_parallelism(all), goal)[1])
                .into()
        },
    );
    for (what, goal, most_tips, paper) in [
        ("the fastest design", SPEED, 4096, "4096, 1, 4096"),
        (
            "the one with the least energy",
            ENERGY,
            4096,
            "4096, 16, 4096",
        ),
        ("the fastest with 2048 tips", SPEED, 2048, "2048, 1, 4096"),
        (
            "the one with 2048 tips and the least energy",
            ENERGY,
            2048,
            "2048, 16, 2048",
        ),
    ] {
        let is_allowed = |key: Key| most_tips == 4096 || key.0 == most_tips;
        compare(
            &format!("Fig. 5: tips, parallelism and sector size of {what}"),
            paper,
            best_ones(&among(designs, is_allowed), goal).len(),
            &|all| best(&among(all, is_allowed), goal).into(),
        );
    }
}

pub(super) fn run(seed: u64) -> Result<Section> {
    let mut section = Section::new(
        "Khatib",
        "Khatib, Miller and Hartel: Workload-Based Configuration of MEMS-Based Storage Devices for Mobile Systems",
    );
    let ibm = Parameters::preset("ibm")?.with_data_tips_only();
    let designs_of = |workload: Workload, device: &Parameters| {
        explore(&Simulation::new(workload).seed(seed), device, &|_, _| {})
    };
    let handheld = || Workload::new(Source::StandIn(StandIn::Handheld)).requests(10_000);
    let designs = designs_of(handheld(), &ibm)?;
    let weaker = Parameters {
        actuation_mw: ibm.actuation_mw / 2.0,
        ..ibm.clone()
    };
    best_designs(&mut section, &designs, &designs_of(handheld(), &weaker)?);
    capacities(&mut section, &ibm, &designs);

    let raw_bytes = f64::from(ibm.tips) * (1e3 * ibm.travel_um / ibm.bit_nm).powi(2) / 8.0;
    section.plots.extend([
        trend(
            "Fig. 3: tips for each sector (stand-in)",
            "active tips",
            &by_tips(&designs),
            |design| design.active_tips,
            raw_bytes,
        ),
        trend(
            "Fig. 4: sector parallelism (stand-in)",
            "sectors at a time",
            &by_parallelism(&designs),
            |design| design.sector_parallelism,
            raw_bytes,
        ),
    ]);
    section
        .plots
        .extend(trade_off_plots(&designs).into_iter().map(|plot| Plot {
            title: format!("Fig. 5: {}", plot.title.to_lowercase()),
            ..plot
        }));
    Ok(section)
}
