//! A host without room gives `ENOSPC`, loses nothing that was synced, and works again when it has room.

use crate::support::*;

const IMAGES: [(&str, &str); 5] = [
    ("", "mnt/f"),
    ("--raw", "mnt/device"),
    ("--raid 5 --members 3", "mnt/f"),
    ("--hybrid cache --mems-size 4M", "mnt/f"),
    ("--hybrid write-buffer --mems-size 4M --raw", "mnt/device"),
];

/// A filesystem on `host` that copies on write, and an image on it whose blocks a copy shares. The
/// image holds `old` in `file`.
fn shared_image(host: &str, mkfs: &str, file: &str) -> Lab {
    needs_root();
    let lab = Lab::new();
    lab.sh(&format!(
        "truncate -s 320M disk; mkfs.{host} -q disk; mkdir host; mount -o loop disk host
        mkfs-memsfs host/dev.img --set travel_um=8 {mkfs}; ln -s host/dev.img dev.img
        head -c 8M /dev/urandom > old; head -c 8M /dev/urandom > new
        memsfs mount dev.img mnt --timing off; cp old {file}; memsfs unmount mnt
        cp -r --reflink=always host/dev.img host/copy; memsfs mount dev.img mnt --timing off"
    ));
    lab
}

/// Leaves about a megabyte.
const FILL: &str = "head -c 1M /dev/urandom > host/room; sync -f host
    for n in 1 2 3; do fallocate -l $((n * 20))M host/filler-$n || true; done
    for n in 4 5; do refused dd if=/dev/zero of=host/filler-$n bs=1M conv=fsync; done; rm host/room; sync -f host";

/// Each sector is all old or all new.
fn insist_old_or_new(lab: &Lab, file: &str) {
    lab.sh(&format!("dd if={file} of=now bs=1M count=8 iflag=direct"));
    let [now, old, new] = ["now", "old", "new"].map(|name| lab.read(name));
    let sectors = now.chunks(512).zip(old.chunks(512).zip(new.chunks(512)));
    assert_eq!(
        sectors
            .filter(|(now, (old, new))| now == old || now == new)
            .count(),
        16384
    );
}

fn overwrite_on_a_full(host: &str) {
    for (mkfs, file) in IMAGES {
        let lab = shared_image(host, mkfs, file);
        let overwrite = format!("dd if=new of={file} bs=64K conv=notrunc,fsync");
        lab.sh(FILL);
        for _ in 0..2 {
            lab.fails(&overwrite, 1, "No space left");
            insist_old_or_new(&lab, file);
        }
        assert!(lab.status().warnings.concat().contains("No space left"));
        lab.sh(&format!("rm host/filler-*; sync -f host; {overwrite}"));
        assert_eq!(lab.status().health, memsfs::Health::Green, "{mkfs}");
        lab.sh(&format!(
            "crash $(daemon); cmp -n 8M new {file}; memsfs scrub mnt | grep '^0 sectors corrected'"
        ));
        lab.remount();
    }
}

#[test]
fn a_full_btrfs_is_an_error_that_passes() {
    overwrite_on_a_full("btrfs");
}

#[test]
fn a_full_xfs_under_a_reflinked_image_is_an_error_that_passes() {
    overwrite_on_a_full("xfs");
}

#[test]
fn a_kill_on_a_full_host_leaves_every_sector_whole_and_the_parity_right() {
    for (mkfs, file) in IMAGES {
        let lab = shared_image("xfs", mkfs, file);
        lab.sh(&format!(
            "{FILL}; refused dd if=new of={file} bs=64K conv=notrunc,fsync
            pid=$(daemon); kill -9 $pid; ended $pid; memsfs fsck dev.img; rm host/filler-*; sync -f host; crash $pid"
        ));
        if mkfs.contains("--raid") {
            lab.sh("memsfs inject mnt device --member 1");
        }
        insist_old_or_new(&lab, file);
    }
}

#[test]
fn a_sparse_copy_on_a_full_tmpfs_can_be_read() {
    needs_root();
    for (mkfs, file) in IMAGES {
        let lab = Lab::mounted(&format!("--set travel_um=8 {mkfs}"), FAST);
        lab.write_random("data", 1 << 20);
        lab.sh(&format!(
            "cp data {file}; memsfs unmount mnt; memsfs inject dev.img crash --member 0 --tips 7,107
            mkdir host; mount -t tmpfs -o size=40m tmpfs host; cp -r --sparse=always dev.img host; refused cp /dev/zero host/filler
            memsfs status host/dev.img; memsfs fsck host/dev.img
            memsfs mount host/dev.img mnt --read-only; cmp -n 1M data {file}; memsfs unmount mnt"
        ));
        lab.fails(
            &format!(
                "memsfs mount host/dev.img mnt {FAST}; dd if=data of={file} bs=1M seek=5 conv=fsync"
            ),
            1,
            "No space left",
        );
        lab.sh(&format!(
            "rm host/filler; memsfs unmount mnt || true; memsfs mount host/dev.img mnt {FAST}; cmp -n 1M data {file}"
        ));
    }
}

#[test]
fn a_daemon_that_is_stopped_on_a_full_host_names_the_files_that_it_could_not_keep() {
    needs_root();
    Lab::new().fails(
        &format!(
            "mkdir host; mount -t tmpfs -o size=20m tmpfs host; mkfs-memsfs host/dev.img {SMALL}
            memsfs mount host/dev.img mnt -f {FAST} & until memsfs status mnt; do sleep 0.01; done
            refused cp /dev/zero host/filler; head -c 1M /dev/urandom > mnt/big; kill $!; wait $!"
        ),
        3,
        "are lost, with data of /big",
    );
}

#[test]
fn an_unmount_on_a_full_host_exits_with_data_lost() {
    needs_root();
    Lab::new().fails(
        &format!(
            "mkdir host; mount -t tmpfs -o size=20m tmpfs host; mkfs-memsfs host/dev.img {SMALL}
            memsfs mount host/dev.img mnt {FAST}; refused cp /dev/zero host/filler
            head -c 1M /dev/urandom > mnt/big; memsfs unmount mnt"
        ),
        3,
        "are lost, with data of /big",
    );
}

#[test]
fn a_fault_of_the_image_is_an_error_also_after_a_stray_sigbus() {
    let lab = Lab::small();
    lab.sh(
        r"head -c 1M /dev/urandom > mnt/f; sync mnt/f; pid=$(daemon); kill -BUS $pid
        until grep -q '^ShdPnd:\s0*$' /proc/$pid/status; do sleep 0.01; done
        memsfs status mnt; truncate -s 1M dev.img",
    );
    lab.fails(
        "dd if=mnt/f of=/dev/null bs=4K iflag=direct",
        1,
        "Input/output error",
    );
}
