//! The simulator against an independent implementation of the papers' rules.

use super::*;
use crate::{
    array::{Enclosure, Hybrid, Raid},
    model::{Disk, Parameters},
    timing::Scheduler,
};

#[track_caller]
fn near(value: f64, expected: f64, share: f64) {
    assert!(
        (value / expected - 1.0).abs() <= share,
        "{value} is not {expected}"
    );
}

fn random(rate: f64, scheduler: Scheduler) -> Run {
    Simulation::new(Workload::random().rate(rate).requests(200_000))
        .scheduler(scheduler)
        .run()
        .unwrap()
}

#[test]
fn the_schedulers_give_the_expected_response_times() {
    use Scheduler::*;
    let expected = [
        (
            1000.0,
            [
                (Fcfs, 1.85, 0.54),
                (Clook, 1.58, 0.49),
                (Sstf, 1.48, 0.60),
                (Sptf, 1.47, 0.60),
            ],
        ),
        (
            1200.0,
            [
                (Fcfs, 3.8, 0.71),
                (Clook, 2.13, 0.58),
                (Sstf, 1.95, 0.80),
                (Sptf, 1.93, 0.83),
            ],
        ),
    ];
    for (rate, (scheduler, mean_ms, cv2)) in expected
        .into_iter()
        .flat_map(|(rate, row)| row.map(|cell| (rate, cell)))
    {
        let run = random(rate, scheduler);
        near(run.response_ms.summary.mean, mean_ms, 0.06);
        near(run.response_ms.cv2, cv2, 0.15);
        near(run.reads as f64, 134_000.0, 0.01);
        assert!(!run.saturated);
    }
    near(random(1500.0, Sptf).response_ms.summary.mean, 3.62, 0.06);
}

#[test]
fn a_saturated_run_serves_every_request_and_says_so() {
    for (rate, scheduler) in [(1500.0, Scheduler::Fcfs), (1e6, Scheduler::Sptf)] {
        let run = random(rate, scheduler);
        assert!(run.saturated && run.requests == 200_000);
    }
    assert!(
        Simulation::new(Workload::random().rate(1500.0))
            .scheduler(Scheduler::Fcfs)
            .run()
            .unwrap()
            .saturated
    );
}

#[test]
fn a_closed_loop_obeys_littles_law() {
    for depth in [1, 16] {
        let run = Simulation::new(Workload::random())
            .queue_depth(depth)
            .run()
            .unwrap();
        near(
            run.response_ms.summary.mean * 10_000.0 / run.duration_ms,
            depth as f64,
            0.002,
        );
        near(run.service_ms.mean * 10_000.0, run.duration_ms, 1e-9);
    }
}

#[test]
fn the_layouts_save_what_they_should() {
    for (settle_constants, expected) in [(1, [12.4, 11.5]), (0, [5.7, 15.5])] {
        let device = Parameters::default()
            .set("settle_constants", settle_constants)
            .unwrap();
        let mean = |layout| {
            Simulation::new(Workload::layout_mix(layout).requests(400_000))
                .device(device.clone())
                .run()
                .unwrap()
                .service_ms
                .mean
        };
        let simple = mean(MixLayout::Simple);
        for (layout, percent) in [MixLayout::Columnar, MixLayout::Bipartite]
            .into_iter()
            .zip(expected)
        {
            near(mean(layout), simple * (1.0 - percent / 100.0), 0.012);
        }
        assert!(mean(MixLayout::OrganPipe) < simple);
        near(
            simple,
            1.295,
            if settle_constants == 1 { 0.01 } else { 0.2 },
        );
    }
}

