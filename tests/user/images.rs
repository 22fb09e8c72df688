//! Describing devices, making images, and images that cannot be used.

use std::os::unix::fs::MetadataExt;

use crate::support::*;

#[test]
fn a_full_size_image_takes_next_to_no_space() {
    let lab = Lab::new();
    lab.sh("mkfs-memsfs dev.img");
    let file = lab.path("dev.img").metadata().unwrap();
    assert!(file.len() > 3_456_000_000 * 68 / 64 && file.blocks() * 512 < 20_000_000);
    let status = lab.json("status dev.img");
    assert_eq!(
        (&status["health"], &status["pid"]),
        (&"green".into(), &().into())
    );
    assert_eq!(status["tips"]["spares_free"], 68);
}

#[test]
fn a_printed_device_is_a_device_file() {
    let lab = Lab::new();
    lab.sh("memsfs device G3 --set travel_um=20 --set spring_factor=0.5 > small.toml");
    lab.sh("sed 's/$/\\r/' small.toml | iconv -t UTF-16 > saved.toml");
    let device = lab.json("device g3 --set travel_um=20 --set spring_factor=0.5");
    assert_eq!(
        [
            lab.json("device small.toml"),
            lab.json("device --device saved.toml")
        ],
        [device.clone(), device]
    );
    let g2 = lab.json("device");
    let keys = [
        "sectors",
        "cylinders",
        "tracks_per_cylinder",
        "rows_per_track",
        "sectors_per_row",
        "physical_tips",
    ];
    assert_eq!(
        keys.map(|key| g2[key].as_u64().unwrap()),
        [6_750_000, 2500, 5, 27, 20, 6868]
    );
}

#[test]
fn what_makes_no_device_is_refused_by_name_and_leaves_nothing() {
    let lab = Lab::new();
    for (flags, words) in [
        ("--set spring_factor=1", "spring_factor"),
        ("--set bit_nm=NaN", "bit_nm"),
        ("--set active_tips=1281", "active_tips"),
        ("--set travle_um=20", "travel_um"),
        ("--set parity_tips=9", "parity_tips"),
        ("--set travel_um", "KEY=VALUE"),
        ("--device g4", "g1, g2, g3"),
        ("--layout organ", "bipartite"),
        ("--small-file-limit 1G", "0 to 8M"),
        ("--set sector_bytes=768", "sector_bytes"),
    ] {
        lab.fails(&format!("mkfs-memsfs dev.img {flags}"), 2, words);
    }
    assert_eq!(lab.sh("ls -A"), "mnt");
}

#[test]
fn mkfs_overwrites_only_when_forced_and_never_a_mounted_image() {
    let lab = Lab::small();
    lab.sh("echo mine > notes; echo kept > mnt/file");
    lab.fails("mkfs-memsfs notes", 1, "--force");
    lab.fails("memsfs mkfs dev.img --force", 1, "mounted at");
    lab.fails(
        "ln dev.img alias.img; mkfs-memsfs alias.img --force",
        1,
        "in use",
    );
    lab.remount();
    assert_eq!(lab.sh("cat notes mnt/file"), "mine\nkept");
    lab.sh("mkfs-memsfs notes --force && memsfs fsck notes");
}

#[test]
fn an_image_that_cannot_be_used_gets_a_clear_error_and_stays_untouched() {
    let lab = Lab::new();
    lab.sh("mkfs-memsfs good --set travel_um=8; touch empty; head -c 9M good > short; seq 900000 > foreign; mkfifo pipe");
    lab.sh("cp good newer; for at in 8 2097160; do printf '\\2' | dd of=newer bs=1 seek=$at conv=notrunc status=none; done");
    let sums = "sha256sum empty short foreign newer";
    let before = lab.sh(sums);
    for (image, words) in [
        ("missing", "No such file"),
        ("empty", "is empty"),
        ("short", "truncated"),
        ("foreign", "not a memsfs image"),
        ("newer", "newer"),
        ("pipe", "not a regular file"),
    ] {
        for command in [
            "mount @ mnt",
            "status @",
            "map @",
            "locate @ 0",
            "scrub @",
            "rebuild @",
            "inject @ crash --random 1",
        ] {
            lab.fails(&format!("memsfs {}", command.replace('@', image)), 1, words);
        }
        lab.fails(&format!("memsfs fsck {image} --repair"), 8, words);
    }
    assert_eq!(lab.sh(sums), before);
}

#[test]
fn an_image_in_use_is_refused() {
    let lab = Lab::small();
    lab.fails("mkdir other; memsfs mount dev.img other", 1, "mounted at");
    lab.fails(
        "memsfs inject dev.img crash --random 1",
        1,
        "name the mount point",
    );
    lab.fails("memsfs fsck dev.img", 8, "in use");
    lab.fails("memsfs map mnt --svg dev.img", 2, "is an image");
    lab.fails("memsfs fsck mnt", 8, "is a mount point");
    lab.fails(
        "echo a > mnt/a; memsfs map mnt/a",
        1,
        "for a file of the mount",
    );
    lab.fails("mkfs-memsfs no/such.img", 1, "directory does not exist");
    lab.remount();
}

#[test]
fn looking_changes_no_byte_of_the_image() {
    let lab = Lab::mounted(SMALL, "--timing off --rebuild manual");
    let bytes = lab.write_random("mnt/a", 500_000);
    lab.sh("memsfs inject mnt crash --file a --count 3; memsfs inject mnt bit-flips --count 500; memsfs unmount mnt");
    let before = lab.sh("cksum dev.img");
    lab.sh(
        "memsfs status dev.img; memsfs map dev.img; memsfs locate dev.img 7; memsfs fsck dev.img",
    );
    lab.mount("--read-only");
    assert_eq!(lab.read("mnt/a"), bytes);
    lab.fails("touch mnt/b", 1, "Read-only");
    lab.fails("memsfs scrub mnt", 1, "read-only");
    assert_eq!(lab.sh("memsfs unmount mnt; cksum dev.img"), before);
}

#[test]
fn garbage_anywhere_in_an_image_gives_errors_and_never_wrong_bytes() {
    let lab = Lab::mounted("--set travel_um=8", FAST);
    lab.write_random("a", 3_000_000);
    lab.sh("cp a mnt; cp -r $SOURCE/src mnt; memsfs unmount mnt; mv dev.img whole.img");
    let megabytes = lab.path("whole.img").metadata().unwrap().len() >> 20;
    for start in (0..megabytes).step_by(3) {
        lab.sh(&format!("cp whole.img dev.img; head -c 3M < <(yes garbage) | dd of=dev.img bs=1M seek={start} conv=notrunc status=none"));
        lab.sh("for command in status map scrub fsck 'fsck --repair'; do memsfs $command dev.img &> said || grep -qv panicked said; if grep panicked said; then exit 1; fi; done");
        lab.sh(&format!("if memsfs mount dev.img mnt {FAST}; then if cat mnt/a > copy; then cmp a copy; fi; memsfs unmount mnt; fi"));
    }
}

#[test]
fn a_closed_pipe_is_no_failure_and_a_full_disk_is() {
    let lab = Lab::new();
    lab.sh("mkfs-memsfs dev.img; (sleep 0.2; memsfs locate dev.img 5 --json 2> said) | true; test ! -s said");
    lab.fails("memsfs device > /dev/full", 1, "No space");
}
