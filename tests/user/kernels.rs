//! What older kernels leave to the daemon. `scripts/check-kernels` runs these where that matters.

#![allow(unsafe_code, reason = "shared mappings have no safe interface")]

use std::{
    fs::File,
    os::unix::fs::{FileExt, OpenOptionsExt},
    sync::atomic::{AtomicBool, Ordering},
};

use memmap2::MmapMut;

use crate::support::*;

/// The two kinds of mount, each with a file whose first block is cached and holds the byte `A`.
fn cached_files() -> impl Iterator<Item = (Lab, &'static str)> {
    KINDS.into_iter().take(2).map(|(mkfs, file)| {
        let lab = Lab::mounted(mkfs, FAST);
        open(&lab, file, 0).write_all_at(&[b'A'; 4096], 0).unwrap();
        assert_eq!(first_byte(&open(&lab, file, 0)), b'A');
        (lab, file)
    })
}

fn open(lab: &Lab, file: &str, flags: i32) -> File {
    let mut options = File::options();
    options.read(true).write(true).create(true);
    options.custom_flags(flags).open(lab.path(file)).unwrap()
}

fn first_byte(file: &File) -> u8 {
    let mut block = [0; 4096];
    file.read_exact_at(&mut block, 0).unwrap();
    block[0]
}

fn map(file: &File) -> MmapMut {
    // SAFETY: nothing changes the file's size.
    unsafe { memmap2::MmapOptions::new().len(4096).map_mut(file) }.unwrap()
}

#[test]
fn a_store_to_a_mapping_does_not_undo_a_direct_write() {
    for (lab, file) in cached_files() {
        let cached = open(&lab, file, 0);
        let direct = open(&lab, file, libc::O_DIRECT);
        direct.write_all_at(&[b'B'; 4096], 0).unwrap();
        assert_eq!(first_byte(&cached), b'B');
        map(&cached)[4095] = b'C';
        drop((cached, direct));
        lab.remount();
        assert_eq!(lab.sh(&format!("head -c 4096 {file} | tr -s B")), "BC");
    }
}

#[test]
fn a_direct_descriptor_can_be_mapped_and_reads_what_a_mapping_stores() {
    for (lab, file) in cached_files() {
        let direct = open(&lab, file, libc::O_DIRECT);
        let mut pages = map(&direct);
        pages[0] = b'B';
        assert_eq!(first_byte(&direct), b'B');
    }
}

#[test]
fn a_read_beside_a_direct_write_leaves_no_old_bytes_in_the_cache() {
    for (lab, file) in cached_files() {
        let cached = open(&lab, file, 0);
        let direct = open(&lab, file, libc::O_DIRECT);
        let is_done = AtomicBool::new(false);
        let stale = std::thread::scope(|scope| {
            scope.spawn(|| {
                while !is_done.load(Ordering::Relaxed) {
                    first_byte(&cached);
                }
            });
            let is_stale = |&round: &u32| {
                let written = direct.write_all_at(&[round as u8; 4096], 0);
                written.is_err() || first_byte(&cached) != round as u8
            };
            let stale = (0..500).filter(is_stale).count();
            is_done.store(true, Ordering::Relaxed);
            stale
        });
        assert_eq!(stale, 0, "{file}");
    }
}

#[test]
fn the_bytes_of_a_refused_write_do_not_stay_in_the_cache() {
    let lab = Lab::mounted("--set travel_um=8", FAST);
    lab.sh("truncate -s 1M mnt/f; refused cp /dev/zero mnt/filler; cat mnt/f > /dev/null");
    let file = open(&lab, "mnt/f", 0);
    for bytes in [100, 4096, 1 << 20] {
        let written = file.write_at(&vec![b'X'; bytes], 0).unwrap_or(0);
        assert!(written < bytes);
        // If the daemon is slow to drop the pages, it does so just after its reply.
        let is_clean = |_| {
            std::thread::sleep(std::time::Duration::from_millis(10));
            let mut cached = vec![0; bytes - written];
            file.read_exact_at(&mut cached, written as u64).unwrap();
            !cached.contains(&b'X')
        };
        assert!((0..200).any(is_clean), "{bytes}");
    }
}

/// Every other page is dirty, so that each is a request of its own.
#[test]
fn pages_that_the_kernel_is_still_writing_outlive_the_end_of_the_mount() {
    const PAGES: usize = 3000;
    needs_root();
    for (flags, is_mapped, end) in [
        ("", true, "kill $pid; ended $pid"),
        ("", false, "umount -c mnt"),
        ("--no-fuseblk", false, "memsfs unmount mnt"),
    ] {
        let lab = Lab::mounted(SMALL, &format!("{FAST} {flags}"));
        let pid = lab.status().pid.unwrap();
        let file = open(&lab, "mnt/f", 0);
        file.set_len(PAGES as u64 * 8192).unwrap();
        // SAFETY: nothing changes the file's size.
        let mut pages = unsafe { MmapMut::map_mut(&file) }.unwrap();
        drop(file);
        pages.chunks_mut(8192).for_each(|pair| pair[0] = 1);
        let _mapping = is_mapped.then_some(pages);
        lab.sh(&format!("pid={pid}; {end}"));
        lab.mount(FAST);
        let kept = lab.sh(r"tr -d '\0' < mnt/f | wc -c");
        assert_eq!(kept, PAGES.to_string(), "{end}");
    }
}