#[test]
fn the_design_space_has_khatibs_feasible_designs_and_capacities() {
    let simulation = Simulation::new(Workload::random().requests(300));
    let designs = explore(&simulation, &Parameters::preset("ibm").unwrap(), &|_, _| {}).unwrap();
    assert_eq!(
        (
            designs.len(),
            designs.iter().filter(|design| design.feasible).count()
        ),
        (175, 155)
    );
    let find = |key| {
        designs
            .iter()
            .find(|d| (d.active_tips, d.sector_parallelism, d.sector_bytes) == key)
            .unwrap()
    };
    let capacities = [
        (4096, 16, 4096),
        (4096, 1, 4096),
        (2048, 16, 2048),
        (2048, 1, 4096),
        (64, 4, 8192),
    ]
    .map(|key| find(key).capacity_bytes);
    assert_eq!(
        capacities,
        [
            Some(2_785_280_000),
            Some(2_129_920_000),
            Some(2_785_280_000),
            Some(2_437_120_000),
            None
        ]
    );
    assert_eq!(
        (
            find((4096, 16, 4096)).can_be_formatted,
            find((4096, 1, 4096)).can_be_formatted
        ),
        (true, false)
    );
    let fastest = designs
        .iter()
        .filter(|design| design.feasible)
        .min_by(|a, b| a.costs().partial_cmp(&b.costs()).unwrap())
        .unwrap();
    assert_eq!(
        (
            fastest.active_tips,
            fastest.pareto,
            find((64, 1, 512)).pareto
        ),
        (4096, Some(true), Some(false))
    );
}

fn mean_ms(stand_in: StandIn, machine: Machine) -> f64 {
    let workload =
        Workload::new(Source::StandIn(stand_in)).requests(if stand_in == StandIn::Streaming {
            1000
        } else {
            10_000
        });
    Simulation::new(workload)
        .machine(machine)
        .run()
        .unwrap()
        .response_ms
        .summary
        .mean
}

fn hybrid(shape: Hybrid) -> Machine {
    Machine::Hybrid(Some(Parameters::default()), shape, Disk::default())
}

#[test]
fn the_hybrids_do_what_the_paper_expects_of_them() {
    let (disk, mems) = (
        |load| mean_ms(load, Machine::Disk(Disk::default())),
        |load| mean_ms(load, Machine::Sled(Parameters::default())),
    );
    assert!(
        disk(StandIn::BurstyWrites)
            > 5.0 * mean_ms(StandIn::BurstyWrites, hybrid(Hybrid::write_buffer()))
    );
    assert!(
        mean_ms(StandIn::WorkingSet, hybrid(Hybrid::cache())) < 2.0 * mems(StandIn::WorkingSet)
    );
    near(
        mean_ms(StandIn::Streaming, hybrid(Hybrid::cache())),
        disk(StandIn::Streaming),
        0.03,
    );
    assert_eq!(
        mean_ms(
            StandIn::WorkingSet,
            Machine::Hybrid(None, Hybrid::cache(), Disk::default())
        ),
        0.0
    );
}

#[test]
fn cleaning_the_write_buffer_does_not_hold_up_the_readers() {
    let buffer = hybrid(Hybrid::write_buffer().mems_size(16 << 20));
    let [with, without] = [buffer, Machine::Disk(Disk::default())]
        .map(|machine| mean_ms(StandIn::WorkingSet, machine));
    assert!(with < without, "{with} ms against {without} ms");
}

#[test]
fn each_of_the_caches_techniques_helps_where_it_should() {
    let cache = Hybrid::cache()
        .mems_size(16 << 20)
        .segment(8 << 10)
        .bypass(false);
    for (load, without) in [
        (StandIn::Streaming, cache.shortcut(false)),
        (StandIn::WorkingSet, cache.immediate_report(false)),
        (StandIn::BurstyWrites, cache.partial_write(false)),
    ] {
        assert!(
            mean_ms(load, hybrid(cache)) < 0.95 * mean_ms(load, hybrid(without)),
            "{load:?}"
        );
    }
}

#[test]
fn the_members_of_an_enclosure_work_in_parallel() {
    let run = |machine, depth| {
        Simulation::new(Workload::layout_mix(MixLayout::Simple))
            .machine(machine)
            .queue_depth(depth)
            .run()
            .unwrap()
    };
    let five = Machine::Enclosure(Parameters::default(), Enclosure::new(Raid::Five, 5));
    assert!(
        run(Machine::Sled(Parameters::default()), 1).duration_ms > 3.5 * run(five, 32).duration_ms
    );
}
