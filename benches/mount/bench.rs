//! A scratch directory with a mount in it, and fio's figures.

use std::{
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::Command,
    time::Instant,
};

use memsfs::{Status, Target};
use serde_json::Value;

pub struct Bench {
    directory: tempfile::TempDir,
    /// Whom scripts run as, if not as this process.
    uid: Option<u32>,
}

/// What fio measured, for reads and writes together.
#[derive(Clone, Copy)]
pub struct Figures {
    pub iops: f64,
    pub mb_per_s: f64,
    pub mean_ms: f64,
    pub median_ms: f64,
}

impl Bench {
    /// Runs a script that mounts something at `mnt`.
    pub fn with(script: &str) -> Self {
        let bench = Self {
            directory: tempfile::tempdir().unwrap(),
            uid: None,
        };
        bench.sh(&format!("sync -f .; mkdir mnt; {script}"));
        bench
    }

    pub fn mounted(mkfs: &str, mount: &str) -> Self {
        Self::with(&format!(
            "mkfs-memsfs dev.img {mkfs}; memsfs mount dev.img mnt {mount}"
        ))
    }

    /// If this is root, later scripts run as `nobody`, with a copy of the program that it can reach.
    pub fn become_ordinary_user(&mut self) {
        if nix::unistd::geteuid().is_root() {
            self.sh("mkdir bin; cp $(command -v memsfs) bin; chown -R 65534 .");
            self.uid = Some(65534);
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub fn sh(&self, script: &str) -> String {
        let programs = Path::new(env!("CARGO_BIN_EXE_memsfs")).parent().unwrap();
        let path = format!(
            "{}:{}:{}",
            self.path("bin").display(),
            programs.display(),
            std::env::var("PATH").unwrap()
        );
        let mut bash = Command::new("bash");
        if let Some(uid) = self.uid {
            bash.uid(uid).gid(uid);
        }
        let output = bash
            .args(["-ec", script])
            .env("PATH", path)
            .current_dir(&self.directory)
            .output()
            .unwrap();
        assert!(
            output.status.success(),
            "{script}\n{}",
            String::from_utf8_lossy(&output.stderr)
        );
        String::from_utf8_lossy(&output.stdout).into_owned()
    }

    /// Runs a job of examples/fio on a file, with `changes` added to it.
    pub fn fio(&self, job: &str, target: &str, changes: &str) -> Figures {
        let job = std::fs::read_to_string(format!(
            "{}/examples/fio/{job}.fio",
            env!("CARGO_MANIFEST_DIR")
        ))
        .unwrap();
        std::fs::write(self.path("job.fio"), job + &changes.replace(' ', "\n")).unwrap();
        let report: Value = serde_json::from_str(
            &self.sh(&format!("TARGET={target} fio --output-format=json job.fio")),
        )
        .unwrap();
        let figure = |pointer: &str| {
            ["read", "write"]
                .iter()
                .filter_map(|way| report["jobs"][0][way].pointer(pointer)?.as_f64())
                .sum::<f64>()
        };
        Figures {
            iops: figure("/iops"),
            mb_per_s: figure("/bw_bytes") / 1e6,
            mean_ms: figure("/lat_ns/mean") / 1e6,
            median_ms: figure("/clat_ns/percentile/50.000000") / 1e6,
        }
    }

    /// The status since the last call.
    pub fn status(&self) -> Status {
        Target::new(self.path("mnt")).status_and_reset().unwrap()
    }

    pub fn remount(&self, flags: &str) {
        self.sh(&format!(
            "memsfs unmount mnt; memsfs mount dev.img mnt {flags}"
        ));
    }
}

impl Drop for Bench {
    fn drop(&mut self) {
        self.sh("memsfs unmount mnt || fusermount3 -uz mnt || true");
    }
}

pub fn seconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// The median, and the range in parentheses.
pub fn with_range(values: impl IntoIterator<Item = f64>, decimals: usize) -> String {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    let [low, middle, high] = [0, values.len() / 2, values.len() - 1].map(|nth| values[nth]);
    format!("{middle:.decimals$} ({low:.decimals$} to {high:.decimals$})")
}

pub fn head(columns: &[&str]) {
    println!(
        "| {} |\n|{}",
        columns.join(" | "),
        "---|".repeat(columns.len())
    );
}

/// How far `measured` is from `expected`.
pub fn off(measured: f64, expected: f64) -> String {
    format!("{:+.1}%", 100.0 * (measured / expected - 1.0))
}
