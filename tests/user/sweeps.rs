//! Lists of devices and parameters, degraded enclosures, and schedulers of one's own.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering},
};

use memsfs::{
    CustomScheduler, MountOptions, Parameters, Scheduler, Simulation, WaitingRequest, Workload,
};
use serde_json::{Value, json};

use crate::support::*;

fn mean_ms(run: &Value) -> f64 {
    run["response_ms"]["mean"].as_f64().unwrap()
}

#[test]
fn each_run_of_a_sweep_is_that_of_its_device_alone() {
    let lab = Lab::new();
    let simulate = |flags: &str| {
        lab.json(&format!(
            "simulate --workload random --requests 500 --seed 1 {flags}"
        ))["runs"]
            .clone()
    };
    let runs = simulate(
        "--device g1,g2,atlas10k --set settle_constants=0,2 --set cache=false --csv all.csv",
    );
    assert_eq!(runs.as_array().unwrap().len(), 5);
    assert_eq!(runs[3], simulate("--set settle_constants=2")[0]);
    assert_eq!(runs[4], simulate("--device atlas10k --set cache=false")[0]);
    assert_eq!(
        json!([runs[1]["device"], runs[1]["parameters"]["settle_constants"]]),
        json!(["g1", 2.0])
    );
    let table = csv::Reader::from_path(lab.path("all.csv")).unwrap();
    let rows: Vec<std::collections::HashMap<String, String>> =
        table.into_deserialize().map(Result::unwrap).collect();
    assert_eq!(rows[3]["response_ms_mean"].parse(), Ok(mean_ms(&runs[3])));
    assert_eq!(
        [&rows[3]["settle_constants"], &rows[4]["settle_constants"]],
        ["2.0", ""]
    );

    let writes = &simulate("--read-share 0% --size 64K")[0];
    assert_eq!(
        json!([writes["reads"], writes["bytes"]]),
        json!([0, 500 << 16])
    );
    lab.fails(
        "memsfs simulate --workload random --set travel_um=20,x",
        2,
        "travel_um must be",
    );
    lab.fails(
        "memsfs simulate --workload handheld --size 4K",
        2,
        "go with --workload random",
    );
}

#[test]
fn all_layouts_get_the_same_requests() {
    let runs =
        Lab::new().json("simulate --workload layout-mix --requests 500 --rate 100")["runs"].clone();
    assert!(
        (1..4).all(|nth| runs[nth]["bytes"] == runs[0]["bytes"]),
        "{runs:#}"
    );
}

#[test]
fn an_image_and_a_mount_tell_their_parameters() {
    let lab = Lab::mounted(&format!("{SMALL} --set parity_tips=2 --raid 1"), FAST);
    let expected = lab.sh(&format!("memsfs device {SMALL} --set parity_tips=2"));
    assert_eq!(lab.sh("memsfs device mnt"), expected);
    assert_eq!(
        lab.sh("memsfs unmount mnt; memsfs device dev.img"),
        expected
    );
    assert_eq!(
        lab.sh("mkfs-memsfs one.img --device dev.img >&2; memsfs device one.img"),
        expected
    );
}

#[test]
fn a_failed_member_slows_requests_and_a_rebuild_slows_them_more() {
    let lab = Lab::new();
    let simulate = format!("simulate {SMALL} --workload random --seed 1 --raid 5");
    let run = |flags: &str| lab.json(&format!("{simulate} {flags}"))["runs"][0].clone();
    let runs = ["", "--failed-member 1", "--failed-member 1 --rebuild"]
        .map(|flags| run(&format!("--rate 1000 {flags}")));
    assert!(
        runs.windows(2)
            .all(|two| 1.05 * mean_ms(&two[0]) < mean_ms(&two[1])),
        "{runs:#?}"
    );
    let loaded_ms = runs[2]["rebuild_ms"].as_f64().unwrap();
    assert!((runs[2]["duration_ms"].as_f64().unwrap() / loaded_ms - 1.0).abs() < 0.01);
    // A member has 128 MB, which are read and then written at 79.6 MB/s at best.
    let idle_ms = run("--failed-member 1 --rebuild --requests 1")["rebuild_ms"]
        .as_f64()
        .unwrap();
    assert!(
        2.0 * 128e3 / 79.6 < idle_ms && idle_ms < 0.8 * loaded_ms,
        "{idle_ms} {loaded_ms}"
    );
    for (flags, words) in [
        ("1,2", "does not survive"),
        ("5", "out of range"),
        ("1 --rebuild --spare-members 0", "no spare"),
    ] {
        lab.fails(
            &format!("memsfs {simulate} --failed-member {flags}"),
            2,
            words,
        );
    }
}

#[derive(Clone)]
struct Picks<F>(F);

impl<F: FnMut(&[WaitingRequest]) -> usize + Send + Sync + 'static> CustomScheduler for Picks<F> {
    fn pick(&mut self, waiting: &[WaitingRequest]) -> usize {
        self.0(waiting)
    }
}

fn nearest(waiting: &[WaitingRequest]) -> usize {
    let by_positioning = |a: &usize, b: &usize| {
        waiting[*a]
            .positioning_ms
            .total_cmp(&waiting[*b].positioning_ms)
    };
    (0..waiting.len()).min_by(by_positioning).unwrap()
}

