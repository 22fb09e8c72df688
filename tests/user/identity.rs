//! A command reaches the daemon, the mount and the file that the user named.

use crate::support::*;

fn two_images() -> Lab {
    needs_root();
    let lab = Lab::new();
    lab.sh(&format!(
        "mkfs-memsfs a.img {SMALL}; mkfs-memsfs b.img {SMALL}"
    ));
    lab
}

#[test]
fn a_command_never_reaches_a_closing_daemon_that_had_the_same_device_number() {
    two_images().sh(&format!(
        "mkdir b
        for _ in $(seq 5); do
            memsfs mount a.img mnt {FAST} --no-fuseblk; old=$(daemon); kill -STOP $old; umount -c mnt
            memsfs mount b.img b {FAST} --no-fuseblk; test $(daemon b) != $old
            memsfs inject b crash --random 1; memsfs unmount b; refused findmnt b; kill -CONT $old
        done
        memsfs status a.img | grep ' 0 failed'; memsfs status b.img | grep ' 5 failed'"
    ));
}

#[test]
fn commands_work_from_other_namespaces() {
    let lab = Lab::alone();
    for ((mkfs, file), flags) in KINDS.into_iter().zip(["", "--no-fuseblk"].repeat(2)) {
        lab.sh(&format!(
            "rm -rf dev.img copy.img; mkfs-memsfs dev.img {mkfs}; memsfs mount dev.img mnt {FAST} {flags}
            test $(unshare -nmpf --mount-proc bash -c daemon) = $(daemon); seq 50000 | tee data > {file}
            unshare -n memsfs inject mnt crash --member 0 --tips $(seq -s, 1000 1060)
            unshare -n memsfs scrub mnt; memsfs status mnt | grep '61 failed'
            diff <(unshare -n memsfs map mnt --json) <(memsfs map mnt --json)
            date > data; cp data {file}; unshare -n memsfs unmount mnt; cp -r dev.img copy.img
            memsfs mount copy.img mnt --read-only; cmp -n 20 data {file}
            unshare -n memsfs status mnt; unshare -n memsfs unmount mnt"
        ));
    }
}

