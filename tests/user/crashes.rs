//! Killed daemons, full disks, and a host that lets the image down.

use std::{io::Write, os::unix::fs::FileExt};

use nix::sys::signal::Signal;

use crate::support::*;

/// Every sector says which file it belongs to, and which write made it.
fn stamped(file: u32, version: u32, sectors: usize) -> Vec<u8> {
    [file.to_le_bytes(), version.to_le_bytes()]
        .concat()
        .repeat(64 * sectors)
}

/// Makes, overwrites and deletes files until the mount dies. Returns the last synced version of each.
fn work(lab: &Lab, mut synced: [u32; 8]) -> [u32; 8] {
    let mut step = |file: usize| -> std::io::Result<()> {
        let version = synced[file] + 1;
        let path = lab.path(&format!("mnt/{file}"));
        std::fs::write(lab.path("mnt/scratch"), stamped(99, version, 300))?;
        let mut handle = std::fs::File::options()
            .create(true)
            .truncate(false)
            .write(true)
            .open(path)?;
        handle.write_all(&stamped(file as u32, version, 3 + 250 * file))?;
        handle.sync_all()?;
        synced[file] = version;
        std::fs::remove_file(lab.path("mnt/scratch"))
    };
    assert!((0..8).cycle().try_for_each(&mut step).is_err());
    synced
}

/// Kills the daemon under load again and again, and does `damage` to the image after each time.
fn kill_under_load(mkfs: &str, rounds: usize, damage: impl Fn(usize) -> String) {
    let lab = Lab::mounted(mkfs, FAST);
    let mut synced = [0; 8];
    for round in 0..rounds {
        let before = lab.status().io.written_bytes;
        synced = std::thread::scope(|scope| {
            let worker = scope.spawn(|| work(&lab, synced));
            lab.until(|status| status.io.written_bytes > before + 25_000_000);
            lab.signal(Signal::SIGKILL);
            worker.join().unwrap()
        });
        lab.sh(&format!(
            "memsfs unmount mnt; {}; memsfs fsck dev.img",
            damage(round)
        ));
        lab.mount(FAST);
        for (file, version) in (0..).zip(synced) {
            let bytes = lab.read(&format!("mnt/{file}"));
            assert_eq!(bytes.len(), 512 * (3 + 250 * file as usize));
            assert!(
                bytes
                    .chunks(512)
                    .all(|sector| (version..=version + 1).any(|v| sector == stamped(file, v, 1)))
            );
        }
        let scratch = std::fs::read(lab.path("mnt/scratch")).unwrap_or_default();
        assert!(scratch.chunks(8).all(|stamp| stamp[0] == 99));
        lab.sh("memsfs rebuild mnt; memsfs scrub mnt");
    }
}

#[test]
fn a_kill_under_load_keeps_what_was_synced_and_leaves_no_stripe_half_written() {
    kill_under_load(SMALL, 15, |round| {
        format!(
            "memsfs fsck dev.img; memsfs inject dev.img crash --file {} --count 4",
            round % 8
        )
    });
}

#[test]
fn a_kill_leaves_no_write_hole_in_an_enclosure_that_is_whole_or_degraded() {
    let lose = |member| format!("memsfs inject dev.img device --member {member}");
    kill_under_load(
        "--set travel_um=10 --raid 5 --members 4 --spare-members 4",
        8,
        |round| {
            if round < 5 {
                lose(round)
            } else {
                "true".into()
            }
        },
    );
}

#[test]
fn a_kill_with_a_dirty_hybrid_keeps_what_was_synced() {
    for kind in ["cache", "write-buffer"] {
        kill_under_load(&format!("--hybrid {kind} --mems-size 4M"), 5, |_| {
            "true".into()
        });
    }
}

#[test]
fn what_was_not_synced_is_committed_within_seconds() {
    let lab = Lab::small();
    let mut file = std::fs::File::create(lab.path("mnt/a")).unwrap();
    let before = lab.status().io.writes;
    file.write_all(b"still open").unwrap();
    lab.until(|status| status.io.writes > before);
    lab.signal(Signal::SIGKILL);
    drop(file);
    lab.remount();
    assert_eq!(lab.read("mnt/a"), b"still open");
}

#[test]
fn a_full_filesystem_says_so_at_the_write_and_gives_all_its_space_back() {
    let lab = Lab::small();
    let free = "stat -f -c %a mnt";
    let empty = lab.sh(free);
    lab.fails(
        "head -c 200M /dev/urandom | tee copy > mnt/a",
        1,
        "No space left",
    );
    lab.fails("mkdir mnt/b; echo b > mnt/c", 1, "No space left");
    lab.remount();
    let size = lab.path("mnt/a").metadata().unwrap().len();
    assert!(size as f64 > 0.97 * 128e6);
    assert_eq!(lab.sh(&format!("cmp -n {size} copy mnt/a; rm -r mnt/*; head -c {size} copy > mnt/again; rm mnt/again; sync mnt; {free}")), empty);
}

