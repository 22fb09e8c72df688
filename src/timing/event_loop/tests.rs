//! The event loop on a virtual clock.

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::*;
use crate::{
    model::{Lbn, Op, Parameters, Sled, Span},
    timing::{
        plan::{Access, Priority},
        scheduler::Scheduler,
    },
};

#[derive(Default)]
struct Seen {
    served: Vec<Served>,
    due: Vec<(u32, f64)>,
}

impl Observer<u32> for Seen {
    fn served(&mut self, served: &Served, _: &[Share]) {
        self.served.push(*served);
    }

    fn due(&mut self, token: u32, at_ms: f64) {
        self.due.push((token, at_ms));
    }
}

const PLAIN: QueuePolicy = QueuePolicy {
    scheduler: Scheduler::Fcfs,
    read_ahead: false,
    merge: false,
    deadline_ms: f64::INFINITY,
    anticipation_ms: 1.0,
    backlog_bytes: 4 << 20,
};
const BUFFERED: QueuePolicy = QueuePolicy {
    read_ahead: true,
    merge: true,
    ..PLAIN
};

fn event_loop(device: &str, policy: QueuePolicy) -> EventLoop<u32> {
    EventLoop::new(
        vec![
            Sled::new(&Parameters::preset(device).unwrap())
                .unwrap()
                .into(),
        ],
        policy,
    )
}

fn access(op: Op, lbn: u64, sectors: u64) -> Access {
    Access {
        sled: 0,
        op,
        span: Span::new(Lbn(lbn), sectors),
    }
}

fn plan(priority: Priority, op: Op, lbn: u64, sectors: u64) -> Plan {
    let mut plan = Plan::default();
    plan.switch_to(priority);
    plan.add(access(op, lbn, sectors));
    plan
}

fn read(lbn: u64, sectors: u64) -> Plan {
    plan(Priority::Foreground, Op::Read, lbn, sectors)
}

fn random_reads(sectors: u64) -> impl Iterator<Item = Plan> {
    let mut random = Pcg64Mcg::seed_from_u64(1);
    std::iter::repeat_with(move || read(8 * random.random_range(0..sectors / 8), 8))
}

/// Keeps `depth` plans outstanding, each `think_ms` after the reply to another.
fn closed_loop(
    events: &mut EventLoop<u32>,
    depth: usize,
    think_ms: f64,
    plans: impl Iterator<Item = Plan>,
) -> Seen {
    let mut seen = Seen::default();
    for (index, plan) in plans.enumerate() {
        let mut at_ms = 0.0;
        if let Some(earlier) = index.checked_sub(depth) {
            while seen.due.len() <= earlier {
                events.run_until(events.next_event_ms().unwrap(), &mut seen);
            }
            at_ms = seen.due[earlier].1 + think_ms;
        }
        events.submit(at_ms, plan, Some(index as u32));
    }
    events.run_until(f64::INFINITY, &mut seen);
    seen
}

fn last_ms(seen: &Seen) -> f64 {
    seen.due.last().unwrap().1
}

fn assert_near(value: f64, expected: f64, tolerance: f64) {
    assert!(
        (value / expected - 1.0).abs() < tolerance,
        "{value} is not {expected}"
    );
}

#[test]
fn random_reads_take_the_reference_time() {
    for (device, sectors, ms) in [
        ("g1", 4_400_000, 1.178),
        ("g2", 6_750_000, 0.723),
        ("g3", 11_998_800, 0.561),
    ] {
        let seen = closed_loop(
            &mut event_loop(device, PLAIN),
            1,
            0.0,
            random_reads(sectors).take(100_000),
        );
        assert_near(last_ms(&seen) / 100_000.0, ms, 0.003);
    }
}

#[test]
fn depth_helps_sptf_and_not_fcfs() {
    for (scheduler, iops) in [(Scheduler::Fcfs, 1385.0), (Scheduler::Sptf, 1869.0)] {
        let mut events = event_loop(
            "g2",
            QueuePolicy {
                scheduler,
                deadline_ms: 1000.0,
                ..BUFFERED
            },
        );
        let seen = closed_loop(&mut events, 16, 0.0, random_reads(6_750_000).take(50_000));
        assert_near(50_000.0 / last_ms(&seen) * 1e3, iops, 0.01);
    }
}

#[test]
fn the_buffer_leaves_a_random_workload_alone() {
    let run = |policy| {
        closed_loop(
            &mut event_loop("g2", policy),
            4,
            0.1,
            random_reads(6_750_000).take(5000),
        )
        .served
    };
    assert_eq!(run(PLAIN), run(BUFFERED));
}

#[test]
fn read_ahead_lets_a_slow_reader_stream() {
    let rate = |policy, think_ms| {
        let reads = (0..2000).map(|n| read(256 * n, 256));
        2000.0 * 131.072
            / last_ms(&closed_loop(
                &mut event_loop("g2", policy),
                1,
                think_ms,
                reads,
            ))
    };
    assert_near(rate(PLAIN, 0.0), 64.8, 0.002);
    assert_near(rate(BUFFERED, 0.5), 77.6, 0.002);
}

