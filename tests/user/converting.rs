//! `memsfs convert`.

use crate::support::*;

const NO_SPARES: &str = "--set travel_um=12 --set spare_tips=0";
const SUMS: &str = "(cd mnt; find . -type f | sort | xargs cksum; stat -c '%n %y %b' large)";

fn filled() -> (Lab, String) {
    let lab = Lab::mounted(NO_SPARES, FAST);
    lab.sh(
        "head -c 12M /dev/urandom > mnt/large; fallocate -l 2M mnt/unwritten; mkdir mnt/d
        head -c 3M /dev/urandom | split -b 5000 - mnt/d/; sync mnt/large",
    );
    let sums = lab.sh(SUMS);
    (lab, sums)
}

fn size_bytes(lab: &Lab) -> u64 {
    4096 * lab.sh("stat -f -c %b mnt").parse::<u64>().unwrap()
}

#[test]
fn converted_groups_cost_what_was_said_take_over_from_dead_tips_and_come_back() {
    let (lab, sums) = filled();
    let before = size_bytes(&lab);
    let plan = lab.json("convert mnt --to-spares 2 --dry-run");
    assert_eq!(
        (size_bytes(&lab), lab.status().tips.spares_free),
        (before, 0)
    );
    lab.sh("memsfs inject mnt crash --file large --count 4");
    assert_eq!(lab.json("status mnt")["health"], "red");
    let said = lab.sh("memsfs convert mnt --to-spares 2; memsfs rebuild mnt");
    assert!(
        said.starts_with("this costs ") && said.contains("green"),
        "{said}"
    );
    assert!(plan["size_bytes"] == size_bytes(&lab) && size_bytes(&lab) < before);
    assert!(plan["spares_free"] == 136 && plan["moved_bytes"].as_u64().unwrap() > 0);
    lab.sh("memsfs inject mnt crash --file large --count 4; memsfs rebuild mnt");
    lab.remount();
    assert_eq!(
        (lab.sh(SUMS), lab.status().tips.converted_groups),
        (sums.clone(), 2)
    );
    lab.fails("memsfs convert mnt --to-capacity 2", 2, "no spare in use");
    lab.sh("memsfs unmount mnt; memsfs convert dev.img --to-capacity 1; memsfs convert dev.img --to-spares 8; memsfs fsck dev.img");
    lab.mount(FAST);
    lab.sh("memsfs convert mnt --to-capacity 8; refused dd if=/dev/urandom of=mnt/rest bs=1M; rm mnt/rest; memsfs scrub mnt");
    assert_eq!(
        (lab.sh(SUMS), lab.status().tips.converted_groups),
        (sums, 1)
    );
}

#[test]
fn a_program_goes_on_writing_during_a_conversion() {
    let (lab, sums) = filled();
    lab.sh("fio --name=busy --directory=mnt --size=4M --rw=randwrite --direct=1 --verify=crc32c --verify_backlog=64 --loops=8 > fio.log &
        for _ in 1 2 3; do memsfs convert mnt --to-spares 4; done; wait $!; rm mnt/busy*");
    lab.remount();
    assert_eq!(
        (lab.sh(SUMS), lab.status().tips.converted_groups),
        (sums, 12)
    );
}

#[test]
fn a_power_cut_or_a_kill_during_a_conversion_loses_nothing() {
    let (lab, sums) = filled();
    lab.sh("memsfs unmount mnt; cp dev.img before.img");
    let cuts = [
        "--after-writes 1",
        "--after-writes 60",
        "--after-flushes 1",
        "--after-flushes 2",
        "--after-flushes 3",
        "--after-flushes 4",
    ];
    let cuts = cuts.map(|when| format!("memsfs inject mnt power-cut {when}; refused memsfs convert mnt --to-spares 4; memsfs unmount mnt || true"));
    let kills = [0.01, 0.03, 0.1].map(|s| format!("pid=$(daemon); memsfs convert mnt --to-spares 4 & sleep {s}; crash $pid; memsfs unmount mnt"));
    for interruption in cuts.iter().chain(&kills) {
        lab.sh("cp before.img dev.img");
        lab.mount("--timing off --no-host-sync --write-cache 8M");
        lab.sh(&format!("{interruption}; wait; memsfs fsck dev.img"));
        lab.mount(FAST);
        let tips = lab.status().tips;
        assert!(
            [(0, 0), (4, 272)].contains(&(tips.converted_groups, tips.spares_free)),
            "{interruption}"
        );
        assert_eq!(lab.sh(SUMS), sums, "{interruption}");
        lab.sh("memsfs unmount mnt");
    }
}

#[test]
fn data_that_was_lost_stays_an_error_after_it_has_moved() {
    let lab = Lab::mounted(NO_SPARES, FAST);
    let bytes = lab.write_random("mnt/a", 8 << 20);
    lab.sh("memsfs inject mnt crash --tips 99,199,299,399,499");
    let unreadable = || {
        let file = std::fs::File::open(lab.path("mnt/a")).unwrap();
        let is_lost = |&(nth, block): &(usize, &[u8])| {
            let mut read = [0; 4096];
            let result =
                std::os::unix::fs::FileExt::read_exact_at(&file, &mut read, 4096 * nth as u64);
            result.inspect(|()| assert!(read == block)).is_err()
        };
        Vec::from_iter(
            bytes
                .chunks(4096)
                .enumerate()
                .filter(is_lost)
                .map(|block| block.0),
        )
    };
    let before = unreadable();
    lab.sh("memsfs convert mnt --to-spares 1; memsfs unmount mnt || true");
    lab.mount(FAST);
    assert!(!before.is_empty() && unreadable() == before);
    lab.sh("rm mnt/a");
}

#[test]
fn what_cannot_be_converted_is_refused_and_stays_as_it_is() {
    let lab = Lab::mounted(NO_SPARES, FAST);
    lab.sh("fallocate -l $(($(stat -f -c %a mnt) * 4096 * 97 / 100)) mnt/full; mkfs-memsfs raw.img --raw; mkfs-memsfs hybrid --hybrid cache
        mkfs-memsfs ibm.img --device ibm --set travel_um=20");
    let before = size_bytes(&lab);
    for (arguments, status, words) in [
        ("mnt --to-spares 1", 1, "would not fit"),
        ("mnt --to-spares 0", 2, "choose from 1 to 50"),
        (
            "mnt --to-spares 18446744073709551615",
            2,
            "choose from 1 to 50",
        ),
        ("mnt --to-capacity 1", 2, "0 converted groups"),
        ("mnt", 2, "--to-spares"),
        ("raw.img --to-spares 1", 2, "raw device"),
        ("hybrid --to-spares 1", 2, "single image"),
        ("ibm.img --to-spares 1", 2, "4 tip groups"),
    ] {
        lab.fails(&format!("memsfs convert {arguments}"), status, words);
    }
    assert_eq!(size_bytes(&lab), before);
}

#[test]
fn a_read_only_mount_refuses_before_it_shows_a_plan() {
    let lab = Lab::mounted(NO_SPARES, "--timing off --read-only");
    lab.fails("memsfs convert mnt --to-spares 1 > plan", 1, "read-only");
    assert_eq!(lab.read("plan"), b"");
    lab.sh("memsfs convert dev.img --to-spares 1 --dry-run | grep '^this costs '");
}