#[test]
fn a_full_host_disk_gives_errors_and_a_log_line_and_keeps_what_was_committed() {
    needs_root();
    let lab = Lab::new();
    lab.sh("mkdir host; mount -t tmpfs -o size=40m tmpfs host; mkfs-memsfs host/dev.img; ln -s host/dev.img dev.img");
    // Otherwise deleting the file would make room on the host.
    lab.mount("--timing off --log-file log -o nodiscard");
    let bytes = lab.write_random("mnt/kept", 3_000_000);
    lab.fails(
        "sync mnt/kept; head -c 100M /dev/zero > mnt/big",
        1,
        "No space left",
    );
    assert!(lab.sh("cat log").contains("No space left") && lab.read("mnt/kept") == bytes);
    // The refused write may have left enough for the spares.
    lab.sh("rm mnt/big; sync mnt; refused cat /dev/zero > host/filler");
    lab.fails(
        "memsfs inject mnt crash --file kept --count 4; memsfs rebuild mnt",
        1,
        "No space left",
    );
    lab.sh("rm host/filler");
    lab.remount();
    assert!(lab.read("mnt/kept") == bytes);
    lab.fails(
        "head -c 100M /dev/zero > host/filler || mkfs-memsfs host/second.img",
        1,
        "No space left",
    );
}

#[test]
fn an_image_that_is_truncated_under_its_daemon_fails_without_hanging() {
    let lab = Lab::mounted(SMALL, "--log-file log");
    lab.write_random("mnt/a", 3_000_000);
    lab.sh("sync mnt/a; truncate -s 0 dev.img");
    lab.fails(
        "dd if=mnt/a of=/dev/null iflag=direct",
        1,
        "Input/output error",
    );
    let file = std::fs::File::options()
        .write(true)
        .open(lab.path("mnt/a"))
        .unwrap();
    assert!(file.write_all_at(b"x", 0).is_err());
    drop(file);
    let status = lab.status();
    assert!(
        status.health == memsfs::Health::Red && status.warnings[0].contains("truncated"),
        "{status:?}"
    );
    lab.fails("memsfs unmount mnt", 1, "truncated");
    assert!(
        lab.sh("cat log; ls mnt; test ! -s dev.img")
            .contains("truncated")
    );
}

#[test]
fn fsck_follows_the_usual_exit_statuses_and_a_repair_keeps_the_rest() {
    let lab = Lab::small();
    lab.sh("cp -r $SOURCE/src mnt; for n in $(seq 500); do echo $n > mnt/$n; done; memsfs unmount mnt; memsfs fsck dev.img");
    lab.fails("memsfs fsck", 16, "Usage");
    // Its first subsectors, because the rest is zeros, which the sector's checksum can confirm without them.
    lab.sh(r#"superblock=$(head -c 64K dev.img | grep -aoP '"slots":\[\[\K\d+')
        tips=$(memsfs locate dev.img $((8 * superblock)) | awk '$2 == "data" && $1 < 5 { print $3 }' | paste -sd,)
        memsfs inject dev.img crash --tips $tips"#);
    lab.fails("memsfs fsck dev.img", 4, "problem");
    let repair = lab.sh("memsfs fsck dev.img --repair --json || true");
    assert!(
        serde_json::from_str::<memsfs::CheckReport>(&repair)
            .unwrap()
            .problems
            .iter()
            .any(|problem| problem.repaired)
    );
    lab.mount(FAST);
    lab.sh("diff <(cd $SOURCE; find src | sort) <(cd mnt; find src | sort)");
    assert_eq!(lab.sh("ls mnt | grep -c '^[0-9]'"), "500");

    let lab = Lab::small();
    lab.sh(
        "memsfs unmount mnt; printf garbage | dd of=dev.img bs=1 seek=40 conv=notrunc status=none",
    );
    lab.fails("memsfs fsck dev.img", 4, "damaged copies");
    lab.fails("memsfs fsck dev.img --repair", 1, "repaired");
    lab.sh("memsfs fsck dev.img");
}

#[test]
fn a_daemon_that_is_killed_while_it_measures_its_own_mount_dies() {
    let lab = Lab::new();
    lab.sh(&format!(
        r#"mkfs-memsfs dev.img {SMALL}
        for pause in $(seq 0 2 30); do
            memsfs mount dev.img mnt --foreground --no-host-sync & daemon=$!
            until grep -q "$PWD/mnt" /proc/self/mountinfo; do :; done
            sleep ${{pause}}e-3; kill -9 $daemon
            if ! timeout 20 tail -s 0.01 --pid $daemon -f /dev/null; then umount -f mnt; exit 1; fi
            memsfs unmount mnt
        done"#
    ));
}
