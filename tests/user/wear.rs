//! Tips that fail over years: `inject wear --for` and `reliability tips`.

use serde_json::Value;

use crate::support::*;

/// All tips, with one row on each of 100 cylinders.
const TINY: &str = "--set travel_um=4";

fn year_of(life: &Value, kind: &str) -> Option<f64> {
    let mut events = life["events"].as_array().unwrap().iter();
    events.find(|event| event["kind"] == kind)?["years"].as_f64()
}

#[test]
fn years_of_wear_tell_the_life_and_name_exactly_the_files_that_are_lost() {
    let lab = Lab::mounted(SMALL, FAST);
    lab.sh("mkdir kept; for n in $(seq 60); do seq $n 3000 > kept/$n; done; cp kept/* mnt; memsfs unmount mnt; cp dev.img again.img");
    let wear = "wear --tip-mttf 300y --for 10y --seed 1";
    let life = lab.json(&format!("inject dev.img {wear} --plot life.svg"));
    let years =
        ["left-green", "spares-out", "data-lost", "end"].map(|it| year_of(&life, it).unwrap());
    assert!(years.is_sorted() && years[3] == 10.0, "{years:?}");
    // 68 spares last until 1% of the 6,800 tips have crashed, which is after three years.
    assert!((2.3..3.7).contains(&years[1]), "{years:?}");
    let status = lab.json("status dev.img");
    assert_eq!(status["tips"]["failed"], life["tips"]);
    lab.sh(
        "xmllint --noout life.svg; grep -q 'free spares' life.svg; grep -q 'lost sectors' life.svg",
    );
    let crashed = format!(
        "{} tips crashed in 10 years",
        life["tips"].as_array().unwrap().len()
    );
    let plots = format!("{wear} --plot again.svg");
    for (command, words) in [
        (format!("inject again.img {plots} --after 1s"), "add --wait"),
        (
            format!("test --run true --check true --fault '{plots}'"),
            "leave out --plot",
        ),
    ] {
        lab.fails(&format!("memsfs {command}"), 2, words);
    }
    lab.fails(&format!("memsfs inject again.img {wear}"), 3, &crashed);

    lab.mount(&format!("{FAST} --read-only"));
    let unreadable = lab.sh("for n in $(ls kept); do if cat mnt/$n > copy; then cmp copy kept/$n; else echo /$n; fi; done");
    let named = life["damaged_files"].as_array().unwrap();
    assert!(named.len() < 60);
    assert_eq!(&Vec::from_iter(unreadable.lines()), named);
}

#[test]
fn wear_works_on_a_mounted_enclosure_and_silent_crashes_wait_for_the_scrubs() {
    let lab = Lab::mounted(&format!("{TINY} --raid 5 --members 3"), FAST);
    let bytes = lab.write_random("mnt/a", 1 << 20);
    let life = lab.json("inject mnt wear --tip-mttf 2000y --for 10y --scrub-interval 2y --seed 1");
    let first_scrub = year_of(&life, "scrub").unwrap();
    assert!(year_of(&life, "crash").unwrap() < first_scrub && first_scrub == 2.0);
    assert_eq!(year_of(&life, "left-green"), Some(2.0));
    assert_eq!(year_of(&life, "data-lost"), None);
    assert!(lab.read("mnt/a") == bytes);
}

#[test]
fn wear_that_takes_the_whole_tree_still_tells_the_life() {
    let lab = Lab::mounted(TINY, FAST);
    lab.sh("seq 9999 > mnt/a; memsfs unmount mnt");
    let wear = "memsfs inject dev.img wear --tip-mttf 20y --for 10y --seed 1";
    lab.fails(wear, 3, "damaged: /\n");
}

#[test]
fn a_program_can_be_tested_and_timed_on_an_old_device() {
    let lab = Lab::new();
    let on_worn = |command: &str, mttf: &str| {
        format!(
            "memsfs {command} {TINY} --scratch . --seed 1 --setup 'seq 99999 > a' --fault 'wear --tip-mttf {mttf} --for 10y'"
        )
    };
    let test = "test --runs 1 --run 'echo b > b; sync b' --check 'seq 99999 | cmp a'";
    let run = "run --repeat 1 --run 'seq 99999 | cmp a'";
    lab.sh(&on_worn(test, "2000y"));
    lab.sh(&on_worn(run, "2000y"));
    lab.fails(&on_worn(test, "100y"), 3, "1 failed");
    assert!(!lab.run(&on_worn(run, "100y")).status.success());
}

