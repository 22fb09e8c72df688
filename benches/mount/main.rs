//! Benchmarks of real mounts, printed as the tables of docs/performance.md. Arguments pick sections.

mod bench;
mod layouts;
mod others;
mod scale;
mod speed;
mod timing;

fn main() {
    let sections: [(&str, fn()); 12] = [
        ("latency", timing::latency),
        ("streaming", timing::streaming),
        ("unpacking", timing::unpacking),
        ("rebuild", timing::rebuild),
        ("layouts", layouts::compare),
        ("rivals", speed::rivals),
        ("damage", speed::damage),
        ("scale", scale::time),
        ("memory", scale::memory),
        ("enclosures", others::enclosures),
        ("simulator", others::simulator),
        ("plot", timing::plot),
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
        run();
    }
}