#[test]
fn read_ahead_yields_within_a_row() {
    let reads = [read(0, 40), read(40, 40), read(3_000_000, 8)];
    let seen = closed_loop(&mut event_loop("g2", BUFFERED), 1, 1.0, reads.into_iter());
    let waited_ms = seen.served[2].start_ms - seen.served[2].arrival_ms;
    assert!(0.0 < waited_ms && waited_ms < 90.0 / 700.0, "{waited_ms}");
}

#[test]
fn a_time_that_the_log_has_rounded_up_starts_no_row_of_read_ahead() {
    let service_ms = |think_ms| -> Vec<_> {
        let reads = (0..9).map(|n| read(128 * n, 128));
        let seen = closed_loop(&mut event_loop("g2", BUFFERED), 1, think_ms, reads);
        seen.served.iter().map(|s| s.service.service_ms).collect()
    };
    assert_eq!(service_ms(1e-6), service_ms(0.0));
    assert_ne!(service_ms(1e-3), service_ms(0.0));
}

#[test]
fn adjacent_requests_are_served_as_one() {
    let writes = || {
        [16, 0, 8, 100]
            .map(|lbn| plan(Priority::Foreground, Op::Write, lbn, 8))
            .into_iter()
    };
    let spans = |policy| -> Vec<_> {
        let seen = closed_loop(&mut event_loop("g2", policy), 4, 0.0, writes());
        assert_eq!(seen.due.len(), 4);
        seen.served
            .iter()
            .map(|s| (s.span.start.0, s.span.sectors))
            .collect()
    };
    assert_eq!(spans(BUFFERED), [(0, 24), (100, 8)]);
    assert_eq!(spans(PLAIN).len(), 4);
}

#[test]
fn an_fsync_does_not_wait_for_the_devices_own_work() {
    let mut events = event_loop("g2", PLAIN);
    let mut seen = Seen::default();
    let mut write = Plan::default();
    let mut fsync = Plan::default();
    write.write_behind(|plan| plan.add(access(Op::Write, 0, 4000)));
    fsync.wait_for_write_back();
    events.submit(0.0, write, None);
    events.submit(0.0, fsync, Some(1));
    events.run_until(f64::INFINITY, &mut seen);
    assert!(seen.due == [(1, 0.0)] && !seen.served.is_empty());
}

#[test]
fn a_far_request_does_not_starve() {
    let waited_ms = |deadline_ms| {
        let policy = QueuePolicy {
            scheduler: Scheduler::Sptf,
            deadline_ms,
            ..PLAIN
        };
        let plans = (0..20_000).map(|n| read(if n == 5 { 0 } else { 3_375_000 }, 8));
        let seen = closed_loop(&mut event_loop("g2", policy), 4, 0.0, plans);
        seen.due.iter().find(|due| due.0 == 5).unwrap().1
    };
    assert!(waited_ms(f64::INFINITY) > 3000.0);
    assert!(waited_ms(1000.0) < 1010.0);
}

#[test]
fn a_read_modify_write_takes_the_papers_time() {
    let mut plan = read(3_375_260, 8);
    plan.then();
    plan.add(access(Op::Write, 3_375_260, 8));
    let seen = closed_loop(&mut event_loop("g2", PLAIN), 1, 0.0, [plan].into_iter());
    assert_near(last_ms(&seen) - seen.served[0].service.seek_ms, 0.338, 0.01);
}

#[test]
fn write_back_delays_only_those_who_wait_for_it() {
    let mut sync = Plan::default();
    sync.wait_for_write_back();
    let mut throttled = plan(Priority::WriteBack, Op::Write, 100_000, 20_000);
    throttled.throttle();
    let plans = [
        plan(Priority::WriteBack, Op::Write, 0, 2000),
        read(5_000_000, 8),
        sync,
        throttled,
    ];
    let seen = closed_loop(&mut event_loop("g2", PLAIN), 4, 0.0, plans.into_iter());
    let due = |token| seen.due.iter().find(|due| due.0 == token).unwrap().1;
    assert_eq!(due(0), 0.0);
    assert!(due(1) < 1.0);
    assert!((13.0..16.0).contains(&due(2)), "{}", due(2));
    assert!(due(3) > 130.0);
}

#[test]
fn background_work_ends_under_constant_load_and_barely_moves_the_median() {
    let mut events = event_loop("g2", BUFFERED);
    let mut rebuild = Plan::background();
    rebuild.add(access(Op::Read, 0, 100_000));
    events.submit(0.0, rebuild, None);
    let seen = closed_loop(&mut events, 1, 0.02, random_reads(6_750_000).take(6000));
    let rebuilt_ms = seen
        .served
        .iter()
        .rfind(|s| s.span.sectors > 8)
        .unwrap()
        .done_ms();
    assert!(rebuilt_ms < last_ms(&seen));
    let during = seen
        .served
        .iter()
        .filter(|s| s.span.sectors == 8 && s.start_ms < rebuilt_ms);
    let mut responses: Vec<f64> = during.map(|s| s.done_ms() - s.arrival_ms).collect();
    responses.sort_by(f64::total_cmp);
    assert!(responses[responses.len() / 2] < 1.1 * 0.723);
}
