//! How much of the host's disk an image takes, and how free space is counted and given out.

use crate::support::*;

fn taken_mib(lab: &Lab) -> u64 {
    lab.sh("du -sm dev.img | cut -f 1").parse().unwrap()
}

#[track_caller]
fn assert_takes_at_most(lab: &Lab, mib: u64) {
    let taken = taken_mib(lab);
    assert!(taken <= mib, "{taken} MiB");
}

#[test]
fn small_files_and_scattered_writes_take_little_more_than_their_data() {
    let lab = Lab::mounted("", FAST);
    (0..500).for_each(|nth| _ = lab.write_random(&format!("mnt/{nth}"), 32 << 10));
    lab.sh("memsfs unmount mnt");
    assert_takes_at_most(&lab, 40);
    let lab = Lab::mounted("--raw", FAST);
    lab.sh("fio --name=w --filename=mnt/device --rw=randwrite --direct=1 --number_ios=1000; memsfs unmount mnt");
    assert_takes_at_most(&lab, 80);
}

#[test]
fn deleted_data_goes_back_to_the_host_on_every_kind_of_image() {
    needs_root();
    for (mkfs, file) in KINDS {
        let lab = Lab::mounted(mkfs, &format!("{FAST} -o nodiscard"));
        let empty = taken_mib(&lab);
        let delete = match file {
            "mnt/f" => "seq 9999 > mnt/keep; rm mnt/f; sync mnt; fstrim mnt",
            _ => {
                "memsfs mount dev.img mnt -o remount,discard; fallocate -p -l 40M mnt/device; sync mnt/device"
            }
        };
        lab.sh(&format!("dd if=/dev/urandom of={file} bs=1M count=40 conv=fsync,notrunc; test $(du -sm dev.img | cut -f 1) -ge 40; {delete}"));
        assert_takes_at_most(&lab, empty + 4);
        lab.remount();
        lab.sh("memsfs scrub mnt; test -e mnt/device || seq 9999 | cmp - mnt/keep");
    }
}

#[test]
fn space_goes_back_without_being_asked() {
    let lab = Lab::mounted("", FAST);
    lab.sh("for _ in {1..8}; do head -c 20M /dev/zero > mnt/f; rm mnt/f; done; memsfs unmount mnt");
    assert_takes_at_most(&lab, 32);
}

#[test]
fn with_discard_a_hybrid_gives_back_the_space_of_both_tiers_at_a_sync() {
    for kind in ["cache", "write-buffer"] {
        let lab = Lab::mounted(&format!("--hybrid {kind}"), &format!("{FAST} -o discard"));
        let empty = taken_mib(&lab);
        lab.sh(
            "seq 9999 > mnt/keep; head -c 30M /dev/urandom > mnt/f; sync mnt/f; rm mnt/f; sync mnt",
        );
        assert_takes_at_most(&lab, empty + 4);
        lab.sh("crash $(daemon); seq 9999 | cmp - mnt/keep");
    }
}

