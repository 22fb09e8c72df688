//! No false alarms: what the commands see around them.

use super::*;

const STORED_PATH: &str = r#"--setup 'pwd -P > path' --run 'cd $(cat path) && echo $MEMSFS_JOB > job && sync job'
    --check 'test $(cat path) = $(pwd -P) && test $(cat job) = $MEMSFS_JOB && test $MEMSFS_JOB -lt 3' --point end --runs 6"#;

#[test]
fn all_commands_see_one_path_also_in_parallel_jobs() {
    let lab = Lab::alone();
    let flags = STORED_PATH.replace('\n', " ");
    for more in ["", "--jobs 3", "--jobs 3 --on ext4"] {
        let report = tested(&lab, &format!("{flags} {more}"));
        assert_eq!(
            (&report["failed"], &report["warnings"]),
            (&json!(0), &json!([])),
            "{report:#}"
        );
    }
    let test = format!("memsfs test {SMALL} --scratch . {flags} --jobs 3");
    let said = lab.sh_as_ordinary_user(&format!(
        "{test} > said; cat said; unshare -U true || exit 0; ! grep warning said"
    ));
    assert!(said.contains("6 runs, 0 failed"), "{said}");
    // A process in a chroot gets no user namespace.
    std::fs::write(
        lab.path("script"),
        format!("cd {}; {test}", lab.path("").display()),
    )
    .unwrap();
    let said = lab.sh(&format!(
        r#"mkdir root; unshare --mount bash -euc 'mount -t tmpfs tmpfs devices; mknod -m 666 devices/fuse c 10 229
        mount --bind devices/fuse /dev/fuse; mount --rbind / root; chroot root {AS_NOBODY} env PATH="$PWD/bin:/usr/bin" sh $PWD/script'"#
    ));
    assert!(
        said.contains("one at a time") && said.contains("6 runs, 0 failed"),
        "{said}"
    );
    assert_nothing_is_left(&lab);
}

#[test]
fn parallel_jobs_keep_no_other_mount_from_ending_and_see_one_that_they_name() {
    let lab = Lab::alone();
    let test = format!("memsfs test {SMALL} --scratch . --jobs 2 --runs 1 --check true");
    lab.sh(&format!(
        r#"mkfs-memsfs dev.img {SMALL}; memsfs mount dev.img mnt {FAST}; touch mnt/f; {test} --run "cat $PWD/mnt/f"
        {test} --run "touch $PWD/started; until test -e $PWD/go; do sleep 0.01; done" &
        until test -e started; do sleep 0.01; done; memsfs unmount mnt; touch go; wait $!"#
    ));
}

#[test]
fn killed_processes_are_gone_where_the_first_process_reaps_nothing() {
    let lab = Lab::alone();
    let flags = "--run 'setsid sleep 600 & echo $! > pid; sync pid' --check '! kill -0 $(cat pid)' --point end --runs 2";
    lab.sh(&format!(
        "unshare -pf --mount-proc timeout 600 memsfs test {SMALL} --scratch . {flags}"
    ));
}

#[test]
fn a_program_may_give_up_root_whatever_the_umask() {
    needs_root();
    let flags =
        format!("--setup 'chown nobody .' --run '{AS_NOBODY} touch $PWD/f' --check true --runs 1");
    Lab::new().sh(&format!(
        "umask 077; memsfs test {SMALL} --scratch . {flags}"
    ));
}

#[test]
fn standard_error_takes_no_room_and_its_end_is_shown() {
    let lab = Lab::new();
    let run = "--run 'seq 300000 >&2; du -sk $(dirname $PWD) --exclude=*.img --exclude=mnt | cut -f 1; touch f'";
    let failure = &tested(&lab, &format!("{run} --check 'cat f' --point end"))["failures"][0];
    assert_eq!(failure["program_errors"][4], "300000");
    assert!(
        failure["acknowledgments"][0]
            .as_str()
            .unwrap()
            .parse::<u64>()
            .unwrap()
            < 200
    );
}

#[test]
fn a_lost_file_is_not_blamed_on_a_relative_path() {
    let lab = Lab::new();
    lab.sh("touch notes");
    let report = tested(
        &lab,
        "--run 'echo a > notes' --check 'cat notes' --point end",
    );
    assert_eq!(
        report["failures"][0]["reason"],
        "the check exited with status 1"
    );
}

