//! Benchmarks, most of real mounts, printed as the tables of docs/performance.md. Arguments pick sections.

mod accuracy;
mod bench;
mod codec;
mod compression;
mod enclosures;
mod layouts;
mod programs;
mod scale;
mod simulator;
mod speed;
mod timing;
mod wear;

fn main() {
    let sections: [(&str, fn()); 18] = [
        ("latency", timing::latency),
        ("accuracy", accuracy::distribution),
        ("programs", programs::compare),
        ("streaming", timing::streaming),
        ("unpacking", timing::unpacking),
        ("rebuild", timing::rebuild),
        ("layouts", layouts::compare),
        ("small-files", layouts::against_small_files),
        ("rivals", speed::rivals),
        ("damage", speed::damage),
        ("scale", scale::time),
        ("memory", scale::memory),
        ("enclosures", enclosures::measure),
        ("compression", compression::measure),
        ("codec", codec::measure),
        ("simulator", simulator::measure),
        ("plot", timing::plot),
        ("wear", wear::compare),
    ];
    let chosen: Vec<String> = std::env::args()
        .skip(1)
        .filter(|argument| !argument.starts_with('-'))
        .collect();
    for name in &chosen {
        assert!(
            sections.iter().any(|section| section.0 == name),
            "choose from {:?}",
            sections.map(|section| section.0)
        );
    }
    for (name, run) in sections
        .into_iter()
        .filter(|section| chosen.is_empty() || chosen.iter().any(|name| name == section.0))
    {
        println!("\n### {name}\n");
        let before = processor_ticks();
        run();
        let [stolen, all] = [0, 1].map(|nth| processor_ticks()[nth] - before[nth]);
        println!(
            "\nThe hypervisor withheld {:.0}% of the processors' time.",
            100.0 * stolen / all
        );
    }
}

/// Those that a hypervisor has given to somebody else, and all.
fn processor_ticks() -> [f64; 2] {
    let stat = std::fs::read_to_string("/proc/stat").unwrap();
    let ticks = Vec::from_iter(
        stat.split_whitespace()
            .skip(1)
            .take(8)
            .map(|word| word.parse::<f64>().unwrap()),
    );
    [ticks[7], ticks.iter().sum()]
}
