//! Injecting damage, rebuilding and scrubbing, from the command line.

use std::os::unix::fs::FileExt;

use memsfs::Health;
use nix::sys::signal::Signal;
use serde_json::json;

use crate::support::*;

const MANUAL: &str = "--timing off --no-host-sync --rebuild manual";

fn first_sector(lab: &Lab, path: &str) -> u64 {
    lab.json(&format!("map mnt {path}"))["files"][0]["extents"][0]["lbn"]
        .as_u64()
        .unwrap()
}

/// Reads block by block, insists that what comes back is right, and returns the blocks that fail.
fn unreadable(lab: &Lab, name: &str, bytes: &[u8]) -> Vec<u64> {
    let file = std::fs::File::open(lab.path(name)).unwrap();
    let fails = |&(nth, block): &(u64, &[u8])| {
        let mut read = vec![0; block.len()];
        let error = file.read_exact_at(&mut read, nth * 4096).err();
        assert!(
            error
                .as_ref()
                .map_or(read == block, |error| error.raw_os_error()
                    == Some(libc::EIO))
        );
        error.is_some()
    };
    (0..)
        .zip(bytes.chunks(4096))
        .filter(fails)
        .map(|block| block.0)
        .collect()
}

#[test]
fn a_file_survives_four_crashes_in_one_tip_group_on_every_device() {
    for device in ["g1", "g2", "g3", "ibm"] {
        let lab = Lab::mounted(&format!("--device {device} --set travel_um=30"), MANUAL);
        let bytes = lab.write_random("mnt/a", 3_000_000);
        let tips = lab.json("inject mnt crash --file a --count 4")["tips"].clone();
        assert!(lab.read("mnt/a") == bytes);
        let status = lab.status();
        assert_eq!(
            (
                status.health,
                json!(status.tips.failed),
                status.tips.rebuild_pending
            ),
            (Health::Amber, tips, 4)
        );
        assert!(status.errors.corrected_sectors > 0);
        lab.sh("cp mnt/a mnt/b; memsfs rebuild mnt; memsfs inject mnt crash --file a --count 4");
        lab.remount();
        lab.until(|status| status.health == Health::Green);
        assert!(lab.read("mnt/a") == bytes && lab.read("mnt/b") == bytes);
    }
}

#[test]
fn five_crashes_cost_the_blocks_on_their_group_until_they_are_written_again() {
    let lab = Lab::small();
    let bytes = lab.write_random("mnt/a", 3_000_000);
    lab.sh("memsfs inject mnt crash --file a --count 5");
    let lost = unreadable(&lab, "mnt/a", &bytes);
    assert!(lost[0] == 0 && lost.len() < 733 / 10, "{lost:?}");
    lab.fails("memsfs rebuild mnt", 3, "damaged: /a");
    lab.remount();
    assert_eq!(
        (unreadable(&lab, "mnt/a", &bytes), lab.status().health),
        (lost.clone(), Health::Red)
    );
    let scrub = lab.json("scrub mnt");
    assert_eq!(
        (&scrub["damaged_files"], &scrub["lost_sectors"]),
        (&json!(["/a"]), &json!(lost.len()))
    );
    std::fs::File::options()
        .write(true)
        .open(lab.path("mnt/a"))
        .unwrap()
        .write_all_at(&bytes, 0)
        .unwrap();
    lab.remount();
    assert_eq!(
        (unreadable(&lab, "mnt/a", &bytes), lab.status().health),
        (vec![], Health::Green)
    );
    lab.sh("memsfs inject mnt crash --file a --count 5; rm mnt/a; memsfs scrub mnt");
}

#[test]
fn an_unmounted_image_takes_the_same_commands() {
    let lab = Lab::small();
    let bytes = lab.write_random("mnt/a", 1_000_000);
    lab.sh("memsfs unmount mnt; cp dev.img twin.img");
    for choice in [
        "--tips 7,12",
        "--random 3",
        "--cluster 9",
        "--sector 5 --count 2",
        "--file /a --count 4",
    ] {
        let [done, twin] = ["dev", "twin"]
            .map(|name| lab.json(&format!("inject {name}.img crash {choice} --seed 5")));
        assert_eq!((&done, &done["seed"]), (&twin, &json!(5)));
        assert_eq!(lab.json("status dev.img")["health"], "amber");
        lab.sh("memsfs rebuild dev.img; memsfs rebuild twin.img");
    }
    lab.mount(MANUAL);
    assert_eq!(
        (lab.status().tips.failed.len(), lab.status().health),
        (20, Health::Green)
    );
    assert!(lab.read("mnt/a") == bytes);
}

