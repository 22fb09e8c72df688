//! Power cuts, the write cache, failing requests, stalls, wear, and faults that wait.

use std::time::Instant;

use memsfs::FaultState;

use crate::support::*;

const RAW: &str = "--set travel_um=20 --raw";

/// `put N` writes one sector of ones, and `get N` reads it.
const SECTORS: &str = r"head -c 512 /dev/zero | tr '\0' '\1' > ones
    put() { dd if=ones of=mnt/device bs=512 seek=$1 oflag=direct conv=notrunc status=none; }
    get() { dd if=mnt/device bs=512 skip=$1 count=1 iflag=direct status=none; }";

fn states(lab: &Lab) -> Vec<FaultState> {
    lab.status()
        .faults
        .iter()
        .map(|fault| fault.state)
        .collect()
}

#[test]
fn a_power_cut_keeps_what_was_synced_and_fails_every_request_until_the_next_mount() {
    for (kind, file) in KINDS {
        let lab = Lab::mounted(kind, &format!("{FAST} --write-cache 1M"));
        // If the timer begins a commit before the second cut, the first one ends it.
        lab.sh(&format!(
            "seq 50000 > expected; dd if=expected of={file} conv=fsync,notrunc; memsfs inject mnt power-cut --after-writes 1
            touch mnt/late 2> /dev/null || true; memsfs inject mnt power-cut || true"
        ));
        for request in [
            format!("head -c 1 {file}"),
            format!("echo a >> {file}"),
            "memsfs scrub mnt".into(),
        ] {
            assert!(!lab.run(&request).status.success(), "{kind}: {request}");
        }
        lab.fails("memsfs inject mnt clear", 1, "the power has been cut");
        lab.remount();
        lab.sh(&format!(
            "cmp -n $(stat -c %s expected) expected {file}; test ! -e mnt/late"
        ));
    }
}

/// The first 64 sectors after each is written, in order, and the power is cut.
fn sectors_after_a_cut(mkfs: &str, mount: &str, seed: u64) -> Vec<u8> {
    let lab = Lab::mounted(mkfs, &format!("{FAST} {mount}"));
    lab.sh(&format!(r"head -c 32K /dev/zero | tr '\0' '\1' | dd of=mnt/device bs=512 oflag=direct; memsfs inject mnt power-cut --seed {seed}"));
    lab.remount();
    let data = lab.run("head -c 32K mnt/device").stdout;
    assert!(
        data.chunks(512)
            .all(|sector| sector.iter().all(|&byte| byte == sector[0]))
    );
    data.chunks(512).map(|sector| sector[0]).collect()
}

#[test]
fn the_cache_loses_writes_in_no_order_and_by_the_seed_on_every_kind_of_device() {
    let kept = sectors_after_a_cut(RAW, "--write-cache 1M", 1);
    assert!(
        kept.windows(2).any(|pair| pair == [0, 1]) && kept.windows(2).any(|pair| pair == [1, 0]),
        "{kept:?}"
    );
    assert_ne!(sectors_after_a_cut(RAW, "--write-cache 1M", 2), kept);
    for array in [
        "--raid 5 --members 3",
        "--hybrid cache --mems-size 16M",
        "--hybrid write-buffer --mems-size 16M",
    ] {
        let mkfs = format!("{RAW} {array}");
        assert_eq!(
            sectors_after_a_cut(&mkfs, "-o write-cache=1M", 1),
            kept,
            "{array}"
        );
        assert_eq!(sectors_after_a_cut(&mkfs, "", 1), [1; 64], "{array}");
    }
    let of_small_cache = sectors_after_a_cut(RAW, "--write-cache 8K", 1);
    assert!(
        of_small_cache[..48] == [1; 48] && of_small_cache[48..].contains(&0),
        "{of_small_cache:?}"
    );
}

#[test]
fn a_torn_sector_is_an_error_until_it_is_written_again() {
    for (mount, inject) in [("--torn", ""), ("", "--torn")] {
        let lab = Lab::mounted(RAW, &format!("{FAST} --write-cache 1M {mount}"));
        lab.sh(&format!(
            "{SECTORS}; put 1; sync mnt/device; put 2; memsfs inject mnt power-cut {inject}"
        ));
        lab.remount();
        lab.sh(&format!(
            "{SECTORS}; get 1 | cmp - ones; refused get 2; put 2; get 2 | cmp - ones"
        ));
    }
}

