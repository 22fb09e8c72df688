//! Enclosures and hybrids that have lost `controller.nvram`.

use crate::support::*;

const ENCLOSURE: &str =
    "--set travel_um=8 --raid 5 --members 3 --spare-members 1 --sparing distributed";
const LOSE: &str = "rm dev.img/controller.nvram";
const REPAIR: &str = "memsfs fsck --repair dev.img";

fn filled(mkfs: &str) -> Lab {
    let lab = Lab::mounted(mkfs, FAST);
    lab.sh("seq 99999 > want; cp want mnt/f; sync mnt/f");
    lab
}

#[track_caller]
fn assert_whole(lab: &Lab) {
    lab.sh("memsfs fsck dev.img");
    lab.mount(FAST);
    lab.sh("cmp want mnt/f; memsfs scrub mnt; memsfs unmount mnt");
}

#[test]
fn only_a_repair_rebuilds_it_and_all_data_is_back() {
    for mkfs in [ENCLOSURE, HYBRIDS[0], HYBRIDS[1]] {
        let lab = filled(&format!("{mkfs} -L kept"));
        lab.sh("memsfs unmount mnt");
        for damage in [LOSE, "truncate -s 1M dev.img/controller.nvram"] {
            lab.fails(
                &format!("{damage}; memsfs mount dev.img mnt"),
                1,
                "fsck --repair",
            );
            lab.fails("memsfs fsck dev.img", 4, "controller.nvram");
            lab.fails("memsfs fsck -p dev.img", 4, "controller.nvram");
            lab.fails(REPAIR, 1, "rebuilt");
            assert_whole(&lab);
        }
        assert_eq!(
            lab.sh("stat -c %s dev.img/controller.nvram.damaged"),
            "1048576"
        );
        assert_eq!(lab.json("status dev.img")["label"], "kept");
    }
}

#[test]
fn a_mounted_array_is_left_alone() {
    filled(ENCLOSURE).fails(&format!("{LOSE}; {REPAIR}"), 8, "in use");
}

#[test]
fn a_stale_member_is_named_and_not_used_and_a_rebuilt_spare_is() {
    let lab = filled(ENCLOSURE);
    lab.sh("memsfs inject mnt device --member 3; memsfs rebuild mnt; memsfs unmount mnt; cp dev.img/member-00.img old");
    lab.mount(FAST);
    lab.sh(
        "seq 5 99999 > want; dd if=want of=mnt/f; memsfs unmount mnt; cp old dev.img/member-00.img",
    );
    lab.fails(&format!("{LOSE}; {REPAIR}"), 1, "member-00.img is stale");
    assert_whole(&lab);
}

#[test]
fn after_a_kill_a_member_from_before_that_mount_is_still_known_to_be_stale() {
    for raid in ["1 --members 2", "5 --members 3", "6 --members 4"] {
        let lab = filled(&format!("--set travel_um=8 --raid {raid}"));
        lab.sh("memsfs unmount mnt; cp dev.img/member-00.img old");
        lab.mount(FAST);
        lab.sh("seq 99999 | tr 1 x > want; dd if=want of=mnt/f conv=notrunc,fsync
            pid=$(daemon); kill -9 $pid; ended $pid; memsfs unmount mnt || true; cp old dev.img/member-00.img");
        lab.fails(&format!("{LOSE}; {REPAIR}"), 1, "member-00.img is stale");
        assert_whole(&lab);
    }
}

#[test]
fn after_a_kill_the_repair_says_what_it_cannot_know() {
    for (mkfs, settle) in [(ENCLOSURE, "true"), (HYBRIDS[0], "memsfs write-back mnt")] {
        let lab = filled(mkfs);
        lab.sh(&format!(
            "{settle}; pid=$(daemon); kill -9 $pid; ended $pid; memsfs unmount mnt || true; {LOSE}"
        ));
        lab.fails(REPAIR, 1, "not closed cleanly");
        assert_whole(&lab);
    }
}

#[test]
fn an_old_disk_does_not_pass_for_the_current_one() {
    let lab = filled(HYBRIDS[0]);
    lab.sh("memsfs write-back mnt; memsfs unmount mnt; cp dev.img/disk.img old");
    lab.mount(FAST);
    lab.sh(&format!(
        "echo new > mnt/f; memsfs unmount mnt; cp old dev.img/disk.img; {LOSE}"
    ));
    lab.fails(REPAIR, 8, "disk.img is older than mems.img");
    lab.fails(
        &format!("mv dev.img/mems.img .; {REPAIR}"),
        1,
        "whether disk.img is the latest",
    );
}

#[test]
fn a_released_array_gains_a_backup_when_it_is_first_mounted() {
    for name in ["enclosure", "cache"] {
        let lab = Lab::new();
        lab.sh(&format!("tar -xf $SOURCE/tests/images/1/{name}.tar.gz --no-same-owner; mv dev.img/controller.nvram ."));
        lab.fails(REPAIR, 8, "put the file back");
        lab.sh("mv controller.nvram dev.img");
        lab.mount(FAST);
        lab.sh(&format!(
            "cp mnt/large want; mv mnt/large mnt/f; memsfs unmount mnt; {LOSE}"
        ));
        lab.fails(REPAIR, 1, "rebuilt");
        assert_whole(&lab);
    }
}

#[test]
fn a_hybrids_log_outlives_the_loss_of_one_copy_and_its_loss_is_noticed() {
    let lab = filled(HYBRIDS[0]);
    let wipe = |mib: u32| {
        format!("dd if=/dev/zero of=dev.img/controller.nvram bs=1M seek={mib} count=1 conv=notrunc")
    };
    lab.sh(&format!("pid=$(daemon); kill -9 $pid; ended $pid; memsfs unmount mnt || true; {}; cp -a dev.img copy", wipe(4)));
    assert_whole(&lab);
    assert_eq!(
        lab.sh("head -c 4096 dev.img/controller.nvram | grep -ao '\"features\":[^]]*]'"),
        r#""features":[]"#
    );
    lab.fails(
        &format!(
            "rm -r dev.img; mv copy dev.img; {}; memsfs mount dev.img mnt",
            wipe(12)
        ),
        1,
        "is damaged",
    );
}
