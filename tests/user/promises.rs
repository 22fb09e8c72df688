//! What a release promises for good: its images open, and its commands, flags and JSON keys stay.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::support::*;

#[test]
fn the_images_of_format_version_1_open_whole() {
    let describe = "find . -mindepth 1 \\( -type d -printf '%p %m %T@\\n' \\) -o -printf '%p %y %m %n %s %T@ %l\\n' | sort
        find . -type f -print0 | sort -z | xargs -0 cksum; getfattr -d large";
    for (name, health) in [
        ("plain", "green"),
        ("rebuilding", "amber"),
        ("raw", "green"),
        ("enclosure", "amber"),
        ("cache", "green"),
        ("write-buffer", "green"),
    ] {
        let lab = Lab::new();
        lab.sh(&format!("tar -xf $SOURCE/tests/images/1/{name}.tar.gz --no-same-owner; memsfs fsck dev.img; mkdir host; $SOURCE/tests/images/fill host"));
        assert_eq!(lab.json("status dev.img")["health"], health, "{name}");
        // Once as it was found, and once more after the work that was under way.
        for _ in 0..2 {
            lab.mount("--timing off --rebuild manual");
            match name {
                "raw" => {
                    _ = lab.sh(
                        "seq 20000 > expected; cmp -n $(stat -c %s expected) expected mnt/device",
                    )
                }
                _ => assert_eq!(
                    lab.sh(&format!("cd mnt; {describe}")),
                    lab.sh(&format!("cd host; {describe}")),
                    "{name}"
                ),
            }
            lab.sh("memsfs rebuild mnt; memsfs scrub mnt; memsfs unmount mnt");
        }
    }
}

/// Unpacks an image of `tests/images/features`.
fn with_feature(name: &str) -> Lab {
    let lab = Lab::new();
    lab.sh(&format!(
        "tar -xf $SOURCE/tests/images/features/{name}.tar.gz --no-same-owner"
    ));
    lab
}

#[test]
fn the_image_with_lost_sectors_keeps_them_lost_and_the_others_whole() {
    let lab = with_feature("lost-sectors");
    lab.mount(FAST);
    lab.sh("seq 20000 > expected; cmp -n $(stat -c %s expected) expected mnt/device");
    let torn = "dd if=mnt/device bs=4K skip=100 count=1 iflag=direct";
    lab.fails(torn, 1, "Input/output error");
}

#[test]
fn the_images_with_an_intent_log_and_with_a_zone_choice_keep_them() {
    let lab = with_feature("intent-log");
    lab.mount(FAST);
    lab.sh("seq 999 | cmp - mnt/synced; seq 40000 | cmp - mnt/large");
    lab.remount();
    let lab = with_feature("zone-choices");
    assert_eq!(
        lab.json("map dev.img large")["files"][0]["zone_choice"],
        "outer"
    );
    lab.mount(FAST);
    lab.sh("seq 40000 | cmp - mnt/large");
    lab.remount();
}

#[test]
fn the_images_with_feature_flags_and_backups_open_whole() {
    for (name, repair, kept) in [
        ("features", 0, "features id"),
        ("backups", 1, ""),
        ("disk", 0, ""),
        ("compression", 0, ""),
        ("stripe-shape", 0, ""),
        ("converted-groups", 0, ""),
    ] {
        let lab = with_feature(name);
        lab.sh("mkdir host; $SOURCE/tests/images/fill host");
        lab.fails("memsfs fsck --repair dev.img", repair, "blocks in use");
        lab.mount(FAST);
        let sums = |directory| {
            lab.sh(&format!(
                "cd {directory}; find . -type f -print0 | sort -z | xargs -0 cksum"
            ))
        };
        assert_eq!(sums("mnt"), sums("host"));
        let flags = lab.sh("lsattr mnt/large | cut -d ' ' -f 1 | tr -d -");
        assert_eq!(
            format!("{} {flags}", lab.status().label.unwrap_or_default()).trim(),
            kept
        );
    }
}

