//! Hong's hybrids, on stand-ins for the paper's four traces.

use super::{Section, listed, mean_ms, run_all};
use crate::{
    array::Hybrid,
    error::Result,
    model::{Disk, Parameters},
    plot::{Axis, Mark, Plot},
    sim::{Machine, Simulation, Source, StandIn, Workload},
};

const LOADS: [(StandIn, &str); 4] = [
    (StandIn::Streaming, "streaming"),
    (StandIn::WorkingSet, "working set"),
    (StandIn::BurstyWrites, "bursty writes"),
    (StandIn::SmallSequential, "small sequential"),
];
const STAND_IN: &str = "The paper's traces are not public. This is a stand-in shaped as the paper describes its trace.";

fn hybrid(shape: Hybrid) -> Machine {
    Machine::Hybrid(Some(Parameters::default()), shape, Disk::default())
}

fn ram(bytes: u64) -> Machine {
    Machine::Hybrid(None, Hybrid::cache().mems_size(bytes), Disk::default())
}

fn means(
    load: StandIn,
    machines: impl IntoIterator<Item = Machine>,
    seed: u64,
) -> Result<Vec<f64>> {
    let workload = Workload::new(Source::StandIn(load)).requests(if load == StandIn::Streaming {
        4000
    } else {
        100_000
    });
    Ok(run_all(machines.into_iter().map(|machine| {
        Simulation::new(workload.clone())
            .machine(machine)
            .seed(seed)
    }))?
    .iter()
    .map(mean_ms)
    .collect())
}

pub(super) fn run(seed: u64) -> Result<Section> {
    let mut section = Section::new(
        "Hong, hybrids",
        "Hong, Wang, Brandt, Long and Schwarz: Using MEMS-Based Storage in Computer Systems",
    );
    let plain = Hybrid::cache()
        .shortcut(false)
        .immediate_report(false)
        .partial_write(false)
        .bypass(false);
    let machines = [
        ("disk", Machine::Disk(Disk::default())),
        ("write buffer", hybrid(Hybrid::write_buffer())),
        ("plain cache", hybrid(plain)),
        ("cache", hybrid(Hybrid::cache())),
        ("disk and RAM", ram(256 << 20)),
        ("MEMS alone", Machine::Sled(Parameters::default())),
    ];
    let mut all = Vec::new();
    for (load, name) in LOADS {
        all.push(means(
            load,
            machines.iter().map(|machine| machine.1.clone()),
            seed,
        )?);
        let plot = Plot::new(
            format!("Fig. 8: {name} (stand-in)"),
            Axis::names("", machines.iter().map(|machine| machine.0)),
            Axis::linear("mean response, ms"),
        );
        section.plots.push(plot.with(
            Mark::Bars,
            "",
            (0..).map(f64::from).zip(all[all.len() - 1].clone()),
        ));
    }
    let over_disk = |nth: usize| 100.0 * (all[0][nth] / all[0][0] - 1.0);
    section.compare(
        "Streaming: what the plain cache adds to the disk's response, %",
        "25",
        listed(1, [over_disk(2)]),
        STAND_IN,
    );
    section.compare(
        "Streaming: the same with all techniques and our bypass, %",
        "left as future work",
        listed(1, [over_disk(3)]),
        "",
    );
    section.compare(
        "A working set: the plain cache and the cache, ms",
        "3.79, 3.09",
        listed(2, [all[1][2], all[1][3]]),
        "The stand-in's working set fits the cache, and is warm.",
    );
    section.compare(
        "A working set: the cache over MEMS alone",
        "MEMS alone is best",
        listed(2, [all[1][3] / all[1][5]]),
        "The cache keeps the set together in the middle of the sled.",
    );
    section.compare(
        "A working set: the disk and the write buffer, ms",
        "neither keeps up",
        listed(2, [all[1][0], all[1][1]]),
        "The paper's trace comes from three disks. The stand-in has a rate that one can serve.",
    );
    section.compare(
        "Bursty writes: the disk over the write buffer",
        "14",
        listed(1, [all[2][0] / all[2][1]]),
        STAND_IN,
    );
    section.compare(
        "A small sequential set: the disk and the cache, ms",
        "the cache is faster, at under 1",
        listed(2, [all[3][0], all[3][3]]),
        "The disk's own read-ahead serves nearly all of this stand-in. The sled runs without its own here.",
    );
    techniques(&mut section, seed)?;
    cost(&mut section, seed).map(|()| section)
}

fn techniques(section: &mut Section, seed: u64) -> Result<()> {
    let cache = Hybrid::cache()
        .mems_size(32 << 20)
        .segment(8 << 10)
        .bypass(false);
    let cases = [
        (StandIn::Streaming, cache.shortcut(false)),
        (StandIn::WorkingSet, cache.immediate_report(false)),
        (StandIn::BurstyWrites, cache.partial_write(false)),
    ];
    let savings = cases.into_iter().map(|(load, without)| {
        means(load, [hybrid(cache), hybrid(without)], seed)
            .map(|means| 100.0 * (1.0 - means[0] / means[1]))
    });
    let result = "What shortcut saves on streaming, immediate report on the working set, and partial write on bursty writes, with 32 MiB in segments of 8 KiB, %";
    section.compare(
        result,
        "14 to 45 for all three together",
        listed(0, savings.collect::<Result<Vec<_>>>()?),
        STAND_IN,
    );
    Ok(())
}

/// RAM for the price of 256 MiB of MEMS.
fn cost(section: &mut Section, seed: u64) -> Result<()> {
    let ratios = [1, 2, 5, 10];
    let mut plot = Plot::new(
        "Fig. 9: RAM or MEMS for the same money (stand-ins)",
        Axis::names("the price of RAM over that of MEMS", ratios),
        Axis::linear("response with RAM over that with MEMS"),
    );
    for (load, name) in LOADS {
        let means = means(
            load,
            [hybrid(Hybrid::cache())]
                .into_iter()
                .chain(ratios.map(|ratio| ram((256 << 20) / ratio))),
            seed,
        )?;
        let relative = || means[1..].iter().map(|mean| mean / means[0]);
        if load == StandIn::WorkingSet {
            section.compare(
                "Fig. 9, a working set: RAM over MEMS at 1, 2, 5 and 10 times the price",
                "MEMS wins unless RAM is as cheap",
                listed(1, relative()),
                "At the same price all of the set fits the RAM, which takes no time. RAM also wins at each price on the bursty writes and on the small set, where hardly a request waits for the disk.",
            );
        }
        plot = plot.with(Mark::Line, name, (0..).map(f64::from).zip(relative()));
    }
    section.plots.push(plot);
    Ok(())
}
