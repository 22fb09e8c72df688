//! A scratch directory with an image and a mount point, that cleans up whatever happens.

use std::{
    path::{Path, PathBuf},
    process::{Command, Output, Stdio},
    sync::mpsc,
    time::Duration,
};

use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};
use rand::{Rng, SeedableRng};
use serde_json::Value;

/// A machine that is emulated says how many times as long it takes.
pub fn slowdown() -> u64 {
    std::env::var("MEMSFS_TEST_SLOWDOWN").map_or(1, |factor| factor.parse().unwrap())
}

fn time_limit() -> Duration {
    Duration::from_secs(240 * slowdown())
}

pub const AS_NOBODY: &str = "setpriv --reuid=nobody --regid=nogroup --clear-groups";

/// A device of 128 MB.
pub const SMALL: &str = "--set travel_um=20";
pub const FAST: &str = "--timing off --no-host-sync";

/// Flags of `mkfs-memsfs` for each kind of image, with the file to use on its mount.
pub const KINDS: [(&str, &str); 4] = [
    (SMALL, "mnt/f"),
    ("--set travel_um=20 --raw", "mnt/device"),
    ("--set travel_um=10 --raid 5 --members 3", "mnt/f"),
    ("--hybrid cache --mems-size 16M", "mnt/f"),
];

/// Flags of `mkfs-memsfs` for each kind of hybrid.
pub const HYBRIDS: [&str; 2] = [
    "--hybrid cache --mems-size 8M",
    "--hybrid write-buffer --mems-size 8M",
];