#[test]
fn a_torn_write_on_an_enclosure_costs_only_its_own_sectors() {
    let cut = "put 2; memsfs inject mnt power-cut --torn; memsfs unmount mnt";
    let lose_nvram = "rm dev.img/controller.nvram; memsfs fsck --repair dev.img || test $? = 1";
    // Member 0 holds sector 2.
    for (raid, steps) in [
        (
            "6 --members 5",
            format!("memsfs inject mnt device --member 2; {cut}"),
        ),
        (
            "5 --members 3",
            format!("memsfs inject mnt device --member 1; {cut}"),
        ),
        (
            "5 --members 3",
            format!("memsfs inject mnt device --member 0; {cut}"),
        ),
        ("5 --members 3", format!("{cut}; rm dev.img/member-01.img")),
        ("5 --members 3", format!("{cut}; {lose_nvram}")),
    ] {
        let mkfs = format!("--set travel_um=8 --raw --raid {raid}");
        let lab = Lab::mounted(&mkfs, &format!("{FAST} --write-cache 1M"));
        lab.write_random("data", 1 << 20);
        lab.sh(&format!(
            "{SECTORS}; dd if=data of=mnt/device bs=1M oflag=direct conv=notrunc,fsync; {steps}"
        ));
        lab.mount(FAST);
        assert_eq!(lab.json("scrub mnt")["lost_sectors"], 1, "{steps}");
        lab.sh(&format!(
            "{SECTORS}; refused get 2; put 2; dd if=ones of=data bs=512 seek=2 conv=notrunc
            memsfs unmount mnt; memsfs mount dev.img mnt {FAST}; cmp -n 1M data mnt/device"
        ));
    }
}

#[test]
fn a_power_cut_keeps_a_discard_to_the_byte() {
    for seed in 0..4 {
        let lab = Lab::mounted(RAW, &format!("{FAST} --write-cache 1M"));
        lab.sh(&format!(
            "head -c 64K /dev/urandom | dd of=mnt/device conv=notrunc,fsync
            dd if=/dev/urandom of=mnt/device bs=4K count=16 oflag=direct conv=notrunc
            fallocate --punch-hole --offset 5000 --length 50000 mnt/device
            memsfs inject mnt power-cut --seed {seed}"
        ));
        lab.remount();
        lab.sh("cmp -i 5000 -n 50000 mnt/device /dev/zero");
    }
}