fn commands(lab: &Lab, command: &str, found: &mut BTreeSet<String>) {
    let help = lab.sh(&format!("memsfs help {command}"));
    assert!(
        help.contains("Example:"),
        "the help of `{command}` has no example"
    );
    let mut heading = "";
    for line in help.lines() {
        let indent = line.len() - line.trim_start().len();
        let mut words = line
            .split([' ', ','])
            .filter(|word| !word.is_empty())
            .peekable();
        match (indent, heading, words.peek().copied()) {
            (0, _, Some(_)) => heading = line,
            (2, "Commands:" | "Faults:", Some(name)) if name != "help" => {
                commands(lab, format!("{command} {name}").trim(), found)
            }
            (2..=6, ..) => {
                found.extend(words.take_while(|word| word.starts_with('-')).map(|flag| {
                    format!("memsfs {command} {}", flag.trim_end_matches('.')).replace("  ", " ")
                }))
            }
            _ => {}
        }
    }
}

fn keys(path: String, value: &Value, found: &mut BTreeSet<String>) {
    match value {
        Value::Object(fields) => fields
            .iter()
            .for_each(|(key, field)| keys(format!("{path}.{key}"), field, found)),
        Value::Array(items) if !items.is_empty() => items
            .iter()
            .for_each(|item| keys(path.clone(), item, found)),
        _ => _ = found.insert(path),
    }
}

/// A line may be added to the list, and none may ever leave it.
#[test]
fn the_commands_flags_and_json_keys_are_those_that_are_promised() {
    let lab = Lab::mounted("--set travel_um=8 --raid 1 --members 2", FAST);
    let mut found = BTreeSet::new();
    commands(&lab, "", &mut found);
    lab.sh("echo a > mnt/a; memsfs inject mnt device --member 1; echo 0,hm,0,Read,0,4096,9 > trace; mkfs-memsfs hybrid --hybrid cache
        mkfs-memsfs one.img; printf x | dd of=one.img bs=1 seek=40 conv=notrunc
        mkfs-memsfs small.img --set travel_um=8; mkfs-memsfs timed.img --raw; mkdir timed; memsfs mount timed.img timed");
    for arguments in [
        "device",
        "status mnt",
        "status hybrid",
        "status timed",
        "calibrate --scratch .",
        "test --set travel_um=8 --scratch . --run 'mkdir a' --check 'cd a' --point end",
        "test --set travel_um=8 --scratch . --model posix --run 'mkdir a; echo' --check 'test ! -s $MEMSFS_OUTPUT || cd a'",
        "place mnt / --zone outer",
        "map mnt",
        "map mnt --heat",
        "status mnt --by cause",
        "status mnt --by file",
        "device atlas10k",
        "run --set travel_um=8 --scratch . --repeat 1 --run 'mkdir a'",
        "simulate --workload random --set travel_um=8 --raid 5 --failed-member 1 --rebuild",
        "locate mnt 0",
        "inject mnt crash --member 0 --random 1",
        "scrub mnt",
        "convert small.img --to-spares 1",
        "simulate --trace trace --hybrid cache",
        "explore --trace trace",
        "reliability enclosure",
        "reliability array --raid 5",
        "reliability spares",
        "reliability ecc",
        "reliability tips --crashes 100",
        "inject small.img wear --tip-mttf 9999y --for 1y --seed 1",
    ] {
        let words = arguments
            .split(' ')
            .take(1 + usize::from(arguments.starts_with("reliability")));
        keys(
            format!("json {} ", words.collect::<Vec<_>>().join(" ")),
            &lab.json(arguments),
            &mut found,
        );
    }
    keys(
        "json fsck ".into(),
        &serde_json::from_str(&lab.sh("memsfs fsck one.img --json || true")).unwrap(),
        &mut found,
    );
    found.retain(|line| !line.ends_with(" -h") && !line.ends_with(" --help"));
    let promised: BTreeSet<String> = include_str!("promises.txt")
        .lines()
        .map(String::from)
        .collect();
    found
        .difference(&promised)
        .for_each(|line| println!("not in the list: {line}"));
    assert_eq!(
        promised.difference(&found).collect::<Vec<_>>(),
        [""; 0],
        "these promises are broken"
    );
    assert!(
        found.is_subset(&promised),
        "add what is new to promises.txt"
    );
}