#[test]
fn bytes_that_another_program_overwrites_are_corrected_up_to_four_subsectors() {
    let lab = Lab::small();
    let bytes = lab.write_random("mnt/a", 8192);
    let lbn = first_sector(&lab, "a");
    lab.sh("memsfs unmount mnt");
    let image = std::fs::File::options()
        .read(true)
        .write(true)
        .open(lab.path("dev.img"))
        .unwrap();
    for (sector, count) in [(0, 4), (8, 5)] {
        let at = lab.json(&format!("locate dev.img {}", lbn + sector));
        for nth in 0..count {
            let offset = at["subsectors"][nth]["data_offset"].as_u64().unwrap();
            let mut held = [0; 8];
            image.read_exact_at(&mut held, offset).unwrap();
            assert_eq!(held, bytes[sector as usize * 512 + nth * 8..][..8]);
            image.write_all_at(b"scribble", offset).unwrap();
        }
    }
    lab.mount(FAST);
    assert_eq!(
        (
            unreadable(&lab, "mnt/a", &bytes),
            lab.status().errors.corrected_sectors
        ),
        (vec![1], 1)
    );
}

#[test]
fn losing_any_group_under_the_metadata_loses_no_name() {
    for device in ["g1", "g2", "g3"] {
        let lab = Lab::mounted(
            &format!("--device {device} --set travel_um=20 --set spare_tips=0"),
            FAST,
        );
        let names = lab.sh("cp -r $SOURCE/src mnt; find mnt -printf '%p %s\n' | sort");
        let middle = first_sector(&lab, "src/lib.rs");
        lab.sh("memsfs unmount mnt; mv dev.img whole.img");
        let mut mended = 0;
        for (nth, lbn) in (middle..).step_by(37).take(60).enumerate() {
            if nth >= 5 && mended > 0 {
                break;
            }
            lab.sh(&format!(
                "cp whole.img dev.img; memsfs inject dev.img crash --sector {lbn} --count 68"
            ));
            mended += lab
                .sh("memsfs fsck dev.img || test $? = 4")
                .matches("copy of metadata")
                .count();
            lab.mount(FAST);
            assert_eq!(lab.sh("find mnt -printf '%p %s\n' | sort"), names);
            let damaged = lab.json("scrub mnt")["damaged_files"]
                .as_array()
                .unwrap()
                .len();
            let compared = lab
                .sh("find mnt -type f -printf '%P\n' | xargs -I@ cmp $SOURCE/@ mnt/@ 2>&1 || true");
            assert!(
                compared
                    .lines()
                    .all(|line| line.ends_with("Input/output error"))
                    && compared.lines().count() == damaged,
                "{compared}"
            );
            lab.sh("mkdir mnt/new; memsfs unmount mnt");
        }
        assert!(mended > 0, "no group on {device} held metadata");
    }
}

#[test]
fn a_silent_crash_is_found_by_a_read_and_rebuilt() {
    let lab = Lab::small();
    let bytes = lab.write_random("mnt/a", 1_000_000);
    let tips = lab.json("inject mnt crash --file a --count 3 --silent")["tips"].clone();
    assert!(lab.status().tips.failed.is_empty());
    assert!(lab.read("mnt/a") == bytes);
    lab.until(|status| json!(status.tips.failed) == tips && status.health == Health::Green);
}

#[test]
fn a_scrub_repairs_what_nobody_reads() {
    let lab = Lab::small();
    let bytes = lab.write_random("mnt/a", 60_000_000);
    for fault in [
        "defect --random 5 --radius 60",
        "defect --tip 9 --at -70,0",
        "bit-flips --count 99",
        "bit-flips --rate 1e-6",
        "off-track --file a",
    ] {
        lab.sh(&format!("memsfs inject mnt {fault} --seed 1"));
        let scrubs = [lab.json("scrub mnt"), lab.json("scrub mnt")];
        assert!(
            scrubs[0]["corrected_sectors"] != 0 && scrubs[0]["lost_sectors"] == 0,
            "{fault}: {scrubs:?}"
        );
        assert_eq!(scrubs[1]["corrected_sectors"], 0, "{fault}");
    }
    let tips = lab.status().tips;
    assert!(tips.remapped_subsectors > 0 && tips.spares_free == 68 && lab.read("mnt/a") == bytes);
}

#[test]
fn a_background_scrub_finds_damage_and_names_the_files() {
    let lab = Lab::mounted(SMALL, "--timing off --scrub-interval 50ms");
    lab.write_random("mnt/a", 1_000_000);
    lab.sh("memsfs inject mnt crash --file a --count 5 --silent");
    lab.until(|status| {
        status.tips.failed.len() == 5
            && status
                .warnings
                .iter()
                .any(|warning| warning.ends_with("/a"))
    });
}