/// Shell functions for scripts. `crash` kills the daemon of `mnt`, and mounts again.
const FUNCTIONS: &str = r#"
    daemon() { memsfs status "${1:-mnt}" --json | grep -oP '"pid": \K\d+'; }
    ended() { while grep -qs '^State:.[^Z]' /proc/"$1"/task/*/status; do sleep 0.01; done; }
    crash() { kill -9 "$1" || true; ended "$1"; memsfs mount dev.img mnt --timing off --no-host-sync "${@:2}"; }
    refused() { if "$@"; then echo "should have failed: $*" >&2; return 1; fi; }
    export -f daemon ended crash refused"#;

/// A new mount namespace gets a copy of every mount, which keeps the mounts of other tests from
/// ending. And `sync` commits theirs. So a test that does either runs alone.
static MOUNT_TABLE: RwLock<()> = RwLock::new(());

#[allow(dead_code, reason = "the guards are only held")]
enum Turn {
    Shared(RwLockReadGuard<'static, ()>),
    Alone(RwLockWriteGuard<'static, ()>),
}

/// Holds `dev.img` and `mnt`, and is the working directory of every command.
pub struct Lab {
    directory: tempfile::TempDir,
    _watchdog: mpsc::Sender<()>,
    _turn: Turn,
}

impl Lab {
    pub fn new() -> Self {
        Self::with(Turn::Shared(MOUNT_TABLE.read_recursive()))
    }

    /// The only lab for as long as it lives, which takes root.
    pub fn alone() -> Self {
        needs_root();
        Self::with(Turn::Alone(MOUNT_TABLE.write()))
    }

    fn with(turn: Turn) -> Self {
        let mode = std::os::unix::fs::PermissionsExt::from_mode(0o755);
        let directory = tempfile::Builder::new()
            .prefix("memsfs-test-")
            .permissions(mode)
            .tempdir()
            .unwrap();
        std::fs::create_dir(directory.path().join("mnt")).unwrap();
        let (watchdog, finished) = mpsc::channel();
        let path = directory.path().to_owned();
        // Without its daemon, whatever hangs on a mount fails.
        std::thread::spawn(move || {
            if finished.recv_timeout(time_limit()) == Err(mpsc::RecvTimeoutError::Timeout) {
                kill_daemons(&path);
            }
        });
        Self {
            directory,
            _watchdog: watchdog,
            _turn: turn,
        }
    }

    pub fn mounted(mkfs: &str, mount: &str) -> Self {
        let lab = Self::new();
        lab.sh(&format!("mkfs-memsfs dev.img {mkfs}"));
        lab.mount(mount);
        lab
    }

    /// A small filesystem that answers at once.
    pub fn small() -> Self {
        Self::mounted(SMALL, FAST)
    }

    /// The same, open to other users, which takes root.
    pub fn shared() -> Self {
        needs_root();
        Self::mounted(SMALL, &format!("{FAST} -o allow_other,suid,dev"))
    }

    pub fn mount(&self, flags: &str) {
        assert!(
            Path::new("/dev/fuse").exists(),
            "these tests mount for real, and /dev/fuse is missing; run `modprobe fuse`, or give the container that device"
        );
        self.sh(&format!("memsfs mount dev.img mnt {flags}"));
    }

    /// Unmounts, insists that the filesystem is clean, and mounts again.
    pub fn remount(&self) {
        self.sh("memsfs unmount mnt && memsfs fsck dev.img");
        self.mount(FAST);
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub fn command(&self, script: &str) -> Command {
        let programs = Path::new(env!("CARGO_BIN_EXE_memsfs")).parent().unwrap();
        let source = env!("CARGO_MANIFEST_DIR");
        let path = std::env::var("PATH").unwrap();
        // Without a path, a command with a `PATH` of its own starts by a fork of this large process.
        let mut command = Command::new("/usr/bin/env");
        command.arg("timeout");
        command.args([
            "-k5",
            &time_limit().as_secs().to_string(),
            "bash",
            "-euo",
            "pipefail",
            "-c",
            &format!("{FUNCTIONS}\n{script}"),
        ]);
        command.env(
            "PATH",
            format!(
                "{}:{source}/target/tools/bin:{path}:/usr/sbin:/sbin",
                programs.display()
            ),
        );
        command
            .env("SOURCE", source)
            .env("LC_ALL", "C")
            .env("MEMSFS_TEST_LAB", self.directory.path());
        command.current_dir(&self.directory).stdin(Stdio::null());
        command
    }

    pub fn run(&self, script: &str) -> Output {
        self.command(script).output().unwrap()
    }

    /// Runs a script that must succeed, and returns its output.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        let output = self.run(&format!(
            "trap 'echo \"failed: $BASH_COMMAND\" >&2' ERR\n{script}"
        ));
        let [out, err] =
            [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
        assert!(
            output.status.success(),
            "{script}\n{}\n{out}\n{err}",
            output.status
        );
        out.trim_end().to_owned()
    }

    /// The same as `nobody`, who owns the lab and may open /dev/fuse. It takes [`Lab::alone`].
    #[track_caller]
    pub fn sh_as_ordinary_user(&self, script: &str) -> String {
        std::fs::write(self.path("script"), script).unwrap();
        self.sh(&format!(
            r#"mkdir devices bin; cp "$(which memsfs)" bin; chown nobody . mnt
            unshare --mount bash -euc 'mount -t tmpfs tmpfs devices; mknod -m 666 devices/fuse c 10 229
            mount --bind devices/fuse /dev/fuse; {AS_NOBODY} env PATH="$PWD/bin:/usr/bin" bash -eux script'"#
        ))
    }

    /// Runs a script that must fail with this status, and say this.
    #[track_caller]
    pub fn fails(&self, script: &str, status: i32, words: &str) {
        let output = self.run(script);
        let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        assert!(
            output.status.code() == Some(status) && said.contains(words),
            "{script}\n{}\n{said}",
            output.status
        );
    }

    /// The report of a command, which may also say that data is lost.
    #[track_caller]
    pub fn json(&self, arguments: &str) -> Value {
        serde_json::from_str(&self.sh(&format!("memsfs {arguments} --json || test $? = 3")))
            .unwrap()
    }

    #[track_caller]
    pub fn status(&self) -> memsfs::Status {
        serde_json::from_value(self.json("status mnt")).unwrap()
    }

    /// Waits for something that the daemon does by itself.
    #[track_caller]
    pub fn until(&self, holds: impl Fn(&memsfs::Status) -> bool) {
        while !holds(&self.status()) {
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.status().pid.unwrap() as i32), signal).unwrap();
    }

    pub fn write_random(&self, name: &str, bytes: usize) -> Vec<u8> {
        let mut data = vec![0; bytes];
        rand_pcg::Pcg64Mcg::seed_from_u64(bytes as u64).fill_bytes(&mut data);
        std::fs::write(self.path(name), &data).unwrap();
        data
    }

    #[track_caller]
    pub fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.path(name)).unwrap()
    }
}

pub fn needs_root() {
    assert!(
        nix::unistd::geteuid().is_root(),
        "this test needs root; scripts/test runs it through sudo"
    );
}

pub fn kernel_is_at_least(major: u32, minor: u32) -> bool {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    let mut numbers = release.split(['.', '-']).map(|n| n.trim().parse().unwrap());
    (numbers.next(), numbers.next()) >= (Some(major), Some(minor))
}

/// Kills the daemons that this lab's commands have started, which carry its mark.
fn kill_daemons(lab: &Path) {
    let mark = format!("MEMSFS_TEST_LAB={}", lab.display());
    for process in std::fs::read_dir("/proc").unwrap().flatten() {
        let environment = std::fs::read(process.path().join("environ")).unwrap_or_default();
        if environment
            .split(|&byte| byte == 0)
            .any(|variable| variable == mark.as_bytes())
            && let Ok(pid) = process.file_name().to_string_lossy().parse()
        {
            let _ = kill(Pid::from_raw(pid), Signal::SIGKILL);
        }
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        // First, because an unmount waits for a daemon that lives.
        kill_daemons(self.directory.path());
        let mounts = std::fs::read_to_string("/proc/self/mounts").unwrap_or_default();
        let points = mounts
            .lines()
            .rev()
            .filter_map(|line| Some(line.split(' ').nth(1)?.replace(r"\040", " ")));
        for point in points.filter(|point| Path::new(point).starts_with(&self.directory)) {
            let _ = Command::new("umount").args(["--lazy", &point]).output();
        }
    }
}
