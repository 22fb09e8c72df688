//! Khatib's data layouts of the IBM device, on a stand-in for the paper's traces.

use super::{Section, listed};
use crate::{
    error::Result,
    model::Parameters,
    plot::{Axis, Mark, Plot},
    sim::{Design, Simulation, Source, StandIn, Workload, best_design, explore, trade_off_plots},
};

const STAND_IN: &str =
    "The paper's traces are not public. This is the handheld workload, so only trends compare.";

fn key(design: &Design) -> (u32, u32, u32) {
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
            (0..)
                .map(f64::from)
                .zip(costs.iter().map(|costs| costs[goal] / unit)),
        )
    })
}

pub(super) fn run(seed: u64) -> Result<Section> {
    let mut section = Section::new(
        "Khatib",
        "Khatib, Miller and Hartel: Workload-Based Configuration of MEMS-Based Storage Devices for Mobile Systems",
    );
    let ibm = Parameters::preset("ibm")?;
    let designs = explore(
        &Simulation::new(Workload::new(Source::StandIn(StandIn::Handheld)).requests(20_000))
            .seed(seed),
        &ibm,
        &|_, _| {},
    )?;
    let raw_bytes = f64::from(ibm.tips) * (1e3 * ibm.travel_um / ibm.bit_nm).powi(2) / 8.0;
    let among = |wanted: fn((u32, u32, u32)) -> bool| {
        Vec::from_iter(
            designs
                .iter()
                .filter(|design| design.feasible && wanted(key(design))),
        )
    };
    let least = |designs: &[&Design], goal: usize, name: fn(&Design) -> u32| {
        let cost = |design: &Design| design.costs().map_or(f64::MAX, |costs| costs[goal]);
        designs
            .iter()
            .min_by(|a, b| cost(a).total_cmp(&cost(b)))
            .map_or(0.0, |design| name(design).into())
    };
    let (by_tips, by_parallelism) = (
        among(|key| (key.1, key.2) == (1, 512)),
        among(|key| (key.0, key.2) == (256, 512)),
    );
    section.compare(
        "Fig. 3: the tips for each sector that take the least energy",
        "256",
        listed(0, [least(&by_tips, 1, |design| design.active_tips)]),
        STAND_IN,
    );
    let fastest = least(&by_parallelism, 0, |design| design.sector_parallelism);
    section.compare(
        "Fig. 4: the sector parallelism that is fastest with 256 tips",
        "8",
        listed(0, [fastest]),
        STAND_IN,
    );
    section.compare(
        "Fig. 5: feasible designs of 175",
        "155",
        among(|_| true).len().to_string(),
        "",
    );
    let named = [
        (4096, 16, 4096),
        (4096, 1, 4096),
        (2048, 16, 2048),
        (2048, 1, 4096),
    ];
    let capacities = named.iter().filter_map(|&wanted| {
        designs
            .iter()
            .find(|design| key(design) == wanted)?
            .capacity_bytes
    });
    section.compare(
        format!(
            "Capacity for tips, parallelism and sector size of {}, GiB",
            named.map(|design| format!("{design:?}")).join(", ")
        ),
        "2.60, 1.99, 2.60, 2.27",
        listed(3, capacities.map(|bytes| bytes as f64 / f64::from(1 << 30))),
        "The paper rounds up.",
    );
    let best_energy = best_design(&designs, 1, false)
        .map_or(String::new(), |design| format!("{:?}", key(design)));
    section.compare(
        "Fig. 5: tips, parallelism and sector size with the least energy",
        "(4096, 16, 4096)",
        best_energy,
        STAND_IN,
    );
    section.plots.push(trend(
        "Fig. 3: tips for each sector (stand-in)",
        "active tips",
        &by_tips,
        |design| design.active_tips,
        raw_bytes,
    ));
    section.plots.push(trend(
        "Fig. 4: sector parallelism (stand-in)",
        "sectors at a time",
        &by_parallelism,
        |design| design.sector_parallelism,
        raw_bytes,
    ));
    section
        .plots
        .extend(trade_off_plots(&designs).into_iter().map(|plot| Plot {
            title: format!("Fig. 5: {}", plot.title.to_lowercase()),
            ..plot
        }));
    Ok(section)
}
