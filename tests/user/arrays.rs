//! Enclosures and hybrids.

use memsfs::{Health, MemberState, ReplacementDue};
use nix::sys::signal::Signal;

use crate::{conformance::FSX, support::*};

const TINY: &str = "--set travel_um=10";

fn states(lab: &Lab) -> String {
    lab.status()
        .members
        .unwrap()
        .iter()
        .map(|member| member.state.to_string().remove(0))
        .collect()
}

#[test]
fn four_members_die_under_fsx_and_three_spares_and_the_parity_make_up_for_them() {
    for sparing in ["dedicated", "distributed"] {
        let lab = Lab::mounted(
            &format!("{TINY} --raid 5 --members 5 --spare-members 3 --sparing {sparing}"),
            FAST,
        );
        let bytes = lab.write_random("mnt/a", 9_000_000);
        let healths = lab.sh(&format!("({FSX} -N 5000 -S 3 mnt/file >&2) & for member in 0 1 2 3; do
            sleep 0.3; memsfs inject mnt device --member $member >&2; memsfs rebuild mnt | grep -o 'is [a-z]*:'; done; wait $!"));
        assert_eq!(healths, "is green:\nis green:\nis amber:\nis red:");
        lab.remount();
        assert!(lab.read("mnt/a") == bytes);
        assert_eq!(
            (states(&lab).as_str(), lab.status().replacement),
            ("ffffaaaa", Some(ReplacementDue::Mandatory))
        );
        lab.sh("memsfs restock mnt --spare-members 1; memsfs rebuild mnt; memsfs status mnt | grep preventive
            memsfs unmount mnt; memsfs restock dev.img --spare-members 1; memsfs inject dev.img device --member 5");
        lab.mount(FAST);
        lab.until(|status| status.members.as_ref().unwrap()[9].state == MemberState::Active);
        assert!(lab.read("mnt/a") == bytes);
    }
}

#[test]
fn members_die_by_deletion_truncation_and_stale_copies_mounted_or_not() {
    let lab = Lab::mounted(
        &format!("{TINY} --raid 6 --members 5 --spare-members 4"),
        FAST,
    );
    lab.sh("cp dev.img/member-01.img old1; cp dev.img/member-04.img old4");
    let bytes = lab.write_random("mnt/a", 9_000_000);
    lab.sh("sync mnt/a; rm dev.img/member-00.img; cp old1 dev.img/member-01.img; dd if=mnt/a iflag=direct bs=1M of=copy; memsfs status mnt; memsfs rebuild mnt");
    assert!(lab.read("copy") == bytes && states(&lab) == "ffaaaaass");
    lab.sh(
        "memsfs unmount mnt; truncate -s 5M dev.img/member-02.img; cp old4 dev.img/member-04.img",
    );
    lab.mount(FAST);
    lab.sh("memsfs rebuild mnt");
    assert!(lab.read("mnt/a") == bytes && states(&lab) == "fffafaaaa");
}

#[test]
fn beyond_the_redundancy_nothing_is_overwritten_and_the_files_can_come_back_under_any_name() {
    let lab = Lab::mounted(
        &format!("{TINY} --raid 5 --members 4 --spare-members 1"),
        FAST,
    );
    let bytes = lab.write_random("mnt/a", 3_000_000);
    lab.sh(&format!("memsfs unmount mnt; mkfs-memsfs other {TINY} --raid 5 --members 4; mv dev.img/member-0[12].img .; cp other/member-01.img dev.img"));
    let before = lab.sh("cksum dev.img/*");
    lab.fails(
        "memsfs mount dev.img mnt",
        1,
        "member-01.img, member-02.img",
    );
    lab.fails(
        "memsfs status dev.img/member-00.img",
        1,
        "name its directory",
    );
    let status = lab.sh("memsfs status dev.img");
    assert!(
        status.contains("red") && status.contains("member-01.img belongs to something else"),
        "{status}"
    );
    assert_eq!(lab.sh("cksum dev.img/*"), before);
    lab.sh("mv member-01.img dev.img/member-02.img; mv member-02.img dev.img/member-01.img");
    lab.mount(FAST);
    assert!(lab.read("mnt/a") == bytes && lab.status().health == Health::Green);
}

#[test]
fn a_scrub_gives_a_member_back_what_its_tips_lost_and_the_center_stays_the_center() {
    let lab = Lab::mounted(
        "--raid 1 --members 2",
        "--timing off --no-host-sync --rebuild manual",
    );
    let bytes = lab.write_random("mnt/a", 30_000);
    let at = lab.json(&format!(
        "locate mnt {}",
        lab.json("map mnt a")["files"][0]["extents"][0]["lbn"]
    ));
    assert!(
        (1000..1500).contains(&at["cylinder"].as_u64().unwrap())
            && (11..=15).contains(&at["row"].as_u64().unwrap())
    );
    lab.fails("memsfs inject mnt crash --random 1", 2, "--member 0 to 1");
    lab.sh(&format!("memsfs inject mnt crash --file a --count 9; memsfs scrub mnt; memsfs inject mnt device --member {}", 1 - at["member"].as_u64().unwrap()));
    assert!(lab.read("mnt/a") == bytes);
}

#[test]
fn a_rebuild_of_a_member_resumes_after_a_kill() {
    let lab = Lab::mounted(
        &format!("{SMALL} --raid 5 --members 3 --spare-members 1"),
        FAST,
    );
    let bytes = lab.write_random("mnt/a", 200_000_000);
    lab.sh("memsfs unmount mnt; memsfs inject dev.img device --member 1");
    lab.mount("--no-host-sync");
    lab.until(|status| status.rebuild_progress > 0.4);
    lab.signal(Signal::SIGKILL);
    lab.sh("memsfs unmount mnt");
    assert!(
        (0.2..1.0).contains(
            &lab.json("status dev.img")["rebuild_progress"]
                .as_f64()
                .unwrap()
        )
    );
    lab.sh("memsfs rebuild dev.img; memsfs inject dev.img device --member 0");
    lab.mount(FAST);
    assert!(lab.read("mnt/a") == bytes);
}

#[test]
fn fsx_finds_nothing_on_a_hybrid() {
    for hybrid in HYBRIDS {
        let lab = Lab::mounted(&hybrid.replace("8M", "2M"), FAST);
        lab.sh(&format!("{FSX} -N 5000 -S 4 mnt/file"));
        assert!(lab.status().traffic.unwrap().disk_written_bytes > 0);
        lab.remount();
    }
}

#[test]
fn after_a_write_back_the_disk_alone_holds_all_data() {
    for hybrid in HYBRIDS {
        let lab = Lab::mounted(hybrid, FAST);
        lab.sh("cp -r $SOURCE/src mnt; memsfs unmount mnt; mv dev.img/mems.img .");
        lab.fails("memsfs mount dev.img mnt", 1, "mems.img is missing");
        assert_ne!(
            lab.sh("mv mems.img dev.img; memsfs status dev.img --json | grep dirty_bytes")
                .trim(),
            "\"dirty_bytes\": 0,"
        );
        lab.sh("memsfs write-back dev.img; rm dev.img/mems.img");
        lab.mount(FAST);
        lab.sh("diff -r $SOURCE/src mnt/src; echo more > mnt/more");
        assert_eq!(states(&lab), "fa");
        lab.remount();
    }
}

#[test]
fn lost_tips_cost_a_hybrid_only_what_was_dirty() {
    for hybrid in HYBRIDS {
        let lab = Lab::mounted(&format!("{hybrid} --raw"), FAST);
        let bytes = lab.write_random("a", 100 << 12);
        lab.sh("dd if=a of=mnt/device bs=4k oflag=direct; memsfs write-back mnt; memsfs inject mnt crash --sector 0 --count 9");
        lab.sh("head -c 400K mnt/device > copy");
        assert!(lab.read("copy") == bytes);
        lab.sh("memsfs scrub mnt; dd if=a skip=1 of=mnt/device count=1 oflag=direct; memsfs inject mnt crash --sector 0 --count 9");
        for _ in 0..2 {
            lab.fails("head -c 1 mnt/device", 1, "Input/output error");
            lab.sh("cmp -i 4096 -n 396K a mnt/device; memsfs inject mnt device --member 0 || true");
            lab.remount();
        }
    }
}

#[test]
fn a_write_buffer_is_cleaned_while_it_is_idle() {
    let lab = Lab::mounted(&format!("{} --raw", HYBRIDS[1]), FAST);
    lab.sh("dd if=/dev/urandom of=mnt/device bs=1M count=5 iflag=fullblock oflag=direct");
    lab.until(|status| status.traffic.unwrap().dirty_bytes <= 2 << 20);
    assert!(lab.sh("memsfs status mnt").contains("dirty"));
}

#[test]
fn a_member_from_a_copy_that_went_its_own_way_is_never_used() {
    for (flags, file) in [
        ("--raid 5 --members 4", "member-01.img"),
        (HYBRIDS[0], "mems.img"),
        (HYBRIDS[1], "disk.img"),
    ] {
        let lab = Lab::new();
        lab.sh(&format!("mkfs-memsfs dev.img --raw {TINY} {flags}; cp -a dev.img other.img
            for box in dev other; do head -c 1M /dev/urandom > $box; memsfs mount $box.img mnt {FAST}; cat $box > mnt/device; memsfs unmount mnt; done
            mv dev.img/{file} own; mv other.img/{file} foreign; mv own other.img/{file}; mv foreign dev.img/{file}"));
        // In one of the two the stranger looks older, and in the other newer.
        for name in ["dev", "other"] {
            lab.sh(&format!("if memsfs mount {name}.img mnt {FAST} 2> said; then cmp -n 1M {name} mnt/device; memsfs status mnt > said; memsfs unmount mnt; fi
                grep -E '{file} is (not used|missing|older|newer)' said"));
        }
    }
}

#[test]
fn a_hybrid_that_loses_its_mems_device_keeps_its_tree_and_what_was_written_back() {
    for hybrid in HYBRIDS {
        for loss in [
            "memsfs inject mnt device --member 0",
            "memsfs unmount mnt; rm dev.img/mems.img; memsfs fsck dev.img --repair || test $? -lt 8; memsfs mount dev.img mnt",
        ] {
            let lab = Lab::mounted(hybrid, FAST);
            // Far less than the quarter of a write buffer at which idle cleaning would save the note.
            lab.sh(&format!("cp -r $SOURCE/src/media mnt; memsfs write-back mnt; echo dirty > mnt/note; sync mnt/note; {loss}"));
            lab.fails("cat mnt/note", 1, "Input/output error");
            lab.sh("diff -r $SOURCE/src/media mnt/media; rm mnt/note");
            lab.remount();
        }
    }
}

#[test]
fn a_hybrid_whose_disk_is_deleted_or_replaced_says_so() {
    for loss in ["rm dev.img/disk.img", "cp old dev.img/disk.img"] {
        let lab = Lab::mounted(HYBRIDS[0], FAST);
        lab.sh(&format!(
            "cp dev.img/disk.img old; echo a > mnt/a; sync mnt/a; {loss}"
        ));
        assert_eq!(
            (lab.status().health, states(&lab).as_str()),
            (Health::Red, "af")
        );
        lab.fails("memsfs write-back mnt", 1, "disk.img");
        lab.fails("memsfs unmount mnt", 1, "disk.img");
    }
}

#[test]
fn an_enclosure_remembers_what_it_restored_and_asks_for_its_controllers_file() {
    let lab = Lab::mounted(
        &format!("{TINY} --raid 1 --members 2 --spare-members 1"),
        FAST,
    );
    lab.sh("seq 99999 > mnt/a; memsfs inject mnt device --member 1; memsfs rebuild mnt; memsfs unmount mnt");
    assert!(lab.json("status dev.img")["errors"]["corrected_sectors"].as_u64() > Some(500));
    lab.fails(
        "rm dev.img/controller.nvram; memsfs status dev.img",
        1,
        "without controller.nvram",
    );
}

#[test]
fn a_copy_taken_while_mounted_does_not_accept_the_originals_later_members() {
    let lab = Lab::mounted(&format!("{} --raw", HYBRIDS[1]), FAST);
    lab.sh("dd if=/dev/urandom of=mnt/device count=9 conv=fsync; cp -a dev.img copy
        dd if=/dev/urandom of=mnt/device count=9 conv=fsync; cp dev.img/mems.img copy; memsfs unmount mnt");
    lab.fails(
        "memsfs mount copy mnt",
        1,
        "mems.img is missing, damaged or stale",
    );
}

#[test]
fn an_array_survives_the_hosts_crash_and_still_knows_a_member_of_another_copy() {
    let rebooted = |script: &str| {
        format!(
            "echo later > boot; unshare -m bash -ec 'mount --bind boot /proc/sys/kernel/random/boot_id; {script}'"
        )
    };
    for (flags, file) in [
        ("--raid 5 --members 3", "member-00.img"),
        (HYBRIDS[0], "disk.img"),
    ] {
        let lab = Lab::alone();
        lab.sh(&format!("mkfs-memsfs dev.img {TINY} --raw {flags}"));
        lab.mount(FAST);
        lab.sh("head -c 1M /dev/urandom > a; cat a > mnt/device; memsfs unmount mnt; cp -a dev.img other");
        lab.mount(FAST);
        lab.sh("dd if=a of=mnt/device bs=1M seek=5 conv=fsync");
        lab.signal(Signal::SIGKILL);
        lab.sh(&format!("memsfs unmount mnt; memsfs mount other mnt {FAST}; head -c 1M /dev/urandom > mnt/device; memsfs unmount mnt
            cp -a dev.img mixed; cp other/{file} mixed"));
        lab.fails(&rebooted("memsfs scrub mixed"), 1, "put the current");
        lab.sh(&rebooted("memsfs scrub dev.img"));
        lab.mount(FAST);
        lab.sh("cmp -n 1M a mnt/device; cmp -n 1M -i 0:5M a mnt/device");
    }
}

#[test]
fn a_cache_that_cleans_while_idle_survives_the_loss_of_its_mems_device() {
    let cache = HYBRIDS.iter().find(|it| it.contains("cache")).unwrap();
    let lab = Lab::mounted(cache, &format!("{FAST} --idle-cleaning"));
    lab.sh("seq 50000 > mnt/a; sync mnt/a");
    lab.until(|status| status.traffic.unwrap().dirty_bytes == 0);
    lab.sh("memsfs inject mnt device --member 0; seq 50000 | cmp - mnt/a; memsfs scrub mnt");
}
