//! What `sync`, `umount`, synchronous writes, `msync` and SIGTERM promise is in the image.

use std::{
    fs::File,
    io::{ErrorKind, Write},
    os::unix::fs::OpenOptionsExt,
    process::Stdio,
};

use memmap2::MmapMut;
use memsfs::MountType;
use nix::{
    fcntl::{FcntlArg, OFlag, fcntl},
    sys::signal::Signal,
};

use crate::support::*;

/// Kills the daemon, and mounts again.
fn crash(lab: &Lab, pid: u32) {
    lab.sh(&format!("crash {pid}"));
}

#[allow(unsafe_code)]
fn map(lab: &Lab, name: &str, bytes: usize) -> (File, MmapMut) {
    let mut options = File::options();
    let file = options.read(true).write(true).open(lab.path(name)).unwrap();
    // SAFETY: nothing else changes the file.
    let pages = unsafe { memmap2::MmapOptions::new().len(bytes).map_mut(&file) }.unwrap();
    (file, pages)
}

/// Leaves 300 KiB free, and `mnt/f` as a hole of 1 MiB.
fn nearly_fill(lab: &Lab) {
    lab.sh("truncate -s 1M mnt/f; head -c 300K /dev/zero > mnt/room; refused cp /dev/zero mnt/filler; rm mnt/room; sync mnt");
}

/// Starts a daemon in the foreground, with its complaints in `said`.
fn foreground(lab: &Lab, flags: &str) -> std::process::Child {
    let mount = format!("memsfs mount dev.img mnt -f {FAST} {flags} 2> said");
    let child = lab.command(&mount).stdout(Stdio::null()).spawn().unwrap();
    lab.sh("until memsfs status mnt 2> /dev/null; do sleep 0.01; done");
    child
}

#[test]
fn sync_commits_exactly_when_the_status_says_so() {
    let lab = Lab::alone();
    for (mkfs, file) in KINDS {
        lab.sh(&format!("rm -rf dev.img; mkfs-memsfs dev.img {mkfs}"));
        lab.mount(FAST);
        let status = lab.status();
        assert_eq!(status.mount_type, Some(MountType::Fuseblk));
        assert!(status.sync_commits || !kernel_is_at_least(6, 18));
        let syncs = ["sync", "sync -f mnt", "setpriv --reuid=nobody sync"];
        for (nth, sync) in syncs.iter().enumerate().filter(|_| status.sync_commits) {
            lab.sh(&format!(
                "seq {nth} 50000 > data; pid=$(daemon); cp data {file}; {sync}; crash $pid; cmp -n 280000 data {file}"
            ));
        }
        lab.sh("memsfs unmount mnt");
    }
    lab.mount("--no-fuseblk");
    let status = lab.status();
    assert_eq!(
        (status.mount_type, status.sync_commits),
        (Some(MountType::Fuse), false)
    );
    lab.sh("findmnt -t fuse.memsfs mnt; memsfs status mnt | grep 'sync commits nothing'");
}

#[test]
fn umount_returns_when_the_image_is_complete_and_its_disk_is_free() {
    needs_root();
    for (mkfs, file) in KINDS {
        Lab::new().sh(&format!(
            "mkdir host; mount -t tmpfs tmpfs host; mkfs-memsfs host/dev.img {mkfs}
            memsfs mount host/dev.img mnt {FAST} --record host/log; pid=$(daemon); seq 50000 | tee data > {file}
            kill -STOP $pid; (sleep 0.3; kill -CONT $pid) &
            umount -c mnt; cp -r host/dev.img copy.img; umount host
            memsfs mount copy.img mnt {FAST}; cmp -n 280000 data {file}"
        ));
    }
}

