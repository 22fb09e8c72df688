//! `memsfs place`, and what batching, reading ahead and small commits ask of the device.

use memsfs::{Target, Zone, ZoneChoice};

use crate::support::*;

const HAS_FLAG: &str = "has() { head -c 4096 dev.img | grep -aq $1; }";

fn accesses(lab: &Lab, script: &str) -> u64 {
    lab.sh(&format!("memsfs status mnt --reset; {script}"));
    let io = lab.status().io;
    io.reads + io.writes
}

#[test]
fn a_large_file_goes_to_the_center_and_back_and_the_flag_goes_with_the_last_choice() {
    let lab = Lab::mounted("", FAST);
    lab.sh("mkdir mnt/db");
    let data = lab.write_random("mnt/db/hot", 30 << 20);
    let said = lab.sh("memsfs place mnt mnt/db --zone center; seq 99999 > mnt/db/new");
    assert!(
        said.starts_with("chose center for 1 file, and moved 31."),
        "{said}"
    );
    lab.remount();
    let map = lab.sh("memsfs map mnt db");
    assert_eq!(map.matches("center (chosen)").count(), 2, "{map}");
    assert!(
        map.contains("new files in /db go to the center zone"),
        "{map}"
    );
    lab.sh(&format!("{HAS_FLAG}; memsfs unmount mnt; has zone-choices"));

    let target = Target::new(lab.path("dev.img"));
    assert_eq!(target.place(["/"], ZoneChoice::Auto).unwrap().files, 2);
    let files = target.map(["db"]).unwrap().files;
    let mut extents = files.iter().flat_map(|file| &file.extents);
    assert!(extents.all(|extent| extent.zone == Zone::Outer));
    lab.sh(&format!("{HAS_FLAG}; refused has zone-choices"));
    lab.mount(FAST);
    assert!(lab.read("mnt/db/hot") == data);
}

#[test]
fn place_says_why_it_cannot() {
    let lab = Lab::small();
    lab.sh("head -c 20M /dev/zero > mnt/large; mkfifo mnt/pipe");
    lab.fails(
        "memsfs place mnt large --zone center",
        1,
        "center zone is full",
    );
    lab.fails("memsfs place mnt pipe --zone outer", 2, "holds no data");
    lab.fails("memsfs place mnt none --zone outer", 2, "no file none");
    lab.fails("memsfs place mnt large --zone overflow", 2, "outer");
    lab.sh("memsfs unmount mnt; memsfs mount dev.img mnt --read-only");
    lab.fails("memsfs place mnt large --zone auto", 1, "read-only");
    let lab = Lab::mounted(&format!("{SMALL} --layout simple"), FAST);
    lab.fails("memsfs place mnt / --zone center", 2, "only --zone auto");
    let lab = Lab::mounted("--set travel_um=8", FAST);
    lab.fails("memsfs place mnt / --zone center", 2, "has no center zone");
    lab.sh(&format!("mkfs-memsfs raw.img {SMALL} --raw"));
    lab.fails(
        "memsfs place raw.img device --zone auto",
        2,
        "no files to place",
    );
}

#[test]
fn fsx_finds_nothing_in_a_file_that_keeps_moving() {
    let lab = Lab::small();
    lab.sh(&format!(
        "{} -N 4000 -S 3 mnt/file & fsx=$!
        while kill -0 $fsx 2> /dev/null; do
            for zone in center outer auto; do memsfs place mnt / --zone $zone; done
        done; wait $fsx",
        crate::conformance::FSX
    ));
    lab.remount();
}

#[test]
fn files_that_move_survive_every_power_cut() {
    let lab = Lab::new();
    lab.write_random("data", 300_000);
    let report = lab.json(&format!(
        "test {SMALL} --scratch . --runs 20 --seed 1 --setup \"cp $PWD/data f\" \
            --run 'memsfs place . f --zone center && memsfs place . f --zone outer' --check \"cmp $PWD/data f\""
    ));
    assert_eq!(
        (&report["runs"], &report["failed"]),
        (&20.into(), &0.into())
    );
}

#[test]
fn small_syncs_survive_a_kill_and_crashed_tips_and_an_unmount_takes_the_flag_away() {
    for (mkfs, _) in KINDS.into_iter().filter(|kind| kind.1 == "mnt/f") {
        let lab = Lab::mounted(mkfs, FAST);
        lab.sh(
            "has() { grep -rqa intent-log <(head -qc 4096 $(find dev.img -type f)); }
            pid=$(daemon); seq 3000 > want; dd if=want of=mnt/f bs=300 oflag=dsync; has
            kill -9 $pid; ended $pid; umount mnt; memsfs fsck dev.img
            memsfs inject dev.img crash --random 4 $(test -f dev.img || echo --member 0)
            memsfs mount dev.img mnt --read-only; cmp want mnt/f; memsfs unmount mnt
            memsfs mount dev.img mnt; cmp want mnt/f; memsfs unmount mnt; refused has",
        );
    }
}

#[test]
fn small_files_and_small_overwrites_share_their_accesses() {
    let lab = Lab::mounted("", FAST);
    let write =
        "for d in 1 2 3 4; do mkdir mnt/$d; for f in {1..50}; do echo $f > mnt/$d/$f; done; done";
    assert!(accesses(&lab, &format!("{write}; sync mnt")) < 40);
    lab.write_random("mnt/large", 1 << 20);
    lab.remount();
    assert!(accesses(&lab, "cat mnt/*/*") < 60);
    let overwrite = "dd if=/dev/zero of=mnt/large bs=100 count=1000 conv=notrunc,fsync";
    assert!(accesses(&lab, overwrite) < 20);
}

#[test]
fn a_file_that_is_only_in_the_log_meets_read_errors() {
    let lab = Lab::small();
    lab.sh("sync mnt; touch mnt/a; sync mnt/a; echo b > mnt/b; sync mnt/b; memsfs inject mnt io-errors --on read --rate 1");
    lab.fails("cat mnt/b", 1, "Input/output error");
}

#[test]
fn a_file_that_was_read_ahead_shows_a_fault_that_comes_later() {
    let lab = Lab::mounted(SMALL, &format!("{FAST} --rebuild manual"));
    lab.sh("for f in {1..12}; do head -c 999 /dev/urandom > mnt/$f; done");
    lab.remount();
    lab.sh("cat mnt/{1..8}");
    // The timer may commit the access times meanwhile.
    lab.sh("memsfs status mnt --reset; cat mnt/9");
    assert_eq!(lab.status().io.reads, 0);
    lab.sh("memsfs inject mnt crash --file 12 --count 5 || test $? = 3");
    lab.fails("cat mnt/12", 1, "Input/output error");
}