#[test]
fn a_rebuild_resumes_after_a_kill_and_outlasts_a_crash() {
    let lab = Lab::mounted(SMALL, FAST);
    let bytes = lab.write_random("mnt/a", 100_000_000);
    lab.sh("memsfs unmount mnt; memsfs inject dev.img crash --file a --count 2");
    lab.mount("--time-scale 3");
    lab.until(|status| status.tips.rebuild_progress > 0.1);
    lab.signal(Signal::SIGKILL);
    let tips = lab.sh("memsfs unmount mnt; memsfs status dev.img --json");
    let tips = serde_json::from_str::<memsfs::Status>(&tips).unwrap().tips;
    assert!(
        tips.rebuild_pending == 2 && tips.rebuild_progress > 0.05,
        "{tips:?}"
    );
    lab.sh("memsfs inject dev.img crash --file a --count 2");
    lab.mount(FAST);
    lab.sh("memsfs rebuild mnt; memsfs inject mnt crash --file a --count 4");
    assert!(lab.read("mnt/a") == bytes);
}

#[test]
fn health_follows_the_spares() {
    let lab = Lab::mounted(
        &format!("{SMALL} --set spare_tips=2 --set parity_tips=2"),
        FAST,
    );
    let bytes = lab.write_random("mnt/a", 1_000_000);
    for health in [Health::Green, Health::Amber, Health::Red, Health::Red] {
        lab.sh("memsfs inject mnt crash --file a --count 1; memsfs rebuild mnt");
        assert!(lab.status().health == health && lab.read("mnt/a") == bytes);
    }
}

#[test]
fn what_is_out_of_range_gets_the_valid_range_and_damages_nothing() {
    let lab = Lab::small();
    lab.sh("echo a > mnt/a; touch mnt/empty; mkdir mnt/directory");
    for (fault, words) in [
        ("crash --tips 5,6868", "0 to 6867"),
        ("crash --random 0", "1 to 6800"),
        ("crash --cluster 9999", "1 to 6800"),
        ("crash --sector 250000 --count 1", "0 to 249999"),
        ("crash --file a --count 69", "1 to 68"),
        ("crash --file b --count 1", "no file b"),
        ("crash --file empty --count 1", "no written sector"),
        ("off-track --file directory", "not a regular file"),
        ("defect --tip 1 --at 250,0", "-250 to 249"),
        ("defect --random 1 --radius 501", "0 to 500"),
        ("bit-flips --rate 1.5", "0 to 1"),
        ("bit-flips --count 0", "from 1 to"),
        ("noise --rate nan", "0 to 1"),
        ("seek-errors --rate -0.1", "0 to 1"),
    ] {
        lab.fails(&format!("memsfs inject mnt {fault}"), 2, words);
    }
    assert_eq!(
        lab.json("scrub mnt"),
        json!({"corrected_sectors": 0, "lost_sectors": 0, "damaged_files": []})
    );
    assert!(lab.status().tips.failed.is_empty());
}

#[test]
fn ext4_runs_on_a_raw_device_while_tips_crash() {
    needs_root();
    let lab = Lab::mounted(&format!("{SMALL} --raw"), FAST);
    assert_eq!(
        lab.sh("ls -A mnt; stat -c %s mnt/device"),
        "device\n128000000"
    );
    lab.sh("mkdir ext4; mkfs.ext4 -q mnt/device; mount -o loop mnt/device ext4; head -c 30M /dev/urandom > a; cp a ext4; sync ext4/a
        memsfs inject mnt crash --sector 0 --count 4; cp -r $SOURCE/src ext4; umount ext4
        memsfs rebuild mnt; memsfs inject mnt crash --cluster 9; e2fsck -fn mnt/device
        mount -o loop mnt/device ext4; cmp a ext4/a; diff -r $SOURCE/src ext4/src; umount ext4");
    assert!(lab.status().errors.corrected_sectors > 0);
    lab.sh("fallocate --punch-hole -o 100 -l 128000000 mnt/device; cmp -n 128000000 mnt/device /dev/zero");
    let fill = lab.json("map mnt")["subregions"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|x| x.as_array().unwrap().clone())
        .map(|cell| cell["large"].as_u64().unwrap())
        .sum::<u64>();
    assert_eq!(fill, 1);
    lab.fails("dd if=a of=mnt/device bs=1M seek=122", 1, "No space");
}

#[test]
fn noise_is_not_taken_for_damage() {
    let lab = Lab::small();
    lab.sh("echo a > mnt/a; memsfs inject mnt noise --rate 0.1; memsfs scrub mnt; memsfs map mnt; memsfs inject mnt crash --file a --count 1");
    lab.fails("cat mnt/a", 1, "Input/output error");
    assert_eq!(
        lab.sh("memsfs inject mnt noise --rate 0 >&2; cat mnt/a"),
        "a"
    );
}