#[test]
fn a_long_answer_arrives_whole_in_another_network_namespace() {
    needs_root();
    Lab::small().sh("for n in $(seq 1500); do echo > mnt/$n; done
        unshare -n memsfs map mnt --json > far; memsfs map mnt --json | cmp - far; test $(stat -c %s far) -gt 200000");
}

#[test]
fn a_mount_in_another_mount_namespace_is_reached_through_a_process_there() {
    Lab::alone().sh(&format!(
        "mkfs-memsfs dev.img {SMALL}
        pid=$(unshare -mn bash -ec 'memsfs mount dev.img mnt {FAST}; echo a > mnt/f; daemon')
        there=/proc/$pid/root$PWD/mnt; test $(daemon $there) = $pid; refused memsfs status mnt
        memsfs inject $there crash --file $there/f --count 1; kill $pid; ended $pid
        memsfs status dev.img | grep '1 failed'"
    ));
}

#[test]
fn unmount_commits_and_says_so_if_another_namespace_has_a_copy() {
    let lab = Lab::alone();
    lab.sh(&format!("mkfs-memsfs dev.img {SMALL}"));
    for (flags, wrapper) in [("", ""), ("--no-fuseblk", ""), ("", "unshare -n")] {
        lab.sh(&format!(
            "memsfs mount dev.img mnt {FAST} {flags}; pid=$(daemon)
            holder=$(unshare -m sh -c 'sleep 60 > /dev/null 2>&1 & echo $!'); date +%N | tee data > mnt/f
            refused {wrapper} memsfs unmount mnt 2> said; grep 'is committed.*another mount namespace' said
            refused findmnt mnt; crash $pid; kill $holder; cmp data mnt/f; memsfs unmount mnt"
        ));
    }
}

#[test]
fn paths_under_a_bind_mount_mean_what_the_user_sees() {
    needs_root();
    let lab = Lab::small();
    lab.sh("mkdir mnt/sub mnt/sub/other view; head -c 1000 /dev/zero > mnt/f; head -c 7000 /dev/urandom > mnt/sub/f
        echo hidden > mnt/sub/other/f; mount --bind mnt/sub view; mv mnt/sub mnt/renamed");
    for (arguments, path, size) in [
        ("view f", "/f", 7000),
        ("view /f", "/f", 7000),
        ("view view/f", "/f", 7000),
        ("view $PWD/view/f", "/f", 7000),
        ("view", "/f", 7000),
        ("mnt view/f", "/renamed/f", 7000),
        ("mnt f", "/f", 1000),
        ("view mnt/f", "/../f", 1000),
        ("view /../f", "/../f", 1000),
    ] {
        let file = &lab.json(&format!("map {arguments}"))["files"][0];
        assert!(
            file["path"] == path && file["size"] == size,
            "{arguments}: {file}"
        );
    }
    lab.fails(
        "mount -t tmpfs tmpfs view/other; echo a > view/other/f; memsfs inject view crash --file other/f --count 1",
        2,
        "another filesystem",
    );
    lab.sh("memsfs inject view crash --file f --count 5");
    let damaged = lab.json("scrub view")["damaged_files"].to_string();
    assert!(damaged.contains(r#""/f""#), "{damaged}");
    lab.fails("memsfs unmount mnt", 1, "/view; unmount that too");
}

#[test]
fn sigterm_unmounts_its_own_mount_wherever_that_is_and_no_other() {
    two_images().sh(&format!(
        "mkdir -p p/m view; memsfs mount a.img p/m {FAST}; pid=$(daemon p/m); mount --bind p/m view
        mv p q; mkdir -p p/m; memsfs mount b.img p/m {FAST}
        kill $pid; ended $pid; memsfs status p/m; refused findmnt q/m; refused findmnt view

        memsfs mount a.img mnt {FAST} --log-file log; pid=$(daemon); echo kept > mnt/f
        mount -t tmpfs tmpfs mnt; echo top > mnt/f
        refused memsfs unmount a.img; refused memsfs unmount mnt
        kill $pid; ended $pid; grep top mnt/f; grep 'another mount covers it' log
        umount mnt; memsfs mount a.img mnt {FAST}; grep kept mnt/f"
    ));
}

#[test]
fn a_mount_that_a_mount_above_it_covers_is_not_the_one_that_is_named() {
    two_images().sh(&format!(
        "mkdir mnt/m; memsfs mount a.img mnt/m {FAST}; memsfs mount b.img mnt {FAST}; mkdir mnt/m
        test $(daemon mnt/m) = $(daemon mnt); refused memsfs unmount mnt/m; memsfs unmount mnt; memsfs unmount mnt/m"
    ));
}

#[test]
fn unmounting_by_the_image_follows_the_file_and_not_its_old_name() {
    two_images().sh(&format!(
        "memsfs mount a.img mnt {FAST}; mv a.img c.img; mv b.img a.img
        refused memsfs unmount a.img; findmnt mnt; memsfs unmount c.img; refused findmnt mnt"
    ));
}

#[test]
fn the_librarys_mount_stays_itself_when_another_takes_its_path() {
    let lab = two_images();
    lab.sh("mkdir -p p/m");
    let mount = memsfs::MountOptions::new()
        .mount(lab.path("a.img"), lab.path("p/m"))
        .unwrap();
    lab.sh("mv p q; mkdir -p p/m; memsfs mount b.img p/m");
    mount.inject(memsfs::Fault::crash_tips([7])).unwrap();
    mount.unmount().unwrap();
    lab.sh("memsfs status p/m | grep ' 0 failed'; memsfs status a.img | grep ' 1 failed'; refused findmnt q/m");
}

#[test]
fn the_daemon_keeps_none_of_its_callers_descriptors() {
    Lab::new().sh(&format!(
        "mkfs-memsfs dev.img {SMALL}
        flock lock memsfs mount dev.img mnt {FAST} --record /dev/fd/7 7> requests 8>&1 | cat; flock -n lock true
        echo a > mnt/a; memsfs unmount mnt; grep write requests"
    ));
}

#[test]
fn signals_that_the_caller_ignores_stay_ignored() {
    Lab::new().sh(&format!(
        "mkfs-memsfs dev.img {SMALL}
        (trap '' HUP TERM CHLD; exec memsfs mount dev.img mnt {FAST}); pid=$(daemon)
        kill -HUP $pid; kill -TERM $pid; sleep 0.3; echo a > mnt/a; test $(daemon) = $pid
        kill -INT $pid; ended $pid; refused findmnt mnt"
    ));
}

#[test]
fn the_daemon_finds_its_array_when_that_is_renamed_or_under_its_own_mount() {
    Lab::new().sh(&format!(
        "box='--set travel_um=8 --raid 5 --members 3'
        mkfs-memsfs mnt/box $box; memsfs mount mnt/box mnt {FAST}; memsfs restock mnt --spare-members 1
        test -z \"$(ls mnt)\"; memsfs unmount mnt; test -f mnt/box/member-03.img

        mkfs-memsfs old $box; memsfs mount old mnt {FAST}; mv old new; mkfs-memsfs old $box
        memsfs restock mnt --spare-members 1; test -f new/member-03.img; test ! -e old/member-03.img"
    ));
}

#[test]
fn a_relative_path_inside_the_mount_means_what_it_means_to_the_shell() {
    let lab = Lab::small();
    lab.sh("mkdir mnt/sub; echo a | tee mnt/f mnt/g mnt/sub/f");
    for (given, meant) in [
        ("./f", "/sub/f"),
        ("f", "/sub/f"),
        ("../f", "/f"),
        ("/f", "/f"),
        ("g", "/g"),
    ] {
        let said = lab.sh(&format!("cd mnt/sub; memsfs map . {given} --json"));
        assert!(said.contains(&format!(r#""path": "{meant}""#)), "{given}");
    }
}
