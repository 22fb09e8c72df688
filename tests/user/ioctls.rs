//! `chattr`, labels, the shutdown ioctl, file handles, and what depends on the caller's capabilities.

#![allow(
    unsafe_code,
    reason = "file handles and shared mappings have no safe interface"
)]

use std::{
    ffi::CString,
    fs::File,
    os::{
        fd::{AsRawFd, FromRawFd},
        unix::ffi::OsStrExt,
    },
};

use crate::support::*;

const GET_LABEL: &str = r#"perl -e 'open D, "<", "mnt"; $l = "\0" x 256; ioctl D, 0x81009431, $l or die $!; print unpack "Z*", $l'"#;

fn set_label(label: &str) -> String {
    format!(
        r#"perl -e 'open D, "<", "mnt"; $l = pack "Z256", "{label}"; ioctl D, 0x41009432, $l or die $!'"#
    )
}

#[test]
fn immutable_and_append_only_hold_across_a_mount() {
    let lab = Lab::shared();
    lab.sh("cd mnt; mkdir di da; echo a | tee i a di/f da/f other; chattr +i i di; chattr +a a da");
    lab.remount();
    for change in [
        "echo b >> i",
        "echo b > a",
        "echo b 1<> a",
        "truncate -s 0 i",
        "truncate -s 0 a",
        "rm i",
        "rm a",
        "mv i j",
        "mv a b",
        "mv other i",
        "ln i j",
        "ln a b",
        "chmod 600 i",
        "chown 1 a",
        "touch -d 2001-01-01 a",
        "touch i",
        "setfattr -n user.a i",
        "setfattr -n user.a a",
        "fallocate -p -l 1 a",
        "touch di/g",
        "mkdir di/g",
        "rm di/f",
        "rm da/f",
        "mv da/f f",
        "mv other di",
    ] {
        lab.fails(&format!("cd mnt; ({change}) || exit 1"), 1, "not permitted");
    }
    let all = lab.sh(
        "cd mnt; echo b >> a; touch a da/g; echo b >> di/f; chattr -i i; echo c >> i; cat a di/f i",
    );
    assert_eq!(all, "a\nb\na\nb\na\nc");
    lab.remount();
}

#[test]
fn flags_are_stored_and_inherited_and_only_then_does_the_image_need_the_feature() {
    let lab = Lab::small();
    let has_feature = "head -c 4096 dev.img | grep -ac inode-flags || true";
    assert_eq!(
        lab.sh(&format!(
            "mkdir mnt/d; lsattr mnt > /dev/null; {has_feature}"
        )),
        "0"
    );
    assert_eq!(
        lab.sh(&format!("chattr +dASD mnt/d; touch mnt/d/f; {has_feature}")),
        "1"
    );
    lab.fails("chattr +c mnt/d/f", 1, "not supported");
    lab.remount();
    assert_eq!(
        lab.sh("lsattr -d mnt/d mnt/d/f | tr -d -"),
        "SDdA mnt/d\nSdA mnt/d/f"
    );
}

#[test]
fn what_is_marked_synchronous_survives_a_kill() {
    let lab = Lab::small();
    let found = lab.sh(
        "pid=$(daemon); mkdir mnt/d; touch mnt/s; chattr +D mnt/d; chattr +S mnt/s; sync mnt
        echo a >> mnt/s; crash $pid; cat mnt/s; pid=$(daemon); mkdir mnt/d/e; crash $pid; ls mnt/d",
    );
    assert_eq!(found, "a\ne");
}

#[test]
fn the_label_comes_from_mkfs_and_from_the_ioctl() {
    needs_root();
    for (mkfs, _) in KINDS.into_iter().filter(|kind| kind.1 == "mnt/f") {
        let lab = Lab::mounted(&format!("{mkfs} -L first"), FAST);
        assert_eq!(lab.sh(GET_LABEL), "first");
        lab.fails(&set_label("seventeen bytes!!"), 22, "Invalid argument");
        lab.sh(&format!("{}; crash $(daemon)", set_label("second")));
        assert_eq!(lab.sh(GET_LABEL), "second");
        assert_eq!(lab.json("status mnt")["label"], "second");
    }
    Lab::new().fails("mkfs-memsfs dev.img -L 'seventeen bytes!!'", 2, "16 bytes");
}

