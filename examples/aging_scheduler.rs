//! Adds aging to SPTF, and compares that with the built-in schedulers under a heavy load.

use memsfs::{CustomScheduler, Scheduler, Simulation, WaitingRequest, Workload};

/// Each millisecond that a request has waited counts as this much less positioning time.
#[derive(Clone)]
struct AgedSptf(f64);

impl CustomScheduler for AgedSptf {
    fn pick(&mut self, waiting: &[WaitingRequest]) -> usize {
        let cost = |nth: usize| waiting[nth].positioning_ms - self.0 * waiting[nth].waited_ms;
        let cheapest = (0..waiting.len()).min_by(|&a, &b| cost(a).total_cmp(&cost(b)));
        cheapest.unwrap_or(0)
    }
}

fn main() -> memsfs::Result<()> {
    let base = || Simulation::new(Workload::random().rate(1800.0)).seed(1);
    let built_in = [Scheduler::Clook, Scheduler::Sstf, Scheduler::Sptf]
        .map(|scheduler| (scheduler.to_string(), base().scheduler(scheduler)));
    let aged = [0.001, 0.003, 0.01].map(|weight| {
        (
            format!("aged {weight}"),
            base().custom_scheduler(AgedSptf(weight)),
        )
    });
    println!("response, ms   mean     p99     max");
    for (name, simulation) in built_in.into_iter().chain(aged) {
        let ms = simulation.run()?.response_ms.summary;
        println!("{name:11} {:7.2} {:7.2} {:7.2}", ms.mean, ms.p99, ms.max);
    }
    Ok(())
}