#[test]
fn a_container_that_unmounts_keeps_its_files_and_one_that_does_not_still_ends() {
    Lab::alone().sh(&format!(
        "mkfs-memsfs dev.img {SMALL}
        unshare -pfm --mount-proc sh -ec 'memsfs mount dev.img mnt; seq 500000 > mnt/f; umount mnt'
        for _ in 1 2 3; do
            unshare -pfm --mount-proc sh -ec 'memsfs mount dev.img mnt; echo a > mnt/g; sync mnt/g'
        done
        unshare -m sh -ec 'memsfs mount dev.img mnt; memsfs status mnt --json' | grep -oP '\"pid\": \\K\\d+' > pid
        crash $(< pid); seq 500000 | cmp - mnt/f; grep a mnt/g; memsfs unmount mnt
        while losetup -a | grep -F $PWD; do sleep 0.01; done"
    ));
}

#[test]
fn no_loop_device_outlives_its_mount() {
    needs_root();
    let lab = Lab::small();
    let has_loop = "losetup -a | grep -F $PWD/dev.img";
    for end in [
        "umount mnt",
        "memsfs unmount mnt",
        "kill $pid; ended $pid",
        "kill -9 $pid; ended $pid; umount mnt",
    ] {
        // udev may have the device open for a moment.
        lab.sh(&format!(
            "{has_loop}; pid=$(daemon); {end}; while {has_loop}; do sleep 0.01; done"
        ));
        lab.mount(FAST);
    }
}

#[test]
fn a_process_with_fewer_rights_gets_the_best_mount_that_it_may_have() {
    let lab = Lab::alone();
    lab.sh(&format!("mkfs-memsfs dev.img {SMALL}"));
    let private_dev = "mkdir -p dev; mount -t tmpfs tmpfs dev; cp -a /dev/fuse /dev/null dev";
    for (prepare, wrapper, expected) in [
        (
            "true",
            "setpriv --bounding-set -mknod",
            "fuseblk.memsfs /dev/loop",
        ),
        ("true", "unshare -rm", "fuse.memsfs /"),
        (
            &format!("{private_dev}; mount --move dev /dev"),
            "",
            "fuse.memsfs /",
        ),
        (
            &format!("{private_dev}; cp -a /dev/loop-control dev; mount --move dev /dev"),
            "",
            &format!("fuseblk.memsfs {}", lab.path("dev.img").display()),
        ),
    ] {
        let job = "memsfs mount dev.img mnt; findmnt -rno FSTYPE,SOURCE mnt; date > mnt/f; memsfs unmount dev.img";
        let shown = lab.sh(&format!(
            "unshare -m bash -ec '{prepare}; {wrapper} bash -ec \"{job}\"'"
        ));
        assert!(shown.starts_with(expected), "{prepare} {wrapper}: {shown}");
    }
}

#[test]
fn sync_and_dirsync_commit_each_change_before_it_returns() {
    let names = [
        ("mkdir mnt/a", "test -d mnt/a"),
        ("mv mnt/a mnt/b", "test -d mnt/b"),
        ("rmdir mnt/b", "test ! -e mnt/b"),
        (": > mnt/f", "test -f mnt/f"),
        ("ln mnt/f mnt/g", "test -f mnt/g"),
        ("rm mnt/g", "test ! -e mnt/g"),
        ("ln -s f mnt/s", "test -L mnt/s"),
        ("mkfifo mnt/p", "test -p mnt/p"),
    ];
    let attributes = [
        ("echo a > mnt/f", "grep a mnt/f"),
        ("chmod 751 mnt/f", "test -x mnt/f"),
        ("truncate -s 0 mnt/f", "test ! -s mnt/f"),
        ("setfattr -n user.a mnt/f", "getfattr -n user.a mnt/f"),
        (
            "setfattr -x user.a mnt/f",
            "refused getfattr -n user.a mnt/f",
        ),
    ];
    for (option, changes) in [
        ("dirsync", names.to_vec()),
        ("sync", [&names[..], &attributes].concat()),
    ] {
        let lab = Lab::mounted(SMALL, &format!("{FAST} -o {option}"));
        for (change, holds) in changes {
            lab.sh(&format!(
                "pid=$(daemon); {change}; crash $pid -o {option}; {holds}"
            ));
        }
    }
}

