//! Aging a filesystem: it is filled with small and large files and thinned out at random, twice. Large files only
//! get their blocks, and no data, so that takes seconds.

use std::{
    fs::File,
    io::{self, ErrorKind},
    path::{Path, PathBuf},
    process::{ExitCode, Stdio},
};

use nix::fcntl::{FallocateFlags, fallocate};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::{
    error::{Error, Result},
    harness::{one_line, this_program_as},
};

/// Its arguments are the directory to make, the share and the seed.
pub(crate) const AGING_NAME: &str = "memsfs-aging";

pub(super) const MAX_SHARE: f64 = 0.9;

/// Each round fills the filesystem this far beyond the share that is to remain, but no further than the second.
const OVERSHOOT: f64 = 4.0 / 3.0;
const MAX_FILL: f64 = 0.95;
const ROUNDS: usize = 2;

/// Each directory gets one large file and so many small ones.
const SMALL_FILES: usize = 23;
const MAX_SMALL_BYTES: u64 = 60_000;
const MAX_LARGE_BYTES: u64 = 16 << 20;
const BLOCK_BYTES: u64 = 4096;

/// In a process of its own, because this one serves the mount and could not be killed while it waits for itself.
pub(super) fn age(directory: &Path, share: f64, seed: u64) -> Result<()> {
    let mut aging = this_program_as(AGING_NAME);
    aging
        .arg(directory)
        .args([share.to_string(), seed.to_string()]);
    let ended = aging.stdin(Stdio::null()).output();
    let ended = ended.map_err(|cause| Error::io("cannot start the aging", cause))?;
    ended.status.success().then_some(()).ok_or_else(|| {
        let cause = one_line(&String::from_utf8_lossy(&ended.stderr));
        Error::failed(format!("the aging failed with {}: {cause}", ended.status))
    })
}

pub(crate) fn run_aging() -> ExitCode {
    let mut arguments = std::env::args_os().skip(1);
    let directory = PathBuf::from(arguments.next().unwrap_or_default());
    let mut next = || arguments.next()?.into_string().ok();
    let share = next().and_then(|share| share.parse().ok());
    let seed = next().and_then(|seed| seed.parse().ok());
    let aged = share
        .zip(seed)
        .ok_or(ErrorKind::InvalidInput.into())
        .and_then(|(share, seed)| Aging::new(directory, seed)?.run(share));
    aged.map_or_else(
        |cause| {
            eprintln!("{cause}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

/// It counts the space itself, because filesystems free theirs at moments that do not repeat.
struct Aging {
    root: PathBuf,
    random: Pcg64Mcg,
    capacity_bytes: u64,
    used_bytes: u64,
    directories: u64,
    /// Each with the space that it takes.
    files: Vec<(PathBuf, u64)>,
}

impl Aging {
    fn new(root: PathBuf, seed: u64) -> io::Result<Self> {
        std::fs::create_dir(&root)?;
        let space = nix::sys::statvfs::statvfs(&root)?;
        Ok(Self {
            root,
            random: Pcg64Mcg::seed_from_u64(seed),
            capacity_bytes: space.blocks_available() * space.fragment_size(),
            used_bytes: 0,
            directories: 0,
            files: Vec::new(),
        })
    }

    fn run(mut self, share: f64) -> io::Result<()> {
        for _ in 0..ROUNDS {
            self.fill_to((share * OVERSHOOT).min(MAX_FILL))?;
            self.sync()?;
            while self.used_share() > share {
                let nth = self.random.random_range(0..self.files.len());
                let (path, bytes) = self.files.swap_remove(nth);
                std::fs::remove_file(path)?;
                self.used_bytes -= bytes;
            }
            self.sync()?;
        }
        Ok(())
    }

    fn used_share(&self) -> f64 {
        self.used_bytes as f64 / self.capacity_bytes as f64
    }

    /// `fsync` reaches memsfs on every kernel, and `syncfs` writes all files of the others.
    fn sync(&self) -> io::Result<()> {
        let root = File::open(&self.root)?;
        nix::unistd::syncfs(&root)?;
        root.sync_all()
    }

    /// It stops early if metadata has taken the rest of the space.
    fn fill_to(&mut self, share: f64) -> io::Result<()> {
        while self.used_share() < share {
            match self.add_directory() {
                Err(cause) if cause.kind() == ErrorKind::StorageFull => break,
                added => added?,
            }
        }
        Ok(())
    }

    fn add_directory(&mut self) -> io::Result<()> {
        self.directories += 1;
        let directory = self.root.join(self.directories.to_string());
        std::fs::create_dir(&directory)?;
        let most = MAX_LARGE_BYTES.min(self.capacity_bytes / 64).max(16);
        let bytes = self.random.random_range(most / 16..=most);
        let large = directory.join("large");
        fallocate(
            File::create(&large)?,
            FallocateFlags::empty(),
            0,
            bytes as i64,
        )?;
        self.note(large, bytes);
        for nth in 0..SMALL_FILES {
            // Log-normal, with a median of 4 kB.
            let normal = (0..12).map(|_| self.random.random::<f64>()).sum::<f64>() - 6.0;
            let bytes = ((8.3 + 1.3 * normal).exp() as u64).min(MAX_SMALL_BYTES);
            let small = directory.join(nth.to_string());
            std::fs::write(&small, vec![b'x'; bytes as usize])?;
            self.note(small, bytes);
        }
        Ok(())
    }

    fn note(&mut self, path: PathBuf, bytes: u64) {
        let bytes = bytes.next_multiple_of(BLOCK_BYTES);
        self.used_bytes += bytes;
        self.files.push((path, bytes));
    }
}
