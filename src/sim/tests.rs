//! The simulator against an independent implementation of the papers' rules.

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::*;
use crate::{
    array::{Enclosure, Hybrid, Raid},
    model::{Disk, DiskParameters, Op, Parameters},
    timing::Scheduler,
    trace::Request,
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
    // The mean service of the simple layout and of organ pipe, and what columnar and bipartite save.
    for (settle_constants, [simple_ms, organ_pipe_ms], savings) in [
        (1, [1.300, 1.141], [12.4, 11.5]),
        (0, [1.135, 1.064], [5.7, 15.5]),
    ] {
        let device = Parameters::default()
            .set("settle_constants", settle_constants)
            .unwrap();
        let mean = |layout| {
            let simulation = Simulation::new(Workload::layout_mix(layout).requests(400_000));
            simulation
                .device(device.clone())
                .run()
                .unwrap()
                .service_ms
                .mean
        };
        near(mean(MixLayout::Simple), simple_ms, 0.01);
        near(mean(MixLayout::OrganPipe), organ_pipe_ms, 0.01);
        for (layout, percent) in [MixLayout::Columnar, MixLayout::Bipartite]
            .into_iter()
            .zip(savings)
        {
            near(mean(layout), simple_ms * (1.0 - percent / 100.0), 0.012);
        }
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
    assert!(
        designs
            .iter()
            .all(|design| design.can_be_formatted == design.feasible)
    );
    // 64 stripes of 4 parity tips, and 44 spares.
    assert_eq!(find((4096, 1, 4096)).parity_tip_share, Some(256.0 / 4396.0));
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

fn mean_response_ms(workload: Workload, machine: Machine) -> f64 {
    let run = Simulation::new(workload).machine(machine).run().unwrap();
    run.response_ms.summary.mean
}

fn mean_ms(stand_in: StandIn, machine: Machine) -> f64 {
    let workload =
        Workload::new(Source::StandIn(stand_in)).requests(if stand_in == StandIn::Streaming {
            1000
        } else {
            10_000
        });
    mean_response_ms(workload, machine)
}

fn hybrid(shape: Hybrid) -> Machine {
    Machine::Hybrid(Parameters::default(), shape, Disk::default())
}

fn listed(requests: impl IntoIterator<Item = (f64, Op, u64, u64)>) -> Simulation {
    let requests = requests
        .into_iter()
        .map(|(ms, op, offset, bytes)| Request::new(ms, op, offset, bytes));
    Simulation::new(Workload::new(Source::Listed(requests.collect())))
}

#[test]
fn a_cache_that_holds_everything_serves_like_the_middle_of_the_sled() {
    let pages = 32_000;
    let mut random = Pcg64Mcg::seed_from_u64(1);
    let fill = (0..pages / 8).map(|nth| (Op::Write, nth << 16, 1 << 16));
    let reads = (0..20_000).map(|_| (Op::Read, random.random_range(0..pages) << 13, 1 << 13));
    let requests = (0..)
        .zip(fill.chain(reads))
        .map(|(nth, (op, offset, bytes))| (f64::from(nth) * 5.0, op, offset, bytes));
    let run = listed(requests)
        .machine(hybrid(Hybrid::cache().bypass(false)))
        .run()
        .unwrap();
    assert_eq!(run.traffic.unwrap().misses, 0);
    // The independent implementation, for 8 KiB anywhere in 250 MiB of the middle 256. The cache keeps a 64th free.
    near(run.read_response_ms.unwrap(), 0.580, 0.01);
}

#[test]
fn a_cache_hits_as_often_as_ches_approximation_of_lru_says() {
    // The stand-in has 24,408 hot pages of 8 KiB with 80% of the requests, and four times as many others.
    let held = |requests: f64| {
        [(24_408.0, 0.8), (97_632.0, 0.2)].map(|(pages, share): (f64, f64)| {
            (pages, share, 1.0 - (-share * requests / pages).exp())
        })
    };
    let lifetime = (1..)
        .map(|nth| f64::from(nth) * 100.0)
        .find(|&requests| held(requests).iter().map(|set| set.0 * set.2).sum::<f64>() >= 32_768.0);
    let expected: f64 = held(lifetime.unwrap())
        .iter()
        .map(|set| set.1 * set.2)
        .sum();
    let workload = Workload::new(Source::StandIn(StandIn::WorkingSet)).requests(200_000);
    let run = Simulation::new(workload)
        .machine(hybrid(Hybrid::cache().segment(8 << 10).bypass(false)))
        .run()
        .unwrap();
    near(run.traffic.unwrap().hit_rate, expected, 0.02);
}

#[test]
fn a_counted_request_does_not_queue_behind_the_warm_up() {
    let workload = Workload::new(Source::StandIn(StandIn::WorkingSet)).requests(1);
    let run = Simulation::new(workload).queue_depth(64).run().unwrap();
    near(run.response_ms.summary.mean, run.service_ms.mean, 1e-6);
}

#[test]
fn a_write_buffer_takes_writes_at_the_streaming_rate_of_the_sled() {
    let scattered = (0..1000_u32).map(|nth| {
        (
            0.0,
            Op::Write,
            u64::from(nth * 7919 % 1000) << 22,
            128 << 10,
        )
    });
    let run = listed(scattered)
        .machine(hybrid(Hybrid::write_buffer()))
        .queue_depth(1)
        .run()
        .unwrap();
    assert_eq!(run.traffic.unwrap().disk_written_bytes, 0);
    // The reference's figure for sequential requests of 128 KiB.
    near(run.bytes as f64 / run.duration_ms / 1e3, 64.8, 0.02);
}

#[test]
fn a_stream_passes_a_cache_by_and_ram_takes_no_time() {
    let disk = Machine::Disk(Disk::default());
    near(
        mean_ms(StandIn::Streaming, hybrid(Hybrid::cache())),
        mean_ms(StandIn::Streaming, disk.clone()),
        0.03,
    );
    assert_eq!(
        mean_ms(
            StandIn::BurstyWrites,
            Machine::Cached(Hybrid::cache(), disk.into())
        ),
        0.0
    );
}

#[test]
fn cleaning_the_write_buffer_does_not_hold_up_the_readers() {
    let slowed = Workload::new(Source::StandIn(StandIn::WorkingSet)).speedup(1.0 / 3.0);
    let [with, without] = [
        hybrid(Hybrid::write_buffer().mems_size(16 << 20)),
        Machine::Disk(Disk::default()),
    ]
    .map(|machine| mean_response_ms(slowed.clone(), machine));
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
fn a_host_adds_the_same_to_any_machine() {
    let host = Host {
        overhead_ms: 0.25,
        bus_mb_per_s: 4.096,
    };
    // The requests leave earlier by what the host takes, so that they find the disk at the same angle.
    let turn_ms = 60_000.0 / 10_025.0;
    for machine in [
        Machine::Sled(Parameters::default()),
        Machine::Disk(Disk::default()),
        hybrid(Hybrid::cache()),
    ] {
        let response = |host, earlier_ms: [f64; 2]| {
            let requests = [
                (turn_ms - earlier_ms[0], Op::Read, 1 << 30, 4096),
                (9.0 * turn_ms - earlier_ms[1], Op::Write, 0, 4096),
            ];
            let run = listed(requests)
                .machine(machine.clone())
                .host(host)
                .run()
                .unwrap();
            [run.read_response_ms, run.write_response_ms].map(Option::unwrap)
        };
        let ideal = response(Host::IDEAL, [0.0; 2]);
        let slow = response(host, [0.25, 1.25]);
        (0..2).for_each(|op| near(slow[op] - ideal[op], 1.25, 1e-6));
    }
}

#[test]
fn a_denser_disk_streams_as_much_faster() {
    let mb_per_s = |disk| {
        let run = listed([(0.0, Op::Read, 0, 200 << 20)])
            .machine(Machine::Disk(disk))
            .run()
            .unwrap();
        run.bytes as f64 / run.duration_ms / 1e3
    };
    let real = 334.0 * 512.0 * 10_025.0 / 60e6;
    near(
        mb_per_s(Disk::new(
            DiskParameters::default()
                .set("media_mb_per_s", "50")
                .unwrap(),
        )) / mb_per_s(Disk::default()),
        50.0 / real,
        0.01,
    );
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