#[test]
fn dead_tips_cost_a_read_no_time_and_no_energy() {
    let cost = |spares: u32, fault: &str| {
        let lab = Lab::mounted(&format!("{SMALL} --raw --set spare_tips={spares}"), "");
        lab.sh(&format!(
            "seq 99999 | dd of=mnt/device conv=notrunc,fsync; {fault} memsfs rebuild mnt"
        ));
        lab.sh("memsfs unmount mnt");
        lab.mount("");
        lab.sh("dd if=mnt/device of=/dev/null bs=256k count=1 iflag=direct");
        let status = lab.json("status mnt");
        let figures = [&status["io"]["busy_ms"], &status["energy_mj"]["transfer"]];
        figures.map(|figure| (1e6 * figure.as_f64().unwrap()).round())
    };
    let crash = "memsfs inject mnt crash --sector 0 --count 4;";
    let healthy = cost(68, "");
    assert!(healthy[1] > 0.0);
    assert_eq!([cost(68, crash), cost(0, crash)], [healthy; 2]);
}

/// `scripts/bench wear` does this with more designs and more images.
#[test]
fn real_images_lose_data_as_often_as_the_calculator_says() {
    const IMAGES: usize = 24;
    let mut lost = 0.0;
    let mut expected = 0.0;
    let mut variance = 0.0;
    for (parity, spares, mttf) in [(0, 4, "100000y"), (1, 0, "8000y"), (2, 17, "1300y")] {
        let device = format!("{TINY} --set parity_tips={parity} --set spare_tips={spares}");
        let lab = Lab::mounted(&format!("--raw {device}"), FAST);
        // An even and an odd cylinder hold a sector of each group.
        lab.sh(
            "dd if=/dev/urandom bs=512 count=200 of=mnt/device conv=notrunc; memsfs unmount mnt",
        );
        let losses = lab.sh(&format!(
            "for seed in $(seq {IMAGES}); do cp dev.img worn.img
                memsfs inject worn.img wear --tip-mttf {mttf} --for 10y --seed $seed > /dev/null || echo $?
            done"
        ));
        assert!(losses.lines().all(|status| status == "3"), "{losses}");
        let report = lab.json(&format!("reliability tips {device} --tip-mttf {mttf}"));
        let p = report["results"][0]["loss_probability"].as_f64().unwrap();
        lost += losses.lines().count() as f64;
        expected += IMAGES as f64 * p;
        variance += IMAGES as f64 * p * (1.0 - p);
    }
    assert!(
        (lost - expected).abs() < 2.0 * variance.sqrt(),
        "{lost} of {expected}"
    );
}

#[test]
fn the_calculator_sweeps_plots_and_refuses_what_makes_no_sense() {
    let lab = Lab::new();
    let sweep = "reliability tips --crashes 4,5,100 --set parity_tips=2,4";
    let results = lab.json(&format!("{sweep} --plot a.svg --csv a.csv"))["results"].clone();
    let is_zero = |result: &Value| result["loss_probability"] == 0.0;
    let zeros = Vec::from_iter(results.as_array().unwrap().iter().map(is_zero));
    assert_eq!(zeros, [false, false, false, true, false, false]);
    assert_eq!(lab.sh("xmllint --noout a.svg; grep -c . a.csv"), "7");
    for (flags, words) in [
        ("", "--tip-mttf"),
        ("--tip-mttf 0y", "--tip-mttf"),
        ("--tip-mttf 1y --years 0", "--years"),
        ("--tip-mttf 1y --weibull-shape -1", "--weibull-shape"),
        ("--tip-mttf 1y --cluster 0", "--cluster"),
        ("--tip-mttf 1y --target 1", "--target"),
        ("--tip-mttf 1y --converted-groups 99", "--converted-groups"),
        ("--tip-mttf 1y --device atlas10k", "disk"),
        ("--crashes 7000", "--crashes"),
    ] {
        lab.fails(&format!("memsfs reliability tips {flags}"), 2, words);
    }
}

#[test]
fn a_device_that_can_no_longer_commit_is_no_success_and_says_what_to_do() {
    let lab = Lab::new();
    lab.sh(&format!("memsfs mkfs dev.img {SMALL}"));
    let wear = "memsfs inject dev.img wear --tip-mttf 200y --seed 5 --for";
    lab.fails(&format!("{wear} 10y"), 3, "lost, in no file");
    lab.fails("memsfs mount dev.img mnt", 1, "mount it read-only");
    lab.fails(&format!("{wear} 1s"), 3, "health is red already");
}
