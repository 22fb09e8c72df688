//! POSIX and Linux, in the corners that the public suites leave out.

use std::{
    ffi::OsStr,
    fs::{self, File, TryLockError},
    io::{Read, Write},
    os::{
        fd::AsRawFd,
        unix::{
            ffi::OsStrExt,
            fs::{FileExt, MetadataExt, OpenOptionsExt},
        },
    },
    process::Stdio,
    time::{Duration, UNIX_EPOCH},
};

use nix::{
    errno::Errno,
    fcntl::{AT_FDCWD, AtFlags},
    sys::{
        signal::{Signal, kill},
        statvfs::statvfs,
    },
    unistd::Pid,
};

use crate::support::*;

#[test]
fn entries_can_be_deleted_while_a_large_directory_is_listed() {
    let lab = Lab::small();
    (0..5000).for_each(|nth| drop(File::create(lab.path(&format!("mnt/{nth}"))).unwrap()));
    let deleted = fs::read_dir(lab.path("mnt"))
        .unwrap()
        .map(|entry| fs::remove_file(entry.unwrap().path()).unwrap());
    assert_eq!(
        (deleted.count(), lab.sh("ls -a mnt").as_str()),
        (5000, ".\n..")
    );
}

#[test]
fn an_open_file_outlives_its_name_and_its_directory() {
    let lab = Lab::small();
    fs::create_dir(lab.path("mnt/d")).unwrap();
    let mut file = File::options()
        .create_new(true)
        .read(true)
        .write(true)
        .open(lab.path("mnt/a"))
        .unwrap();
    lab.sh("mv mnt/a mnt/d/b");
    file.write_all(b"renamed").unwrap();
    assert_eq!(
        lab.sh("cat mnt/d/b; rm mnt/d/b; rmdir mnt/d; sync mnt; ls -A mnt"),
        "renamed"
    );
    file.write_all(b", deleted").unwrap();
    assert_eq!(
        fs::read(format!("/proc/self/fd/{}", file.as_raw_fd())).unwrap(),
        b"renamed, deleted"
    );
    assert_eq!(file.metadata().unwrap().nlink(), 0);
    drop(file);
    lab.remount();
    assert_eq!(lab.sh("df --output=iused mnt | tail -1").trim(), "1");
}

/// Fills the filesystem with a file, deletes it, and lets `call` overtake the kernel's word that the file is gone.
fn right_after_a_deletion<T: Send>(lab: &Lab, call: impl FnOnce() -> T + Send) -> T {
    lab.sh("refused cp /dev/zero mnt/filler");
    let daemon = Pid::from_raw(lab.status().pid.unwrap() as i32);
    let hold = "exec perl -e 'sysopen F, \"mnt/filler\", 010000000 or die; unlink \"mnt/filler\" or die; <STDIN>'";
    let mut holder = lab.command(hold);
    let mut holder = holder.stdin(Stdio::piped()).spawn().unwrap();
    lab.sh("while test -e mnt/filler; do sleep 0.01; done");
    let held = statvfs(&lab.path("mnt")).unwrap().blocks_available();
    assert!(held < 100, "a descriptor of O_PATH keeps the file");
    kill(daemon, Signal::SIGSTOP).unwrap();
    lab.sh(&format!(
        "while grep -q '^State:.[^T]' /proc/{daemon}/task/*/status; do sleep 0.01; done"
    ));
    assert!(holder.wait().unwrap().success());
    std::thread::scope(|scope| {
        let caller = scope.spawn(call);
        std::thread::sleep(Duration::from_millis(200));
        kill(daemon, Signal::SIGCONT).unwrap();
        caller.join().unwrap()
    })
}

#[test]
fn the_space_of_a_deleted_file_is_there_for_the_very_next_call() {
    let lab = Lab::mounted("--set travel_um=10", FAST);
    let free = right_after_a_deletion(&lab, || statvfs(&lab.path("mnt")).unwrap());
    assert!(free.blocks_available() > free.blocks() / 2);

    let file = File::create(lab.path("mnt/f")).unwrap();
    // The first write asks for an attribute, and the kernel would speak up after that.
    file.write_at(b"x", 0).unwrap();
    let written = right_after_a_deletion(&lab, || file.write_at(&[7; 1 << 20], 0));
    assert_eq!(written.unwrap(), 1 << 20);
}

#[test]
fn old_bytes_do_not_come_back_when_a_file_shrinks_and_grows() {
    let lab = Lab::small();
    let bytes = lab.write_random("mnt/a", 100_000);
    lab.sh("sync mnt/a; truncate -s 5000 mnt/a; truncate -s 100000 mnt/a");
    lab.remount();
    assert!(lab.read("mnt/a") == [&bytes[..5000], &[0; 95_000]].concat());
}

