//! Remounting, the generic options of mount(8), and the flags of the mount helper.

use crate::support::*;

const HELPER: &str = r#"ln -sf "$(command -v memsfs)" mount.memsfs; ./mount.memsfs"#;

#[test]
fn a_read_only_remount_commits_and_then_changes_no_byte() {
    needs_root();
    for (mkfs, file) in KINDS {
        let lab = Lab::mounted(mkfs, FAST);
        lab.sh(&format!(
            "sums() {{ tar --sparse -c dev.img | cksum; }}
            seq 9999 > want; dd if=want of={file} conv=notrunc
            memsfs mount dev.img mnt -o remount,ro
            before=$(sums); refused dd if=want of={file} conv=notrunc
            dd if={file} iflag=direct count=9 > /dev/null; ls mnt; sync mnt
            refused memsfs inject mnt crash --random 1 --member 0
            test \"$before\" = \"$(sums)\"
            cp -a dev.img copy.img; mkdir copy; memsfs mount copy.img copy {FAST}
            (cd copy; cmp -n 48888 ../want $(basename {file})); memsfs unmount copy
            memsfs mount dev.img mnt -o remount,rw
            echo new | dd of={file} conv=notrunc"
        ));
        lab.remount();
        assert_eq!(lab.sh(&format!("head -n 1 {file}")), "new");
    }
}

#[test]
fn a_remount_is_refused_while_a_file_is_written_and_keeps_the_other_options() {
    needs_root();
    let lab = Lab::mounted(SMALL, &format!("{FAST} -o noexec,noatime"));
    lab.fails(
        "exec 3> mnt/f; memsfs mount dev.img mnt -o remount,ro",
        1,
        "busy",
    );
    let options =
        lab.sh("touch mnt/g; memsfs mount dev.img mnt -o remount,ro; findmnt -no VFS-OPTIONS mnt");
    assert_eq!(options, "ro,nosuid,nodev,noexec,noatime");
}

#[test]
fn a_remount_refuses_each_option_that_it_cannot_carry_out() {
    needs_root();
    let own = "timing=off,write-cache=1M,scheduler=fcfs,rebuild=manual,time-scale=2,dir-offsets=32,record=a,log-file=b,scrub-interval=1d";
    let lab = Lab::mounted(SMALL, &format!("-o {own}"));
    for option in "timing=real write-cache=0 scheduler=sptf rebuild=auto time-scale=1 dir-offsets=64 record=c \
        log-file=c scrub-interval=2d allow_other allow_root torn no-merge no-fuseblk context=a"
        .split_whitespace()
    {
        let remount = format!("memsfs mount dev.img mnt -o remount,noexec,{option}");
        lab.fails(&remount, 2, "cannot be changed by a remount");
    }
    lab.fails(
        "memsfs mount dev.img mnt -o remount --timing real",
        2,
        "timing=real cannot",
    );
    lab.fails(
        &format!("{HELPER} dev.img mnt -o remount,allow_other"),
        32,
        "allow-other cannot",
    );
    lab.sh(&format!(
        "findmnt mnt | refused grep noexec; memsfs mount dev.img mnt -o remount,noexec,{own}; findmnt mnt | grep noexec"
    ));
}

#[test]
fn a_remount_keeps_an_option_that_the_mount_table_does_not_show() {
    needs_root();
    Lab::small().sh(
        "memsfs mount dev.img mnt -o remount,dirsync; memsfs mount dev.img mnt -o remount,noatime
        pid=$(daemon); mkdir mnt/d; crash $pid; test -d mnt/d",
    );
}

#[test]
fn every_flag_is_an_option() {
    let lab = Lab::new();
    let help = lab.sh(r"memsfs mount --help | grep -oP '^ +(-., )?--\K(?!help)[a-z-]+( <[^>]+>)?'");
    assert!(help.lines().count() >= 17, "{help}");
    for flag in help.lines() {
        let option = match flag.trim_end_matches('>').split_once(" <") {
            Some((name, "NAME")) => format!("{name}=fcfs"),
            Some((name, "TIME")) => format!("{name}=1s"),
            Some((name, "FILE" | "SIZE" | "FACTOR")) => format!("{name}=1"),
            Some((name, choices)) => format!("{name}={}", choices.split('|').next().unwrap()),
            None => flag.to_owned(),
        };
        lab.sh(&format!("{HELPER} dev.img mnt -f -o {option}"));
    }
    lab.sh(&format!(
        "mkfs-memsfs dev.img {SMALL}; memsfs mount dev.img mnt {FAST} -o log-file=log
        truncate -s 1M dev.img; refused sh -c 'echo a > mnt/f && sync mnt/f'; grep dev.img log"
    ));
}

#[test]
fn norecovery_is_for_read_only_mounts() {
    needs_root();
    let lab = Lab::mounted(SMALL, &format!("{FAST} -o ro,norecovery"));
    lab.fails("fstrim mnt", 1, "Read-only");
    lab.fails(
        "memsfs mount dev.img mnt -o remount,rw,norecovery",
        2,
        "norecovery",
    );
    lab.sh("memsfs mount dev.img mnt -o remount,rw; touch mnt/f");
    lab.fails(
        "umount mnt; memsfs mount dev.img mnt -o norecovery",
        2,
        "add ro",
    );
}