#[test]
fn the_kernels_filesystems_need_no_loop_nodes_and_take_mkfs_options() {
    let lab = Lab::alone();
    let has_btrfs = lab
        .run("modprobe -q btrfs; grep -qw btrfs /proc/filesystems")
        .status
        .success();
    for (on, options) in [
        ("ext4", "-b 2048 -E stride=2"),
        ("xfs", "-b size=2048 -l size=64m"),
        ("btrfs", "--mixed"),
    ] {
        if on == "btrfs" && !has_btrfs {
            continue;
        }
        let block = if on == "btrfs" {
            "$(getconf PAGESIZE)"
        } else {
            "2048"
        };
        let check = format!(
            "test $(stat -fc %S .) = {block} && grep -w {on} /proc/mounts | grep -q $PWD && cat f"
        );
        std::fs::write(lab.path("test"), format!("memsfs test --set travel_um=40 --scratch . --on {on} --mkfs-options '{options}' --run 'touch f; sync f .' --check '{check}' --point end")).unwrap();
        let said = lab.sh("mkdir -p dev; unshare -m sh -ec 'mount -t tmpfs t dev; cp -a /dev/fuse /dev/null /dev/zero /dev/urandom /dev/loop-control dev
            mount --bind dev /dev; sh test'");
        assert!(said.contains("gives no terminal"), "{said}");
    }
    assert_nothing_is_left(&lab);
}

#[test]
#[allow(unsafe_code)]
fn a_closure_that_maps_a_file_outlives_the_cut_and_is_refused_a_read_error() {
    let lab = Lab::new();
    let run = |test: memsfs::FailureTest| {
        test.scratch(lab.path("")).run(
            |directory| Ok(std::fs::write(directory.join("f"), [7; 1 << 20])?),
            |directory, output| {
                let file = std::fs::File::open(directory.join("f"))?;
                // SAFETY: nothing changes the file.
                let map = unsafe { memmap2::Mmap::map(&file)? };
                let _ = file.sync_all();
                Ok(write!(output, "{}", map[500_000])?)
            },
            |_, output| match output {
                b"" | b"7" => Ok(()),
                _ => Err("a wrong byte".into()),
            },
        )
    };
    run(memsfs::FailureTest::new().point("before-flush:1").unwrap())
        .unwrap()
        .assert_passed();
    let errors = memsfs::Fault::io_error_rate(memsfs::RequestKind::Read, 1.0);
    let refusal = run(memsfs::FailureTest::new()
        .fault(errors)
        .point("before-flush:1")
        .unwrap());
    assert!(refusal.unwrap_err().to_string().contains("SIGBUS"));
}

#[test]
#[allow(unsafe_code)]
fn a_closure_unmaps_dirty_pages_in_its_callers_process_which_serves_no_mount() {
    use std::{os::unix::ffi::OsStrExt, path::Path, sync::Mutex};
    let lab = Lab::new();
    let scratch = lab.path("").join(std::ffi::OsStr::from_bytes(b"\xff"));
    std::fs::create_dir(&scratch).unwrap();
    let device = memsfs::Parameters::default().set("travel_um", 20).unwrap();
    let plain = memsfs::FailureTest::new()
        .format(memsfs::Format::new().device(device))
        .scratch(&scratch)
        .runs(6);
    let modeled = plain.clone().model(memsfs::CrashModel::Posix);
    for test in [plain.clone(), plain.jobs(2), modeled] {
        let daemons = Mutex::new(Vec::new());
        let setup = |directory: &Path| {
            let program = env!("CARGO_BIN_EXE_memsfs");
            let mut status = std::process::Command::new(program);
            let status = status.args(["status", "--json"]).arg(directory).output()?;
            let status: serde_json::Value = serde_json::from_slice(&status.stdout)?;
            daemons.lock().unwrap().extend(status["pid"].as_u64());
            Ok(std::fs::write(directory.join("db"), [0; 8192])?)
        };
        let program = |directory: &Path, output: &mut dyn std::io::Write| {
            let mut options = std::fs::File::options();
            let file = options.read(true).write(true).open(directory.join("db"))?;
            // SAFETY: nobody else has the file.
            unsafe { memmap2::MmapMut::map_mut(&file)? }.fill(1);
            file.sync_all()?;
            Ok(writeln!(output, "saved")?)
        };
        let check = |directory: &Path, output: &[u8]| {
            assert!(output.is_empty() || std::fs::read(directory.join("db"))? == [1; 8192]);
            Ok(())
        };
        test.run(setup, program, check).unwrap().assert_passed();
        let daemons = daemons.into_inner().unwrap();
        assert!(!daemons.is_empty() && !daemons.contains(&std::process::id().into()));
    }
    assert_eq!(scratch.read_dir().unwrap().count(), 0);
}