#[test]
fn renames_can_refuse_and_exchange() {
    let lab = Lab::small();
    lab.sh("echo a > mnt/a; mkdir -p mnt/d/b");
    let [from, to] = ["mnt/a", "mnt/d/b"]
        .map(|name| std::ffi::CString::new(lab.path(name).to_str().unwrap()).unwrap());
    #[allow(unsafe_code, reason = "musl has no function for this call")]
    // SAFETY: both paths end in NUL.
    let rename = |flags: u32| unsafe {
        let here = libc::AT_FDCWD;
        Errno::result(libc::syscall(
            libc::SYS_renameat2,
            here,
            from.as_ptr(),
            here,
            to.as_ptr(),
            flags,
        ))
        .map(drop)
    };
    assert_eq!(
        (
            rename(libc::RENAME_NOREPLACE),
            rename(libc::RENAME_EXCHANGE)
        ),
        (Err(Errno::EEXIST), Ok(()))
    );
    lab.remount();
    assert_eq!(
        lab.sh("cat mnt/d/b; stat -c %h mnt mnt/d mnt/a"),
        "a\n4\n2\n2"
    );
}

#[test]
fn a_temporary_file_has_no_name_until_it_is_linked() {
    let lab = Lab::small();
    let open = || {
        File::options()
            .write(true)
            .custom_flags(libc::O_TMPFILE)
            .open(lab.path("mnt"))
    };
    if !kernel_is_at_least(6, 1) {
        return assert_eq!(open().unwrap_err().raw_os_error(), Some(libc::EOPNOTSUPP));
    }
    let mut kept = open().unwrap();
    let mut dropped = open().unwrap();
    kept.write_all(b"kept").unwrap();
    dropped.write_all(b"dropped").unwrap();
    let handle = format!("/proc/self/fd/{}", kept.as_raw_fd());
    nix::unistd::linkat(
        AT_FDCWD,
        handle.as_str(),
        AT_FDCWD,
        &lab.path("mnt/a"),
        AtFlags::AT_SYMLINK_FOLLOW,
    )
    .unwrap();
    drop((kept, dropped));
    lab.remount();
    assert_eq!(lab.sh("cat mnt/*"), "kept");
}

#[test]
fn fallocate_places_space_by_the_new_size_without_writing_it() {
    let lab = Lab::small();
    let sizes = lab.sh("cd mnt; fallocate -l 50M big; fallocate -l 8K small; touch kept; fallocate -n -l 1M kept; stat -c '%s %b' big small kept");
    assert_eq!(sizes, "52428800 102400\n8192 16\n0 2048");
    let zones =
        |path| lab.json(&format!("map mnt {path}"))["files"][0]["extents"][0]["zone"].clone();
    assert_eq!(
        [zones("big"), zones("small"), zones("kept")],
        ["outer", "center", "outer"]
    );
    assert!(lab.status().io.written_bytes < 1 << 20);
    lab.fails("fallocate -l 1G mnt/small", 1, "No space");
    let bytes = lab.write_random("mnt/a", 30_000);
    lab.sh("fallocate -p -o 100 -l 9000 mnt/a");
    let zero_range = "fallocate -z -o 20000 -l 20000 mnt/a";
    if !kernel_is_at_least(5, 13) {
        lab.fails(zero_range, 1, "not supported");
        lab.remount();
        return assert!(lab.read("mnt/a") == [&bytes[..100], &[0; 9000], &bytes[9100..]].concat());
    }
    lab.sh(zero_range);
    lab.remount();
    assert!(
        lab.read("mnt/a")
            == [
                &bytes[..100],
                &[0; 9000],
                &bytes[9100..20_000],
                &[0; 20_000]
            ]
            .concat()
    );
    assert_eq!(
        lab.sh("cmp -n 50M mnt/big /dev/zero; stat -c %b mnt/a"),
        "72"
    );
}

#[test]
fn times_keep_their_nanoseconds_over_the_whole_range_and_names_are_bytes() {
    let lab = Lab::small();
    let spans = [Duration::new(1, 5), Duration::new(1 << 62, 999_999_999)];
    let times = spans
        .into_iter()
        .flat_map(|span| [UNIX_EPOCH - span, UNIX_EPOCH + span]);
    let files: Vec<_> = (0xfc..=0xff)
        .map(|byte| lab.path("mnt").join(OsStr::from_bytes(&[byte; 255])))
        .zip(times)
        .collect();
    files
        .iter()
        .for_each(|(path, time)| File::create(path).unwrap().set_modified(*time).unwrap());
    lab.remount();
    assert!(
        files
            .iter()
            .all(|(path, time)| path.metadata().unwrap().modified().unwrap() == *time)
    );
    // On musl, the standard library does not ask for the time of creation.
    let born: u64 = lab.sh("stat -c %W mnt/* | sed -n 1p").parse().unwrap();
    assert_eq!(born > 0, kernel_is_at_least(6, 6));
}