#[test]
fn a_synchronous_write_stays_so_when_direct_io_is_switched_on_or_off() {
    for (mkfs, name) in KINDS {
        let lab = Lab::mounted(mkfs, FAST);
        let switches = [
            (libc::O_SYNC | libc::O_DIRECT, OFlag::empty()),
            (libc::O_DSYNC | libc::O_DIRECT, OFlag::empty()),
            (libc::O_SYNC, OFlag::O_DIRECT),
        ];
        for (nth, (at_open, later)) in (1..).zip(switches) {
            let pid = lab.status().pid.unwrap();
            let mut options = File::options();
            options.write(true).create(true).custom_flags(at_open);
            let mut file = options.open(lab.path(name)).unwrap();
            fcntl(&file, FcntlArg::F_SETFL(later)).unwrap();
            let data = vec![nth; 4096 * usize::from(nth)];
            file.write_all(&data).unwrap();
            crash(&lab, pid);
            std::fs::write(lab.path("data"), &data).unwrap();
            lab.sh(&format!("cmp -n {} data {name}", data.len()));
        }
    }
}

#[test]
fn mapped_pages_that_do_not_fit_fail_msync_and_can_be_written_again() {
    let lab = Lab::small();
    nearly_fill(&lab);
    let (file, mut pages) = map(&lab, "mnt/f", 1 << 20);
    pages.fill(7);
    assert_eq!(pages.flush().unwrap_err().kind(), ErrorKind::StorageFull);
    assert!(lab.status().warnings[0].contains("mapped pages of /f"));
    assert!(lab.read("mnt/f").contains(&0), "the cache hides the loss");
    // Before Linux 6.16, `msync` can fail while pages are still on their way, and the next call reports those.
    // The read has waited for them all.
    if !crate::support::kernel_is_at_least(6, 16)
        && let Err(late) = pages.flush()
    {
        assert_eq!(late.kind(), ErrorKind::StorageFull);
    }
    lab.sh("rm mnt/filler");
    pages.fill(8);
    pages.flush().and_then(|()| file.sync_all()).unwrap();
    drop((file, pages));
    assert_eq!(lab.sh("memsfs unmount mnt 2>&1"), "");
    lab.mount(FAST);
    assert!(lab.read("mnt/f") == [8; 1 << 20]);
}

#[test]
fn mapped_pages_that_are_lost_without_msync_fail_close_and_are_named_by_unmount() {
    // A process that another test starts closes its copy of the descriptor, and could get the error instead.
    let lab = Lab::alone();
    lab.sh(&format!("mkfs-memsfs dev.img {SMALL}"));
    lab.mount(FAST);
    nearly_fill(&lab);
    let (file, mut pages) = map(&lab, "mnt/f", 1 << 20);
    pages.fill(7);
    drop(pages);
    assert_eq!(nix::unistd::close(file), Err(nix::Error::ENOSPC));
    lab.fails("memsfs unmount mnt", 3, "mapped pages of /f");
}

#[test]
fn sigterm_keeps_every_dirty_page() {
    for (mkfs, name) in KINDS {
        for flags in ["", "--no-fuseblk"] {
            let lab = Lab::new();
            lab.sh(&format!("mkfs-memsfs dev.img {mkfs}"));
            let mut daemon = foreground(&lab, flags);
            let data = lab.write_random("data", 12 << 20);
            lab.sh(&format!("test -e {name} || truncate -s 12M {name}"));
            let (file, mut pages) = map(&lab, name, data.len());
            drop(file);
            pages.copy_from_slice(&data);
            lab.signal(Signal::SIGTERM);
            assert!(daemon.wait().unwrap().success());
            lab.mount(FAST);
            lab.sh(&format!("cmp -n 12M data {name}"));
        }
    }
}

#[test]
fn sigterm_says_which_pages_it_could_not_keep() {
    let lab = Lab::new();
    lab.sh(&format!("mkfs-memsfs dev.img {SMALL}"));
    let mut daemon = foreground(&lab, "");
    nearly_fill(&lab);
    let (_file, mut pages) = map(&lab, "mnt/f", 1 << 20);
    pages.fill(7);
    lab.signal(Signal::SIGTERM);
    assert_eq!(daemon.wait().unwrap().code(), Some(3));
    lab.sh("grep 'memsfs: mapped pages of /f could not be written: the filesystem is full' said");
}
