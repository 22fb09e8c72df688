//! Khatib's data layouts of the IBM device, on a stand-in for the paper's traces.

use super::{
    claim::Claim,
    section::{Section, our_choice, ours},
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

/// The first of those.
fn best(designs: &[&Design], goal: usize) -> Key {
    best_ones(designs, goal)
        .first()
        .copied()
        .unwrap_or_default()
}

fn name_of((tips, sectors, bytes): Key) -> String {
    format!("{tips} tips, {sectors} × {bytes} bytes")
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
        ours(0, designs.iter().filter(has_room_with_gap).count() as f64)
            .with(
                "the gap left out of a subsector's 8 bits",
                among(designs, |_| true).len() as f64,
            )
            .remark("memsfs uses that rule, and it was chosen because it gives this count."),
    );
    for (wanted, paper) in [
        ((4096, 16, 4096), "2.60"),
        ((4096, 1, 4096), "1.99"),
        ((2048, 16, 2048), "2.60"),
        ((2048, 1, 4096), "2.27"),
    ] {
        let bytes = designs
            .iter()
            .find(|it| key(it) == wanted)
            .and_then(|it| it.capacity_bytes);
        section.compare(
            format!("The capacity of {}, GiB", name_of(wanted)),
            Claim::calculated(paper),
            ours(
                3,
                bytes.map_or(f64::NAN, |bytes| bytes as f64 / f64::from(1 << 30)),
            ),
        );
    }
}

/// `gated` are the same designs with the tips switched off that a request does not need.
fn best_designs(section: &mut Section, designs: &[Design], gated: &[Design]) {
    let mut compare =
        |result: &str, paper: &str, ties: usize, choose: &dyn Fn(&[Design]) -> String| {
            let found = our_choice(choose(designs));
            let found = match ties {
                _ if choose(designs) != paper => found.with_choice("`power_gating`", choose(gated)),
                1 => found,
                _ => found.remark(format!(
                    "It is the first of {ties} designs that are equally good."
                )),
            };
            section.compare(result, Claim::choice(paper), found);
        };
    compare(
        "Fig. 3: the tips for each sector that take the least energy",
        "256",
        1,
        &|all| best(&by_tips(all), ENERGY).0.to_string(),
    );
    for (what, goal) in [("is fastest", SPEED), ("takes the least energy", ENERGY)] {
        compare(
            &format!("Fig. 4: the sector parallelism with 256 tips that {what}"),
            "8",
            1,
            &|all| best(&by_parallelism(all), goal).1.to_string(),
        );
    }
    for (what, goal, paper) in [
        ("the fastest design", SPEED, (4096, 1, 4096)),
        ("the design with the least energy", ENERGY, (4096, 16, 4096)),
        ("the fastest with 2048 tips", SPEED, (2048, 1, 4096)),
        (
            "the one with 2048 tips and the least energy",
            ENERGY,
            (2048, 16, 2048),
        ),
    ] {
        let is_allowed = |key: Key| paper.0 == 4096 || key.0 == paper.0;
        compare(
            &format!("Fig. 5: {what}"),
            &name_of(paper),
            best_ones(&among(designs, is_allowed), goal).len(),
            &|all| name_of(best(&among(all, is_allowed), goal)),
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
    let gated = Parameters {
        power_gating: true,
        ..ibm.clone()
    };
    best_designs(&mut section, &designs, &designs_of(handheld(), &gated)?);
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