#[test]
fn only_the_owner_sets_flags_and_only_root_the_immutable_and_append_flags() {
    let lab = Lab::shared();
    lab.sh(
        "cd mnt; touch plain locked own own-locked; chown nobody own*; chattr +i locked own-locked",
    );
    for change in ["-i locked", "+d plain", "+i own", "+a own", "-i own-locked"] {
        let chattr = format!("cd mnt; {AS_NOBODY} chattr {change}");
        lab.fails(&chattr, 1, "not permitted");
    }
    let xfs_io = format!("{AS_NOBODY} xfs_io -r -c 'chattr -i' mnt/locked || true");
    lab.fails(&xfs_io, 0, "not permitted");
    let flags = lab.sh(&format!(
        "cd mnt; {AS_NOBODY} chattr +d own; lsattr plain locked own | tr -d -"
    ));
    assert_eq!(flags, " plain\ni locked\nd own");
}

#[test]
fn a_user_cannot_make_a_setgid_program_for_another_group() {
    let lab = Lab::shared();
    let modes = lab.sh(&format!(
        r#"cd mnt; mkdir other own; chgrp daemon other; chgrp nogroup own; chmod 2777 other own; umask 0
        {AS_NOBODY} perl -MFcntl -e 'sysopen F, "$_/f", O_CREAT, 02755 or die for @ARGV' other own
        stat -c %a other/f own/f"#
    ));
    assert_eq!(modes, "755\n2755");
}

#[test]
fn a_mount_and_a_failure_test_say_so_if_the_kernel_keeps_sync_to_itself() {
    needs_root();
    let lab = Lab::new();
    let said = lab.sh(&format!(
        "mkfs-memsfs dev.img {SMALL} > /dev/null; memsfs mount dev.img mnt {FAST} 2>&1"
    ));
    let is_kept = !lab.status().sync_commits;
    assert_eq!(said.contains("does not pass `sync`"), is_kept, "{said}");
    let said = lab.sh(&format!(
        "memsfs test {SMALL} --scratch . --point end --run 'touch f; echo done' \
            --check '! grep done $MEMSFS_OUTPUT || test -e f' || test $? = 3"
    ));
    assert_eq!(said.contains("only Linux 6.18"), is_kept, "{said}");
    assert!(!said.contains("as root"), "{said}");
}

/// Maps the user and the group 1000 of `mnt` to 2000 in `mapped`, as for a container.
const MOUNT_MAPPED: &str = r#"
    mkdir mapped; unshare -U sh -c 'touch ready; exec sleep 99' > /dev/null 2>&1 &
    until test -e ready; do sleep 0.01; done
    echo 1000 2000 1 > /proc/$!/uid_map; echo 1000 2000 1 > /proc/$!/gid_map
    perl -e 'open U, "<", $ARGV[0] or die; ($from, $to, $none) = ("mnt", "mapped", "");
        $tree = syscall 428, -100, $from, 1; $how = pack "Q4", 1 << 20, 0, 0, fileno U;
        syscall(442, $tree, $none, 0x1000, $how, 32) == 0 or die "mount_setattr: $!\n";
        syscall(429, $tree, $none, -100, $to, 4) == 0 or die "move_mount: $!\n"' /proc/$!/ns/user"#;

#[test]
fn an_id_mapped_mount_shows_and_stores_the_mapped_owners() {
    let lab = Lab::shared();
    if !kernel_is_at_least(6, 12) {
        let status = if kernel_is_at_least(5, 12) { 22 } else { 38 };
        return lab.fails(MOUNT_MAPPED, status, "mount_setattr");
    }
    let owners = lab.sh(&format!(
        "mkdir mnt/d; chown 1000:1000 mnt/d; {MOUNT_MAPPED}
        as() {{ setpriv --reuid $1 --regid $1 --clear-groups \"${{@:2}}\"; }}
        as 2000 sh -c 'echo a > mapped/d/f; chattr +d mapped/d/f'; refused as 1000 touch mapped/d/g
        refused as 2000 getfattr -n system.memsfs.control mapped
        refused as 2000 getfattr -n trusted.memsfs.control mapped; refused as 2000 fstrim mapped
        memsfs status mapped > /dev/null; stat -c %u:%g mapped/d/f mnt/d/f; umount mapped"
    ));
    assert_eq!(owners, "2000:2000\n1000:1000");
    lab.remount();
}

#[test]
fn root_controls_a_container_s_mount_that_is_open_to_all() {
    Lab::alone().sh(&format!(
        "mkfs-memsfs dev.img {SMALL}; mkfifo end
        unshare -pfmn --mount-proc sh -ec 'memsfs mount dev.img mnt -o allow_other; touch ready; cat end; umount mnt' &
        until test -e ready; do sleep 0.01; done
        memsfs status /proc/$!/root$PWD/mnt | grep green; echo > end; wait $!"
    ));
}
