//! Starting and ending mounts, in all the ways that people do.

use nix::sys::signal::Signal;

use crate::support::*;

#[test]
fn every_way_of_ending_a_mount_flushes_and_the_next_mount_waits_for_it() {
    let lab = Lab::mounted(SMALL, "");
    let by_signal = |name| format!("kill -{name} $pid; while findmnt mnt; do sleep 0.01; done");
    let while_busy = format!("exec 3< mnt/file0; {}", by_signal("TERM"));
    for (nth, end) in [
        "umount mnt".into(),
        "fusermount3 -u mnt".into(),
        by_signal("TERM"),
        by_signal("INT"),
        while_busy,
    ]
    .iter()
    .enumerate()
    {
        let name = format!("mnt/file{nth}");
        let pid = lab.status().pid.unwrap();
        let bytes = lab.write_random(&name, 3_000_000 + nth);
        lab.sh(&format!("pid={pid}; {end}; memsfs mount dev.img mnt"));
        assert!(lab.read(&name) == bytes, "{end}");
    }
    lab.remount();
}

#[test]
fn a_foreground_mount_ends_with_status_zero() {
    Lab::new().sh(
        "mkfs-memsfs dev.img; memsfs mount dev.img mnt --foreground & \
        until memsfs status mnt; do sleep 0.02; done; echo a > mnt/a; memsfs unmount mnt; wait $!",
    );
}

#[test]
fn unmount_refuses_a_busy_mount_and_clears_a_dead_one() {
    let lab = Lab::small();
    lab.fails("exec 3> mnt/a; memsfs unmount mnt", 1, "is busy");
    lab.signal(Signal::SIGKILL);
    lab.fails(
        "while stat -f mnt; do sleep 0.01; done; memsfs status mnt",
        1,
        "memsfs unmount",
    );
    lab.remount();
    assert_eq!(lab.sh("ls -A mnt"), "a");
    lab.fails("memsfs unmount .", 1, "no image is mounted");
}

#[test]
fn the_usual_mistakes_are_explained() {
    let lab = Lab::new();
    lab.sh("mkfs-memsfs dev.img");
    lab.fails("memsfs mount dev.img nowhere", 1, "mkdir");
    lab.fails("memsfs mount mnt dev.img", 1, "the image comes first");
    lab.fails("memsfs mount dev.img mnt -o timing=slow", 2, "real, off");
    lab.fails("memsfs mount dev.img mnt -o colour", 2, "colour");
    lab.fails(
        "memsfs mount dev.img mnt --time-scale 0",
        2,
        "0.001 to 10000",
    );
    lab.fails(
        "memsfs mount dev.img mnt --record dev.img",
        2,
        "is an image",
    );
    lab.fails("memsfs status mnt", 1, "no image is mounted");
    lab.fails(
        "memsfs inject dev.img noise --rate 0.1",
        2,
        "mount the image",
    );
    lab.fails(
        "mkfs-memsfs two.img; memsfs mount dev.img mnt; memsfs mount two.img mnt",
        1,
        "is busy",
    );
}