#[test]
fn a_fault_strikes_at_exactly_its_request() {
    let lab = Lab::mounted(RAW, FAST);
    lab.sh(&format!("{SECTORS}; memsfs inject mnt io-errors --on write --count 2 --after-writes 1
        memsfs inject mnt power-cut --after-flushes 2 --wait > struck & waiter=$!
        until memsfs status mnt | grep -q 'power-cut after 2 more flushes'; do sleep 0.01; done
        put 0; refused put 1; refused put 2; put 3; get 1 | refused cmp -s - ones
        sync mnt/device; test ! -s struck; sync mnt/device; refused put 4; wait $waiter; grep 'cut the power' struck"));
    assert_eq!(states(&lab), [FaultState::Struck; 2]);
}

#[test]
fn a_failed_fsync_loses_nothing_and_the_next_one_stores_it() {
    for (kind, file) in KINDS {
        for on in ["flush", "write"]
            .into_iter()
            .filter(|&on| on == "flush" || file == "mnt/f")
        {
            let lab = Lab::mounted(kind, &format!("{FAST} --write-cache 1M"));
            lab.sh(&format!("seq 50000 > expected; dd if=expected of={file} conv=notrunc
                memsfs inject mnt io-errors --on {on} --rate 1; refused sync {file}; refused sync {file}
                memsfs inject mnt clear; sync {file}; memsfs inject mnt power-cut"));
            lab.remount();
            lab.sh(&format!("cmp -n $(stat -c %s expected) expected {file}"));
        }
    }
}

#[test]
fn failing_reads_reach_a_program_past_the_page_cache_and_pass() {
    let lab = Lab::small();
    lab.sh("seq 50000 | tee expected > mnt/f; sync mnt/f; memsfs inject mnt io-errors --on read --rate 1");
    lab.fails("cat mnt/f", 1, "Input/output error");
    lab.sh("memsfs map mnt f; memsfs inject mnt io-errors --on read --rate 0; cmp expected mnt/f");
    assert_eq!(lab.status().health, memsfs::Health::Green);
}

#[test]
fn a_stall_holds_requests_but_not_commands() {
    for timing in ["off", "real"] {
        let lab = Lab::mounted(RAW, &format!("--timing {timing}"));
        let start = Instant::now();
        lab.sh(&format!(
            "{SECTORS}; memsfs inject mnt stall --for 500ms; put 0"
        ));
        assert!(start.elapsed().as_millis() >= 500);
        lab.sh(&format!(
            "{SECTORS}; memsfs inject mnt stall --for 1h; get 0 > got & reader=$!
            sleep 0.2; memsfs status mnt | grep '^active .*answers nothing'; test ! -s got
            memsfs inject mnt clear; wait $reader; cmp got ones"
        ));
    }
}

#[test]
fn wear_uses_up_the_spares_and_stops_when_it_is_cleared() {
    let lab = Lab::mounted("--set travel_um=10 --set spare_tips=8", FAST);
    let data = lab.write_random("mnt/f", 300_000);
    lab.sh("sync mnt/f; memsfs inject mnt wear --tip-mttf 6min --seed 1");
    lab.until(|status| status.tips.spares_free == 0);
    assert_eq!(states(&lab), [FaultState::Struck, FaultState::Active]);
    lab.sh("memsfs inject mnt clear");
    let failed = lab.status().tips.failed;
    assert_eq!(lab.read("mnt/f"), data);
    lab.sh("sleep 0.3");
    assert_eq!(lab.status().tips.failed, failed);
}

#[test]
fn a_delayed_fault_commits_nothing_and_says_if_it_could_not_strike() {
    let lab = Lab::small();
    lab.sh("memsfs inject mnt crash --file later --count 2 --after-writes 1; memsfs inject mnt crash --random 1 --after 1h");
    assert_eq!(states(&lab), [FaultState::Pending; 2]);
    lab.sh("echo a > mnt/later");
    lab.until(|status| status.tips.failed.len() == 2);
    lab.fails(
        "memsfs inject mnt crash --file never --count 1 --after 10ms --wait",
        2,
        "there is no file",
    );
    assert_eq!(
        states(&lab),
        [FaultState::Struck, FaultState::Failed, FaultState::Pending]
    );
    lab.fails("memsfs inject mnt stall --for 1s --after 1h --wait & until memsfs status mnt | grep -q 'stall in'; do sleep 0.01; done
        memsfs inject mnt clear; wait $!", 1, "before the fault struck");
    assert!(!states(&lab).contains(&FaultState::Pending));
    assert_eq!(lab.status().tips.failed.len(), 2);
}

#[test]
fn a_fault_that_makes_no_sense_is_refused_before_it_is_scheduled() {
    let lab = Lab::small();
    for (fault, words) in [
        ("crash --tips 99999 --after 1s", "out of range"),
        ("defect --random 0 --after-writes 1", "out of range"),
        (
            "off-track --sector 99999999 --after-flushes 1",
            "there is no sector",
        ),
        ("device --member 0 --after 1s", "no members"),
        ("io-errors --on read --rate 2", "out of range"),
        ("io-errors --on read --count 0", "at least 1"),
        ("stall --for 0s", "longer than zero"),
        ("wear --tip-mttf 0s", "longer than zero"),
        ("power-cut --torn", "--write-cache"),
        ("power-cut --after 1000000000y", "at most a year"),
        ("power-cut --after 1s --after-writes 1", "only one of"),
    ] {
        lab.fails(&format!("memsfs inject mnt {fault}"), 2, words);
    }
    assert_eq!(states(&lab), []);
    lab.sh("memsfs unmount mnt");
    lab.fails(
        "memsfs inject dev.img crash --random 1 --after 1s",
        2,
        "mount the image",
    );
    lab.fails("memsfs mount dev.img mnt --torn", 2, "--write-cache");
    lab.fails("memsfs mount dev.img mnt --write-cache 5G", 2, "at most 4G");
}

#[test]
fn an_unmount_that_the_power_cut_interrupts_says_so() {
    let lab = Lab::small();
    lab.sh("sync mnt; mkdir mnt/a; memsfs inject mnt power-cut --after-writes 1");
    lab.fails(
        "memsfs unmount mnt",
        3,
        "the power was cut during the unmount",
    );
}
