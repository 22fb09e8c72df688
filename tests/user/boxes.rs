//! Enclosures and hybrids.

use memsfs::{Due, Health, MemberState};
use nix::sys::signal::Signal;

use crate::{conformance::FSX, support::*};

const TINY: &str = "--set travel_um=10";
const HYBRIDS: [&str; 2] = [
    "--hybrid cache --mems-size 8M",
    "--hybrid write-buffer --mems-size 8M",
];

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
            ("ffffaaaa", Some(Due::Mandatory))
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