#[test]
fn a_read_notes_the_first_access_after_a_change() {
    let lab = Lab::small();
    lab.sh("echo a > mnt/a; touch -a -d @5 mnt/a");
    lab.remount();
    assert_eq!(
        lab.sh("dd if=mnt/a iflag=noatime,direct status=none; stat -c %X mnt/a"),
        "a\n5"
    );
    assert_ne!(lab.sh("cat mnt/a; stat -c %X mnt/a"), "a\n5");
}

#[test]
fn locks_exclude_each_other() {
    let lab = Lab::small();
    let first = File::create(lab.path("mnt/a")).unwrap();
    let second = File::open(lab.path("mnt/a")).unwrap();
    first.lock().unwrap();
    assert!(matches!(
        second.try_lock_shared(),
        Err(TryLockError::WouldBlock)
    ));
    first.unlock().unwrap();
    second.try_lock().unwrap();
}

#[test]
fn direct_and_cached_handles_see_each_others_bytes() {
    let lab = Lab::small();
    let bytes = lab.write_random("mnt/a", 9000);
    let direct = File::options()
        .write(true)
        .custom_flags(libc::O_DIRECT)
        .open(lab.path("mnt/a"))
        .unwrap();
    let mut cached = File::open(lab.path("mnt/a")).unwrap();
    cached.read_exact(&mut [0; 10]).unwrap();
    direct.write_all_at(&[7; 512], 512).unwrap();
    assert!(lab.read("mnt/a") == [&bytes[..512], &[7; 512], &bytes[1024..]].concat());
}

#[test]
fn extended_attributes_have_their_limits() {
    let lab = Lab::small();
    lab.sh("touch mnt/a; big=$(printf %065536d 0); setfattr -n user.big -v $big mnt/a; setfattr -n user.empty mnt/a");
    lab.fails(
        "setfattr -n user.more -v $(printf %065536d 0) mnt/a",
        1,
        "No space",
    );
    lab.fails("setfattr -n other.a mnt/a", 1, "not supported");
    lab.fails("setfattr -x user.none mnt/a", 1, "No such attribute");
    lab.remount();
    assert_eq!(lab.sh("getfattr --only-values -n user.big mnt/a | wc -c; setfattr -x user.big mnt/a; getfattr -d mnt/a"), "65536\n# file: mnt/a\nuser.empty=\"\"");
}

/// The host's own filesystem says what is right.
#[test]
fn acls_and_privileges_behave_as_on_the_host() {
    let script = format!(
        "umask 077; mkdir d; chmod 755 d; setfacl -m d:u:nobody:rwx,d:o::- d; mkdir d/e; touch d/f; ln -s f d/l; cp d/f plain
        {AS_NOBODY} sh -c 'echo a > d/f'; chmod 640 d/f; {AS_NOBODY} sh -c 'echo a > d/f' || echo refused
        setfacl -m g:daemon:x plain; touch gone; setfacl -m u:nobody:r gone; setfacl -b gone; setfacl -k d/e
        n=0; for change in 'echo a >> $0' 'dd if=/dev/zero of=$0 count=1 oflag=direct conv=notrunc' ': > $0' 'fallocate -l 9 $0'; do
            n=$((n + 1)); touch other$n root$n group$n; chmod 6777 other$n root$n; chmod 2666 group$n; {AS_NOBODY} sh -c \"$change\" group$n; {AS_NOBODY} sh -c \"$change\" other$n; sh -c \"$change\" root$n
        done
        touch owned capable foreign; chmod 6755 owned; chown daemon owned
        setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 capable; echo a >> capable
        chown nobody:daemon foreign; chmod 2755 foreign; {AS_NOBODY} setfacl -m u:daemon:r foreign
        stat -c '%n %a' * d/*; getfacl -s * d/*; getfattr -m security.capability capable"
    );
    let lab = Lab::shared();
    lab.sh("mkdir host");
    assert_eq!(
        lab.sh(&format!("cd mnt; {script}")),
        lab.sh(&format!("cd host; {script}"))
    );
    lab.remount();
}

#[test]
#[allow(unsafe_code, reason = "a mapping is what is tested")]
fn a_copy_has_the_pages_that_a_mapping_has_not_handed_over_yet() {
    let lab = Lab::small();
    lab.sh("truncate -s 1M mnt/a");
    let file = File::options()
        .read(true)
        .write(true)
        .open(lab.path("mnt/a"))
        .unwrap();
    // SAFETY: nothing else changes the file.
    let mut map = unsafe { memmap2::MmapMut::map_mut(&file) }.unwrap();
    for at in [500_000, 900_000] {
        map[at] = 1;
        lab.sh("cp --sparse=always mnt/a copy");
        assert!(lab.read("copy") == map[..]);
    }
}
