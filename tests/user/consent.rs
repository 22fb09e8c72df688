//! Nothing is destroyed unless the user has asked for that.

use std::collections::{BTreeSet, HashMap};

use crate::support::*;

const TINY: &str = "--set travel_um=8";
const FINGERPRINT: &str = "find dev.img -type f -printf '%p %s %b %T@\\n' | sort";

#[test]
fn the_check_at_boot_gives_up_no_data_of_an_array() {
    for (flags, away) in [
        ("--hybrid cache --mems-size 8M", "mems.img"),
        ("--hybrid write-buffer --mems-size 8M", "mems.img"),
        ("--raid 5 --members 3", "member-0[01].img"),
    ] {
        let lab = Lab::mounted(&format!("{TINY} {flags}"), FAST);
        lab.sh(&format!(
            "seq 50000 > mnt/f; memsfs unmount mnt; mkdir away; mv dev.img/{away} away"
        ));
        let before = lab.sh(FINGERPRINT);
        for flag in ["-a", "-p", "-y -p"] {
            lab.fails(&format!("memsfs fsck {flag} dev.img"), 4, "back");
        }
        assert_eq!(lab.sh(FINGERPRINT), before);
        lab.sh("mv away/* dev.img; memsfs fsck -p dev.img");
        lab.mount(FAST);
        lab.sh("seq 50000 | cmp - mnt/f");
    }
}

#[test]
fn the_check_at_boot_takes_no_risk_with_an_enclosure_that_the_host_went_down_under() {
    let lab = Lab::alone();
    lab.sh(&format!(
        "mkfs-memsfs dev.img {TINY} --raid 5 --members 3; memsfs mount dev.img mnt {FAST}
        seq 50000 > mnt/f; sync mnt/f; pid=$(daemon); kill -9 $pid; ended $pid; umount mnt; mv dev.img/member-00.img ."
    ));
    let rebooted = "echo later > boot; unshare -m bash -ec 'mount --bind boot /proc/sys/kernel/random/boot_id; \"$@\"' -";
    lab.fails(
        &format!("{rebooted} memsfs fsck -p dev.img"),
        4,
        "the host went down",
    );
    lab.sh(&format!(
        "mv member-00.img dev.img; {rebooted} memsfs scrub dev.img | grep green"
    ));
}

