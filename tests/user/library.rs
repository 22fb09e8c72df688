//! The library gives what the commands give, and its errors speak of the library.

use std::{error::Error as _, io, time::Duration};

use memsfs::{
    Conversion, Enclosure, Error, FailureTest, Fault, Format, Hybrid, MountOptions, Parameters,
    Raid, Simulation, Sparing, Target, Workload,
    reliability::{self, ArrayCalculator, EnclosureCalculator, Repair, SparesCalculator},
};
use serde_json::to_value;

use crate::support::*;

const DAY: Duration = Duration::from_secs(86_400);

#[test]
fn groups_are_converted_as_planned_and_come_back() {
    let lab = Lab::small();
    let data = lab.write_random("mnt/f", 1 << 20);
    let target = Target::new(lab.path("mnt"));
    lab.sh("sync mnt/f");
    let planned = target.plan_conversion(Conversion::ToSpares(2)).unwrap();
    assert_eq!(
        (planned.dry_run, lab.status().tips.converted_groups),
        (true, 0)
    );
    let done = target.convert(Conversion::ToSpares(2)).unwrap();
    assert_eq!(
        (done.spares_free, done.size_bytes),
        (planned.spares_free, planned.size_bytes)
    );
    assert_eq!(lab.status().tips.converted_groups, 2);
    let back = target.convert(Conversion::ToCapacity(2)).unwrap();
    assert_eq!(back.size_bytes, done.size_bytes_before);
    lab.remount();
    assert!(lab.read("mnt/f") == data);
}

#[test]
fn the_calculators_give_the_figures_of_the_command() {
    let lab = Lab::new();
    let enclosure = EnclosureCalculator::new();
    let serviced = enclosure
        .data(7)
        .spares(2)
        .sparing(Sparing::Distributed)
        .rebuild_time(DAY)
        .repair(Repair::Mandatory)
        .power_mttf(DAY * 9000);
    let array = ArrayCalculator::new(Raid::Six);
    for (flags, report) in [
        ("enclosure", to_value(enclosure.calculate().unwrap())),
        (
            "enclosure --data 7 --spares 2 --sparing distributed --rebuild-time 1d --repair mandatory --power-mttf 9000d",
            to_value(serviced.calculate().unwrap()),
        ),
        ("array --raid 6", to_value(array.calculate().unwrap())),
        (
            "array --raid 6 --scrub-interval never",
            to_value(array.scrub_interval(Duration::MAX).calculate().unwrap()),
        ),
        (
            "spares",
            to_value(SparesCalculator::new().calculate().unwrap()),
        ),
        (
            "ecc",
            to_value(reliability::ecc(&Parameters::default(), 1e-4).unwrap()),
        ),
    ] {
        assert_eq!(
            lab.json(&format!("reliability {flags}")),
            report.unwrap(),
            "{flags}"
        );
    }
}

#[test]
fn an_error_names_what_the_library_calls_an_option_and_no_flag() {
    let lab = Lab::new();
    lab.sh(&format!(
        "mkfs-memsfs dev.img {SMALL}; : > empty.img; mkdir box; echo 1,2,3 > trace"
    ));
    let image = lab.path("dev.img");
    let create = |format: Format| format.create(lab.path("new")).unwrap_err();
    let mount = |options: MountOptions| options.mount(&image, lab.path("mnt")).err().unwrap();
    let test = |test: FailureTest| {
        test.run(|_| Ok(()), |_, _| Ok(()), |_, _| Ok(()))
            .unwrap_err()
    };
    let simulate = |simulation: Simulation| simulation.run().err().unwrap();
    let target = Target::new(&image);
    let errors: [(Error, &str); _] = [
        (Format::new().create(&image).unwrap_err(), "Format::force"),
        (
            create(Format::new().enclosure(Enclosure::new(Raid::Five, 1))),
            "members 1 is",
        ),
        (
            create(Format::new().hybrid(Hybrid::cache().segment(1))),
            "segment 1 is",
        ),
        (
            create(Format::new().hybrid(Hybrid::cache().mems_size(1))),
            "mems_size",
        ),
        (
            Target::new(lab.path("empty.img")).status().unwrap_err(),
            "Format::force",
        ),
        (
            memsfs::check(lab.path("box")).unwrap_err(),
            "memsfs::repair",
        ),
        (target.restock(1).unwrap_err(), "Format::enclosure"),
        (
            target.convert(Conversion::ToSpares(0)).unwrap_err(),
            "ToSpares 0 is",
        ),
        (mount(MountOptions::new().time_scale(0.0)), "time_scale"),
        (mount(MountOptions::new().torn(true)), "write_cache"),
        (
            mount(MountOptions::new().scrub_interval(DAY).read_only(true)),
            "read_only",
        ),
        (test(FailureTest::new().runs(0)), "runs is out"),
        (
            test(FailureTest::new().scratch(lab.path("none"))),
            "FailureTest::scratch",
        ),
        (
            test(FailureTest::new().fault(Fault::wear(Duration::ZERO))),
            "wear: tip_mttf",
        ),
        (
            simulate(Simulation::new(Workload::random().rate(0.0))),
            "rate 0 is",
        ),
        (
            simulate(Simulation::new(Workload::random()).queue_depth(0)),
            "queue_depth",
        ),
        (
            Workload::trace(lab.path("trace")).err().unwrap(),
            "`memsfs simulate`",
        ),
        (
            EnclosureCalculator::new()
                .spares(65)
                .calculate()
                .unwrap_err(),
            "spares 65 is",
        ),
        (
            EnclosureCalculator::new()
                .correlation(f64::NAN)
                .calculate()
                .unwrap_err(),
            "correlation",
        ),
        (
            ArrayCalculator::new(Raid::Six)
                .members(3)
                .calculate()
                .unwrap_err(),
            "members 3 is",
        ),
        (
            SparesCalculator::new()
                .mttf(Duration::ZERO)
                .calculate()
                .unwrap_err(),
            "mttf",
        ),
    ];
    for (error, words) in errors {
        let said = error.to_string();
        assert!(said.contains(words) && !said.contains("--"), "{said}");
    }
    lab.fails("mkfs-memsfs dev.img", 1, "add --force to replace it");
}

#[test]
fn an_error_of_the_system_keeps_its_errno() {
    let lab = Lab::new();
    let missing = lab.path("none/dev.img");
    for error in [
        Format::new().create(&missing).unwrap_err(),
        Target::new(&missing).status().unwrap_err(),
        Workload::trace(&missing).err().unwrap(),
    ] {
        assert_eq!(error.errno(), Some(libc::ENOENT), "{error}");
        let source: &io::Error = error.source().unwrap().downcast_ref().unwrap();
        assert_eq!(source.kind(), io::ErrorKind::NotFound);
    }
}