#[test]
fn damage_outlives_a_discard() {
    let lab = Lab::mounted(
        "--set travel_um=10 --raw",
        &format!("{FAST} --rebuild manual -o discard"),
    );
    lab.sh("head -c $(stat -c %s mnt/device) /dev/urandom > want; dd if=want of=mnt/device bs=1M conv=notrunc
        memsfs inject mnt crash --tips 7 --silent; memsfs inject mnt defect --random 3 --radius 50 --seed 1
        fallocate -p -l $(stat -c %s want) mnt/device; sync mnt/device");
    assert_takes_at_most(&lab, 8);
    lab.remount();
    lab.sh("dd if=want of=mnt/device bs=1M conv=notrunc; memsfs scrub mnt; memsfs rebuild mnt; cmp want mnt/device");
    let tips = lab.status().tips;
    assert!(
        tips.failed.contains(&7) && (tips.failed.len() > 1 || tips.remapped_subsectors > 0),
        "{tips:?}"
    );
}

#[test]
fn logs_that_grow_in_turn_stay_in_few_extents() {
    let lab = Lab::mounted("", FAST);
    let open = |nth| std::fs::File::create(lab.path(&format!("mnt/{nth}"))).unwrap();
    let mut logs = [0, 1, 2, 3].map(open);
    for nth in 0..3200 {
        std::io::Write::write_all(&mut logs[nth % 4], &[1; 16384]).unwrap();
        logs[nth % 4].sync_all().unwrap();
    }
    let map = lab.json("map mnt");
    let extents = Vec::from_iter(
        map["files"]
            .as_array()
            .unwrap()
            .iter()
            .map(|file| file["extents"].as_array().unwrap().len()),
    );
    assert!(
        extents.len() >= 4 && extents.iter().all(|&count| count <= 40),
        "{extents:?}"
    );
}

#[test]
fn fallocate_gets_what_df_offers_and_a_failed_one_shows_what_it_kept() {
    let lab = Lab::small();
    let unaccounted_kib = lab.sh(
        "free() { sync mnt; df --output=avail -k mnt | tail -n 1; }; before=$(free)
        fallocate -l $((before - 64))KiB mnt/f; rm mnt/f; touch mnt/f; stat mnt/f > /dev/null
        refused fallocate -l 1G mnt/f; echo $((before - $(free) - $(du -k mnt/f | cut -f 1)))",
    );
    assert!(
        unaccounted_kib.parse::<i64>().unwrap() < 256,
        "{unaccounted_kib}"
    );
}

#[test]
fn a_hybrid_works_on_a_host_that_cannot_punch_holes() {
    needs_root();
    for hybrid in HYBRIDS {
        Lab::new().sh(&format!(
            "mkdir host; mount -t ramfs ramfs host; mkfs-memsfs host/dev.img {SMALL} {hybrid}
            memsfs mount host/dev.img mnt {FAST}; seq 50000 | tee data mnt/gone > mnt/kept; sync mnt; rm mnt/gone
            memsfs unmount mnt; memsfs mount host/dev.img mnt {FAST}; cmp data mnt/kept; memsfs unmount mnt
            memsfs fsck host/dev.img"
        ));
    }
}

/// What xfstests generic/260 and generic/288 ask for.
#[test]
fn fstrim_checks_its_range_and_reports_no_more_than_df() {
    needs_root();
    for mkfs in [
        "",
        SMALL,
        "--set travel_um=20 --raid 5 --members 3",
        HYBRIDS[0],
    ] {
        let lab = Lab::mounted(mkfs, FAST);
        let number = |script: &str| lab.sh(script).trim().parse::<u64>().unwrap();
        let trimmed = |flags: &str| {
            number(&format!(
                r"fstrim -v {flags} mnt | grep -oP '\d+(?= bytes)'"
            ))
        };
        let size = number("df -B1 --output=size mnt | tail -n 1");
        for beyond in [2 * size, u64::from(u32::MAX) << 28, u64::MAX] {
            for length in ["", "-l 1M"] {
                lab.fails(
                    &format!("fstrim -o {beyond} {length} mnt"),
                    1,
                    "Invalid argument",
                );
            }
            for flags in [
                "",
                "-o 10M",
                &format!("-l {beyond}"),
                &format!("-o 10M -l {beyond}"),
            ] {
                let bytes = trimmed(flags);
                assert!(
                    size / 2 < bytes && bytes <= size,
                    "{mkfs} {flags}: {bytes} of {size}"
                );
            }
        }
        for length in [0, 100] {
            lab.fails(&format!("fstrim -l {length} mnt"), 1, "Invalid argument");
        }
        assert_eq!(trimmed("-o 10000001 -l 8K"), 8192, "{mkfs}");
    }
}

/// Runs `script` while strace watches the `fallocate` calls of the daemon. Returns how many punched a hole.
fn holes_punched(lab: &Lab, strace_flags: &str, script: &str) -> usize {
    needs_root();
    lab.sh(&format!(
        "strace -f -e trace=fallocate {strace_flags} -o calls -p $(daemon) 2> said &
        until grep -qs attached said; do kill -0 $!; sleep 0.01; done
        {script}; wait $!"
    ));
    lab.sh("cat calls").matches("PUNCH_HOLE").count()
}

#[test]
fn deleted_neighbors_go_back_to_the_host_in_few_holes() {
    let small_files = "for n in {1..3000}; do echo $n > mnt/f$n; done";
    let many_extents = "fio --name=w --filename=mnt/f --rw=write:4k --direct=1 --size=24M --io_size=12M --fallocate=none";
    for mkfs in [SMALL, "--set travel_um=20 --raid 5 --members 3", HYBRIDS[0]] {
        for fill in [small_files, many_extents] {
            let lab = Lab::mounted(mkfs, FAST);
            lab.sh("seq 9999 > mnt/keep");
            let empty = taken_mib(&lab);
            lab.sh(fill);
            lab.remount();
            let holes = holes_punched(&lab, "", "rm mnt/f*; sync mnt; memsfs unmount mnt");
            assert!((1..200).contains(&holes), "{mkfs}, {fill}: {holes}");
            assert_takes_at_most(&lab, empty + 4);
            lab.mount(FAST);
            lab.sh("memsfs scrub mnt; seq 9999 | cmp - mnt/keep");
        }
    }
}

#[test]
fn a_long_unmount_shows_its_progress_on_a_terminal() {
    let lab = Lab::mounted(&format!("{SMALL} --raw"), FAST);
    // What stays in between keeps the holes apart.
    lab.sh(
        "dd if=/dev/urandom of=mnt/device bs=1M count=4 conv=notrunc,fsync
        for n in {0..29}; do fallocate -p -o $((n * 128))K -l 64K mnt/device; done",
    );
    holes_punched(
        &lab,
        "-e inject=fallocate:delay_enter=100ms",
        "TERM=xterm script -qec 'stty cols 80 rows 24; memsfs unmount mnt' screen",
    );
    let shown = lab.sh(r"grep -aoP 'unmounting \[.*?\] \K\d+(?=%)' screen | uniq");
    let percents = Vec::from_iter(shown.lines().map(|line| line.parse::<u64>().unwrap()));
    assert!(percents.len() > 1 && percents.is_sorted(), "{percents:?}");
}

#[test]
fn a_long_discard_of_a_raw_device_gives_back_scattered_writes_at_once() {
    let lab = Lab::mounted(&format!("{SMALL} --raw"), FAST);
    let empty = taken_mib(&lab);
    lab.sh("fio --name=w --filename=mnt/device --rw=randwrite --direct=1 --number_ios=1000");
    assert!(taken_mib(&lab) > empty + 4);
    lab.sh("fallocate -p -l $(stat -c %s mnt/device) mnt/device");
    assert_takes_at_most(&lab, empty + 1);
}