/// Whether or not the installed `fusermount3` knows them.
#[test]
fn an_ordinary_user_gets_the_options_for_access_times_and_links() {
    let script = format!(
        r#"memsfs mkfs dev.img {SMALL}; memsfs mount dev.img mnt {FAST} -o nodiratime,strictatime,nosymfollow
            cd mnt; mkdir d; echo a > f; ln -s f link; ln -s d way; touch -a -d @4000000000 f d
            cat f; ls d; test $(stat -c %X f) != 4000000000; test $(stat -c %X d) = 4000000000
            test $(readlink link) = f
            for follow in "cat link" "ls way/"; do $follow 2>&1 | grep "Too many levels"; done
            cd ..; memsfs unmount mnt"#
    );
    Lab::alone().sh_as_ordinary_user(&script);
}

#[test]
fn a_read_only_mount_becomes_writable_through_the_helper() {
    needs_root();
    let lab = Lab::mounted(SMALL, "--timing off --read-only");
    lab.sh(&format!(
        "{HELPER} dev.img mnt -o remount,rw; echo a > mnt/f"
    ));
    lab.remount();
    assert_eq!(lab.read("mnt/f"), b"a\n");
}

#[test]
fn the_helper_has_the_flags_and_the_exit_codes_of_mount() {
    let lab = Lab::new();
    lab.sh(&format!(
        "mkfs-memsfs dev.img {SMALL}; {HELPER} dev.img mnt -f; refused mountpoint mnt"
    ));
    lab.fails("./mount.memsfs dev.img mnt -o bogus", 32, "bogus");
    lab.fails("./mount.memsfs dev.img mnt --bogus", 1, "bogus");
    lab.fails("./mount.memsfs none.img mnt", 32, "none.img");
    lab.fails("./mount.memsfs dev.img mnt -N 999999999", 32, "namespace");
    let said = lab
        .sh("./mount.memsfs dev.img mnt -s -n -v -o bogus,acl,user_xattr,lazytime,x-a.b=c,nofail");
    assert_eq!(said, "dev.img mounted on mnt");
}

#[test]
fn the_helper_mounts_in_another_namespace() {
    let lab = Lab::alone();
    lab.sh(&format!(
        "mkfs-memsfs dev.img {SMALL}; unshare -m sh -c 'touch ready; exec sleep 99' > /dev/null 2>&1 &
        until test -e ready; do sleep 0.01; done
        {HELPER} dev.img mnt -N /proc/$!/ns/mnt
        refused mountpoint mnt; nsenter -t $! -m umount $PWD/mnt; kill $!"
    ));
}

#[test]
fn each_option_for_access_times_has_its_effect() {
    // Whether a file's and a directory's time moves, from one that is later than their last change.
    for (option, start, expected) in [
        ("relatime", "1 hour", "kept kept"),
        ("relatime", "-1 hour", "moved moved"),
        ("strictatime", "1 hour", "moved moved"),
        ("nodiratime", "-1 hour", "moved kept"),
        ("noatime", "-1 hour", "kept kept"),
    ] {
        let lab = Lab::mounted(SMALL, &format!("{FAST} -o {option}"));
        let moved = lab.sh(&format!(
            "cd mnt; mkdir d; echo a > f; touch -a -d '{start}' f d; touch -r f ../was
            dd if=f iflag=noatime,direct > /dev/null; cd ..; memsfs unmount mnt
            memsfs mount dev.img mnt {FAST} -o {option}; test $(stat -c %X mnt/f) = $(stat -c %X was)
            cat mnt/f > /dev/null; ls mnt/d
            echo $(for name in f d; do test $(stat -c %X mnt/$name) = $(stat -c %X was) && echo kept || echo moved; done)"
        ));
        assert_eq!(moved, expected, "{option} {start}");
    }
}

#[test]
fn damage_that_a_listing_finds_is_handled_as_the_errors_option_says() {
    let lab = Lab::mounted(
        SMALL,
        &format!("{FAST} --rebuild manual -o errors=remount-ro"),
    );
    // After the `stat`, the kernel asks for nothing but the listing.
    lab.sh("seq 9999 > mnt/a; stat mnt; memsfs inject mnt crash --random 3000 --seed 1; refused ls mnt");
    let warnings = lab.status().warnings.concat();
    assert!(warnings.contains("read-only from now on"), "{warnings}");
}

#[test]
fn short_directory_offsets_fit_32_bits_and_reach_every_name() {
    let lab = Lab::mounted(SMALL, &format!("{FAST} -o dir-offsets=32"));
    let listed = lab.sh(
        r#"(cd mnt; seq 3000 | xargs touch)
        perl -e 'opendir D, "mnt"; while (defined($_ = readdir D)) { $at = telldir D; $at < 2**31 or die; $seen{$_}++ and die; seekdir D, $at } print scalar keys %seen'"#,
    );
    assert_eq!(listed, "3002");
}

#[test]
fn it_is_the_upper_layer_of_an_overlay() {
    let lab = Lab::shared();
    let listed = lab.sh(
        "mkdir -p lower/d mnt/upper mnt/work all; echo a > lower/f; echo b > lower/d/g
        mount -t overlay overlay -o lowerdir=lower,upperdir=mnt/upper,workdir=mnt/work all
        mv all/f all/h; rm -r all/d; mkdir all/d; find all -mindepth 1 | sort; umount all; stat -c %F,%t,%T mnt/upper/f",
    );
    assert_eq!(listed, "all/d\nall/h\ncharacter special file,0,0");
    lab.remount();
}