#[test]
fn a_shutdown_stops_every_request_and_commits_only_if_asked() {
    for (flag, left) in [(0, "late\nsynced"), (1, "late\nsynced"), (2, "synced")] {
        let lab = Lab::shared();
        lab.sh(&format!(
            r#"echo a > mnt/synced; sync mnt/synced; mkdir mnt/late
            perl -e 'open D, "<", "mnt"; $f = pack "L", {flag}; ioctl D, 0x8004587d, $f or die $!'"#
        ));
        lab.fails("touch mnt/more", 1, "Input/output error");
        let before = lab.sh("cksum dev.img");
        let status = lab.run("memsfs unmount mnt").status.code();
        assert_eq!(status, Some(if flag == 2 { 3 } else { 0 }));
        assert_eq!(
            lab.sh("memsfs fsck dev.img > /dev/null; cksum dev.img"),
            before
        );
        lab.mount(FAST);
        assert_eq!(lab.sh("ls mnt"), left);
    }
}

#[test]
fn a_file_handle_outlives_the_mount_and_not_the_file() {
    let lab = Lab::shared();
    lab.sh("mkdir -p mnt/d/e; echo a > mnt/d/e/f");
    let handles = ["mnt/d/e/f", "mnt/d/e"].map(|name| {
        let mut handle = [128_u32; 34];
        let path = CString::new(lab.path(name).as_os_str().as_bytes()).unwrap();
        // SAFETY: the handle has room for the 128 bytes that its first field offers.
        let status = unsafe {
            libc::syscall(
                libc::SYS_name_to_handle_at,
                libc::AT_FDCWD,
                path.as_ptr(),
                handle.as_mut_ptr(),
                &mut 0_i32,
                0,
            )
        };
        assert_eq!(status, 0);
        handle
    });
    let open = |handle: &[u32; 34]| {
        let root = File::open(lab.path("mnt")).unwrap();
        // SAFETY: the kernel only reads the handle, and the descriptor that it returns has no other owner.
        unsafe {
            match libc::syscall(
                libc::SYS_open_by_handle_at,
                root.as_raw_fd(),
                handle.as_ptr(),
                libc::O_CLOEXEC,
            ) {
                -1 => Err(nix::errno::Errno::last()),
                fd => Ok(File::from_raw_fd(fd as i32)),
            }
        }
    };
    lab.remount();
    assert_eq!(
        std::io::read_to_string(open(&handles[0]).unwrap()).unwrap(),
        "a\n"
    );
    let directory = open(&handles[1]).unwrap();
    let path = std::fs::read_link(format!("/proc/self/fd/{}", directory.as_raw_fd()));
    assert_eq!(path.unwrap(), lab.path("mnt/d/e"));
    drop(directory);
    lab.sh("rm -r mnt/d; touch mnt/{1..9}");
    lab.remount();
    assert_eq!(
        handles.map(|handle| open(&handle).err()),
        [Some(nix::errno::Errno::ESTALE); 2]
    );
}

#[test]
fn lsattr_shows_a_generation_that_outlives_the_mount() {
    let lab = Lab::small();
    let before = lab.sh("touch mnt/f; lsattr -v mnt/f");
    let generation = before.split_whitespace().next().unwrap();
    assert_ne!(generation.parse::<u32>().unwrap(), 0);
    lab.remount();
    assert_eq!(lab.sh("lsattr -v mnt/f"), before);
}

#[test]
fn trusted_names_are_listed_only_with_the_capability() {
    let lab = Lab::shared();
    lab.sh("touch mnt/f; setfattr -n trusted.a mnt/f; setfattr -n user.b mnt/f");
    let list = |runner: &str| lab.sh(&format!("{runner} getfattr -m - mnt/f | grep -v '^#'"));
    assert_eq!(list(""), "trusted.a\nuser.b");
    assert_eq!(list("setpriv --bounding-set -sys_admin"), "user.b");
}

#[test]
fn a_late_write_back_keeps_the_time_and_the_capabilities_that_were_set_since() {
    let lab = Lab::shared();
    lab.write_random("mnt/f", 8192);
    let file = File::options()
        .read(true)
        .write(true)
        .open(lab.path("mnt/f"))
        .unwrap();
    // SAFETY: nothing else changes the file's size.
    let mut pages = unsafe { memmap2::MmapMut::map_mut(&file) }.unwrap();
    pages[..5].copy_from_slice(b"hello");
    let capability = [[1_u8, 0, 0, 2], [1, 0, 0, 0], [0; 4], [0; 4], [0; 4]];
    let value = capability.as_flattened();
    // SAFETY: the name ends in NUL, and the value has this length.
    let set = unsafe {
        libc::fsetxattr(
            file.as_raw_fd(),
            c"security.capability".as_ptr(),
            value.as_ptr().cast(),
            value.len(),
            0,
        )
    };
    assert_eq!(set, 0);
    file.set_modified(std::time::UNIX_EPOCH).unwrap();
    drop((pages, file));
    lab.remount();
    assert_eq!(
        lab.sh("head -c 5 mnt/f; stat -c %Y mnt/f; getfattr -m - mnt/f | grep -v '^#'"),
        "hello0\nsecurity.capability"
    );
}