#[test]
fn the_check_at_boot_repairs_a_copy_but_drops_no_node() {
    let lab = Lab::small();
    lab.sh("for n in $(seq 200); do echo $n > mnt/name-$n; done; setfattr -n user.mark -v findable mnt/name-100
        memsfs unmount mnt; printf garbage | dd of=dev.img bs=1 seek=40 conv=notrunc");
    lab.fails("memsfs fsck -a dev.img", 1, "repaired");
    // Each copy of the node that has the attribute loses a sector.
    let copies = lab.sh("memsfs fsck dev.img >&2; grep -abo findable dev.img | cut -d: -f1");
    for offset in copies.lines() {
        lab.sh(&format!(
            "head -c 400 /dev/urandom | dd of=dev.img bs=1 seek=$(({offset} - 200)) conv=notrunc"
        ));
    }
    for _ in 0..2 {
        lab.fails("memsfs fsck -p dev.img", 4, "a tree node is lost");
    }
    lab.fails("memsfs fsck -y dev.img", 1, "repaired");
}

#[test]
fn no_output_flag_overwrites_a_file_of_an_image_or_an_array() {
    let lab = Lab::new();
    lab.sh(&format!(
        "mkdir dev.img out; mkfs-memsfs other.img {TINY}; cd dev.img; mkfs-memsfs plain {TINY}
        mkfs-memsfs hybrid --hybrid cache; mkfs-memsfs raid {TINY} --raid 6 --members 4
        memsfs inject raid device --member 1; rm raid/member-02.img
        ln hybrid/disk.img hard; ln -s raid/member-01.img soft; ln -s raid/member-02.img dangling"
    ));
    let before = lab.sh(FINGERPRINT);
    for file in [
        "plain",
        "hybrid/disk.img",
        "hybrid/mems.img",
        "hybrid/controller.nvram",
        "raid/member-00.img",
        "raid/member-01.img",
        "raid/member-02.img",
        "hard",
        "soft",
        "dangling",
    ] {
        for command in [
            "map other.img --svg $file",
            "simulate --workload random --requests 10 --log $file",
            "simulate --workload random --requests 10 --plot $file",
            "explore --workload random --requests 10 --plot $file",
            "reliability spares --plot $file",
            "mount other.img mnt --record $file",
            "mount other.img mnt --log-file $file",
            "reproduce --out out",
        ] {
            let script =
                format!("file=dev.img/{file}; ln -sf ../$file out/plots.csv; memsfs {command}");
            lab.fails(&script, 2, "choose another file");
        }
    }
    assert_eq!(lab.sh(FINGERPRINT), before);
    lab.sh("memsfs reliability spares --plot disk.img; memsfs map other.img --svg dev.img/raid/map.svg");
}

#[test]
fn a_replaced_image_and_a_new_member_keep_the_mode_and_the_owner() {
    needs_root();
    let lab = Lab::new();
    let mkfs = |flags: &str| lab.sh(&format!("mkfs-memsfs dev.img {TINY} --force {flags}"));
    let access = |files: &str| lab.sh(&format!("stat -c '%a %U:%G' {files} | sort -u"));
    mkfs("");
    lab.sh("chown nobody:daemon dev.img; chmod 600 dev.img; setfacl -m u:bin:r dev.img");
    let acl = lab.sh("getfacl dev.img");
    mkfs("--raw");
    assert_eq!(lab.sh("getfacl dev.img"), acl);
    for flags in ["--hybrid cache --mems-size 4M", "--raid 5 --members 3"] {
        mkfs(flags);
        assert_eq!(access("dev.img"), "750 nobody:daemon");
        assert_eq!(access("dev.img/*"), "640 nobody:daemon");
    }
    lab.sh("memsfs restock dev.img --spare-members 1");
    assert_eq!(access("dev.img/*"), "640 nobody:daemon");

    lab.sh(&format!(
        "mkdir -m 777 open; cp $(which memsfs) open; memsfs mkfs open/a {TINY}; chmod 666 open/a"
    ));
    lab.fails(
        "setpriv --reuid=nobody open/memsfs mkfs open/a --force",
        1,
        "cannot keep the owner",
    );
}

#[test]
fn no_output_flag_overwrites_the_device_of_a_raw_mount() {
    let lab = Lab::new();
    lab.sh(&format!("mkfs-memsfs dev.img --raw {TINY}"));
    lab.mount(FAST);
    lab.sh("seq 1000 > data; cp data mnt/device");
    for flag in ["--log", "--plot"] {
        let script = format!("memsfs simulate --workload random --requests 10 {flag} mnt/device");
        lab.fails(&script, 2, "choose another file");
    }
    lab.sh("cmp -n 3000 data mnt/device");
}

/// NFS refuses an exclusive lock on a descriptor that is not open for writing, and a shared one on a
/// descriptor that is not open for reading.
#[test]
fn every_lock_is_one_that_nfs_grants() {
    for flags in ["", "--raid 5 --members 3", "--hybrid cache --mems-size 4M"] {
        let lab = Lab::new();
        lab.sh(&format!(
            "mkfs-memsfs dev.img {TINY} {flags}; mkdir traces other
            strace -ff -o traces/of -e trace=open,openat,flock bash -ec '
                mkfs-memsfs dev.img {TINY} {flags} --force; memsfs fsck dev.img
                memsfs mount dev.img mnt {FAST} --read-only; refused memsfs mount dev.img other
                memsfs unmount dev.img'"
        ));
        let mut kinds = BTreeSet::new();
        for trace in std::fs::read_dir(lab.path("traces")).unwrap() {
            let calls = std::fs::read_to_string(trace.unwrap().path()).unwrap();
            let mut opened = HashMap::new();
            for (call, result) in calls.lines().filter_map(|line| line.rsplit_once(" = ")) {
                let Some(arguments) = call.strip_prefix("flock(") else {
                    opened.insert(result, call);
                    continue;
                };
                let (descriptor, operation) = arguments.split_once(", ").unwrap();
                for (kind, refused) in [("LOCK_EX", "O_RDONLY"), ("LOCK_SH", "O_WRONLY")] {
                    if operation.contains(kind) {
                        let open = opened[descriptor];
                        assert!(!open.contains(refused), "{open}\n{call}");
                        kinds.insert(kind);
                    }
                }
            }
        }
        assert_eq!(kinds.len(), 2);
    }
}

#[test]
fn an_image_that_cannot_be_written_is_replaced_unless_it_is_in_use() {
    needs_root();
    let lab = Lab::new();
    let replace =
        format!("setpriv --bounding-set -dac_override mkfs-memsfs link.img {TINY} --force");
    lab.sh(&format!(
        "mkfs-memsfs dev.img {TINY}; chmod 444 dev.img; ln dev.img link.img"
    ));
    for flags in [FAST, "--read-only"] {
        lab.mount(flags);
        lab.fails(&replace, 1, "in use by another process");
        lab.sh("memsfs unmount mnt");
    }
    lab.sh(&format!("{replace}; test ! link.img -ef dev.img"));
}
