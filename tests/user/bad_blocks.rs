//! Writing to a device that has places which hold nothing any more.

use crate::support::*;

const FIVE: &str = "--tips 7,107,207,307,407";

/// Flags of `mkfs-memsfs`, and what leaves one tip group without a way to keep its sectors.
fn ruins() -> [(&'static str, String); 4] {
    let single = "--set travel_um=12";
    let enclosure = "--set travel_um=8 --raid 5 --members 3";
    let of_member = |member| format!("memsfs inject mnt crash --member {member} {FIVE}");
    [
        (single, of_member(0)),
        (single, of_member(0) + " --silent"),
        (enclosure, format!("{}; {}", of_member(0), of_member(1))),
        (
            enclosure,
            format!(
                "{} --silent; memsfs inject mnt device --member 2",
                of_member(0)
            ),
        ),
    ]
}

#[test]
fn all_that_df_offers_can_be_written_and_read_back() {
    for (mkfs, ruin) in ruins() {
        let lab = Lab::mounted(&format!("{mkfs} --set spare_tips=0"), FAST);
        let figures = || {
            let figures = lab.sh("stat -f -c '%b %a' mnt");
            let (blocks, free) = figures.split_once(' ').unwrap();
            [blocks, free].map(|figure| figure.parse::<f64>().unwrap())
        };
        let [before, _] = figures();
        lab.write_random("data", 1 << 20);
        lab.sh(&format!(
            "{ruin}; for n in $(seq 20); do cp data mnt/$n; done; sync mnt"
        ));
        let [blocks, free] = figures();
        assert!(
            (0.9 * before..0.99 * before).contains(&blocks),
            "{ruin}: {blocks} of {before}"
        );
        lab.sh("head -c 60M /dev/urandom > more; refused cp more mnt/more; memsfs unmount mnt");
        lab.mount(FAST);
        let kept = lab.path("mnt/more").metadata().unwrap().len();
        assert!(
            kept as f64 > 0.98 * 4096.0 * free,
            "{ruin}: {kept} bytes in {free} blocks"
        );
        assert_eq!(figures()[0], blocks);
        lab.sh(&format!(
            "for n in $(seq 20); do cmp data mnt/$n; done; cmp -n {kept} more mnt/more"
        ));
    }
}

#[test]
fn an_overwrite_moves_a_block_that_the_device_cannot_keep() {
    for (mkfs, ruin) in ruins() {
        let lab = Lab::mounted(&format!("{mkfs} --set spare_tips=0"), FAST);
        lab.write_random("new", 6 << 20);
        lab.sh(&format!(
            "for name in buffered direct; do head -c 6M /dev/urandom > mnt/$name; done
            fallocate -l 6M mnt/reserved; sync mnt; {ruin}; refused cat mnt/buffered > /dev/null
            dd if=new of=mnt/buffered bs=1M conv=notrunc; dd if=new of=mnt/direct bs=4K conv=notrunc oflag=direct
            dd if=new of=mnt/reserved bs=3000 conv=notrunc; memsfs unmount mnt"
        ));
        lab.mount(FAST);
        lab.sh("for name in buffered direct reserved; do cmp new mnt/$name; done");
    }
}

#[test]
fn a_file_can_grow_into_the_dead_part_of_its_last_block() {
    let lab = Lab::mounted("--set travel_um=12 --set spare_tips=0", FAST);
    for (name, grow) in [
        ("appended", "seq 1000 >>"),
        ("extended", "truncate -s 9000"),
    ] {
        lab.sh(&format!("echo start | tee {name} > mnt/{name}"));
        let lbn = &lab.json(&format!("map mnt {name}"))["files"][0]["extents"][0]["lbn"];
        lab.sh(&format!(
            "memsfs inject mnt crash --sector $(({lbn} + 3)) --count 5; {grow} {name}; {grow} mnt/{name}
            memsfs unmount mnt; memsfs mount dev.img mnt {FAST}; cmp {name} mnt/{name}"
        ));
    }
}

#[test]
fn a_hybrid_is_not_green_while_a_subsector_has_no_spare() {
    let lab = Lab::mounted(
        "--set travel_um=8 --set spare_tips=0 --hybrid cache --mems-size 16M --raw",
        FAST,
    );
    lab.sh(
        "for n in $(seq 0 2 60); do dd if=/dev/urandom of=mnt/device bs=256K seek=$n count=1; done
        memsfs inject mnt defect --tip 7 --at 0,0 --radius 90; memsfs scrub mnt",
    );
    assert_eq!(lab.status().health, memsfs::Health::Amber);
}