#[test]
fn paths_may_have_spaces_and_commas() {
    needs_root();
    let lab = Lab::new();
    let shown = lab.sh("mkdir 'a b,c'; mkfs-memsfs 'x, y.img' >&2; memsfs mount 'x, y.img' 'a b,c'; echo z > 'a b,c/d e'
        findmnt -no FSTYPE,SOURCE 'a b,c'; memsfs map 'a b,c' 'a b,c/d e' | tail -1; memsfs unmount 'a b,c/'");
    assert!(
        shown.starts_with(&format!(
            "fuseblk.memsfs {}\n",
            lab.path("x, y.img").display()
        )) && shown.ends_with(" /d e"),
        "{shown}"
    );
}

#[test]
fn a_raw_device_refuses_to_be_truncated_and_takes_dd_and_redirections_as_a_disk_does() {
    let lab = Lab::mounted(&format!("{SMALL} --raw"), FAST);
    for size in ["0", "1M", "1T"] {
        lab.fails(
            &format!("truncate -s {size} mnt/device"),
            1,
            "Invalid argument",
        );
    }
    lab.fails(
        "perl -e 'truncate \"mnt/device\", 0 or die $!'",
        22,
        "Invalid argument",
    );
    let start = lab.sh(
        "size=$(stat -c %s mnt/device); truncate -s $size mnt/device; printf abcd > mnt/device
        printf e | dd of=mnt/device; printf f | dd of=mnt/device bs=1 seek=2
        test $(stat -c %s mnt/device) = $size; head -c 4 mnt/device",
    );
    assert_eq!(start, "ebfd");
}

/// In a mount namespace of its own, /dev/fuse is open to all, as udev leaves it on a desktop.
#[test]
fn an_ordinary_user_can_mount_and_only_that_user_and_root_can_control_it() {
    let script = r#"
        mkdir devices bin; mount -t tmpfs tmpfs devices; mknod -m 600 devices/fuse c 10 229
        mount --bind devices/fuse /dev/fuse; cp "$(which memsfs)" bin; chown nobody . mnt
        as() { setpriv --reuid="$1" --regid=nogroup --clear-groups env PATH="$PWD/bin:/usr/bin" "${@:2}"; }
        as nobody memsfs mkfs 'a,b.img'
        if as nobody memsfs mount 'a,b.img' mnt 2> said; then exit 1; fi; grep '/dev/fuse: Permission denied' said
        chmod 666 /dev/fuse; as nobody memsfs mount 'a,b.img' mnt; findmnt -t fuse.memsfs mnt
        as nobody cp bin/memsfs mnt/copy; as nobody memsfs inject mnt crash --file copy --count 4
        as nobody cmp bin/memsfs mnt/copy; memsfs status mnt
        if as daemon memsfs status mnt 2> said; then exit 1; fi; grep 'only that user and root' said
        if as daemon unshare -rn memsfs inject mnt crash --random 1 2> said; then exit 1; fi; grep 'only that user and root' said
        as nobody unshare -rn memsfs status mnt | grep 'fuse: sync commits nothing'; unshare -n memsfs status mnt
        socket=$(as nobody getfattr -n system.memsfs.control --only-values mnt | grep -oP 'memsfs/\w+')
        as nobody chmod 0 mnt; as nobody memsfs status mnt
        ask() { as "$1" perl -MIO::Socket::UNIX -e '$s = IO::Socket::UNIX->new(Peer => "\0$ARGV[0]") or die;
            $SIG{PIPE} = "IGNORE"; print $s qq({"Volume":{"Locate":0}}\n); print <$s>' "$socket"; }
        [[ $(ask nobody) == *cylinder* && -z $(ask daemon) ]]
        as nobody memsfs unmount mnt; as nobody memsfs fsck 'a,b.img'"#;
    let lab = Lab::alone();
    std::fs::write(lab.path("script"), script).unwrap();
    lab.sh("unshare --mount bash -eux script");
}

#[test]
fn mount_mkfs_fsck_and_fstab_find_the_helpers() {
    let script = r#"
        cp -a /sbin/ sbin; mount --bind sbin /sbin; "$SOURCE/scripts/install" --link "$(which memsfs)"
        mkfs -t memsfs dev.img; fsck -t memsfs -a -f "$PWD/dev.img"
        mount -t memsfs -o timing=off dev.img mnt; echo kept > mnt/a; umount mnt
        echo "$PWD/dev.img $PWD/mnt memsfs defaults,nofail,noauto,x-systemd.automount,noatime,scheduler=fcfs 0 2" > fstab
        mount --fstab fstab "$PWD/mnt"; findmnt -t fuseblk.memsfs -O noatime,allow_other mnt; grep kept mnt/a; umount mnt
        for type in memsfs fuse.memsfs fuseblk.memsfs; do
            echo "$PWD/dev.img $PWD/mnt $type timing=off 0 2" > fstab
            mount -a --fstab fstab; mount -a --fstab fstab; test "$(grep -c "$PWD/mnt" /proc/mounts)" = 1
            test "$(df --output=source mnt | tail -1)" = "$PWD/dev.img"; umount "$PWD/dev.img"
        done
        fsck -t memsfs -n "$PWD/dev.img""#;
    let lab = Lab::alone();
    std::fs::write(lab.path("script"), script).unwrap();
    lab.sh("unshare --mount bash -eux script");
}

#[test]
fn the_librarys_mount_goes_away_when_it_is_dropped() {
    let lab = Lab::new();
    memsfs::Format::new().create(lab.path("dev.img")).unwrap();
    let mount = memsfs::MountOptions::new()
        .mount(lab.path("dev.img"), lab.path("mnt"))
        .unwrap();
    let bytes = lab.write_random("mnt/a", 100_000);
    assert_eq!(mount.status().unwrap().pid, Some(std::process::id()));
    drop(mount);
    assert_eq!(lab.sh("ls mnt; memsfs fsck dev.img > /dev/null"), "");
    lab.mount(FAST);
    assert_eq!(lab.read("mnt/a"), bytes);
}

#[test]
fn a_container_that_may_not_mount_is_told_what_it_needs() {
    let lab = Lab::new();
    lab.sh("mkfs-memsfs dev.img");
    let mount = "setpriv --bounding-set -sys_admin memsfs mount dev.img mnt";
    lab.fails(mount, 1, "add the capability SYS_ADMIN");
}