#[test]
fn a_custom_scheduler_can_equal_the_built_in_ones_and_a_wrong_pick_is_an_error() {
    let base = || Simulation::new(Workload::random().rate(1500.0).requests(2000));
    let times = |simulation: Simulation| simulation.run().unwrap().response_ms;
    assert_eq!(
        times(base().custom_scheduler(Picks(nearest))),
        times(base())
    );
    let oldest = Picks(|_: &[WaitingRequest]| 0);
    assert_eq!(
        times(base().custom_scheduler(oldest)),
        times(base().scheduler(Scheduler::Fcfs))
    );
    let beyond = Picks(|waiting: &[WaitingRequest]| waiting.len());
    let error = base().custom_scheduler(beyond).run().unwrap_err();
    assert!(
        error.to_string().contains("picked index 1 in a queue of 1"),
        "{error}"
    );
}

#[test]
fn a_mount_asks_a_custom_scheduler_and_outlives_its_panic() {
    let lab = Lab::new();
    lab.sh("mkfs-memsfs dev.img --raw");
    let longest = Arc::new(AtomicUsize::new(0));
    let seen = Arc::clone(&longest);
    let scheduler = Picks(move |waiting: &[WaitingRequest]| {
        seen.fetch_max(waiting.len(), Ordering::Relaxed);
        assert!(!waiting[0].is_write, "this scheduler has a bug");
        nearest(waiting)
    });
    let options = MountOptions::new()
        .time_scale(10.0)
        .custom_scheduler(scheduler);
    let mount = options.mount(lab.path("dev.img"), lab.path("mnt")).unwrap();
    let fio = "fio --name=r --filename=mnt/device --direct=1 --ioengine=libaio --iodepth=8 --number_ios=40";
    lab.sh(&format!("{fio} --rw=randread; {fio} --rw=randwrite"));
    assert!(longest.load(Ordering::Relaxed) > 1);
    assert!(
        mount
            .status()
            .unwrap()
            .warnings
            .concat()
            .contains("scheduler panicked")
    );
}

#[test]
fn the_example_shortens_the_longest_wait_of_sptf() {
    let said = Lab::new().sh("$(dirname $(which memsfs))/examples/aging_scheduler");
    let longest_ms = |name: &str| {
        let line = said.lines().find(|line| line.starts_with(name)).unwrap();
        line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()
    };
    assert!(longest_ms("aged") < 0.7 * longest_ms("sptf"), "{said}");
}

/// A row has 90 bits, which pass at 700 kbit/s, and holds 20 sectors.
#[test]
fn an_access_that_follows_its_predecessor_takes_only_its_rows() {
    let device = Parameters::default();
    for previous in [19, 540 + 19] {
        let took_ms = device.access_ms(previous, previous + 1, 40).unwrap();
        assert!((took_ms - 2.0 * 90.0 / 700.0).abs() < 1e-9, "{took_ms}");
    }
    assert!(device.access_ms(0, u64::MAX, 8).is_err());
}

fn means_ms(lab: &Lab, flags: &str) -> Vec<f64> {
    let report = lab.json(&format!("simulate --seed 1 {flags}"));
    let runs = report["runs"].as_array().unwrap().iter();
    runs.map(|run| run["response_ms"]["mean"].as_f64().unwrap())
        .collect()
}

#[test]
fn the_commands_build_hongs_machine_and_vary_the_pace_of_a_stand_in() {
    let lab = Lab::new();
    let streaming = "--workload streaming --requests 200 --hybrid cache --ram-cache 4M --set media_mb_per_s=28.6,50";
    let [slow, fast] = means_ms(&lab, streaming)[..] else {
        panic!()
    };
    assert!(fast < 0.7 * slow, "{slow} {fast}");
    let files = "--workload small-sequential --requests 2000 --hybrid cache";
    assert!(means_ms(&lab, &format!("{files} --ram-cache 4M")) < means_ms(&lab, files));
    let duration_ms = |flags: &str| {
        lab.json(&format!(
            "simulate --seed 1 --requests 2000 --workload {flags}"
        ))["runs"][0]["duration_ms"]
            .as_f64()
            .unwrap()
    };
    for flags in [
        "small-sequential --speedup 2",
        "small-sequential --rate 200",
        "working-set --rate 200",
        "handheld --rate 200",
    ] {
        assert!((9e3..11e3).contains(&duration_ms(flags)), "{flags}");
    }
    lab.fails(
        "memsfs simulate --workload streaming --speedup 2",
        2,
        "give --rate",
    );
}

#[test]
fn a_cache_that_cleans_while_idle_has_room_for_the_next_burst() {
    let lab = Lab::new();
    let bursts = "--workload bursty-writes --requests 3000 --hybrid cache --mems-size 8M --segment 8K --no-immediate-report";
    let [without, with] =
        ["", "--idle-cleaning"].map(|flag| means_ms(&lab, &format!("{bursts} {flag}"))[0]);
    assert!(with < without / 10.0, "{with} {without}");
}

#[test]
fn few_small_files_favor_bipartite_and_many_favor_columnar() {
    let lab = Lab::new();
    let mix = "--workload layout-mix --layout columnar,bipartite --small-data";
    let [few, many] = ["10M", "130M"].map(|size| means_ms(&lab, &format!("{mix} {size}")));
    assert!(few[1] < few[0] && many[1] > many[0], "{few:?} {many:?}");
    lab.fails(&format!("memsfs simulate {mix} 1G"), 2, "middle column");
}
