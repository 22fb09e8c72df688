//! Aging a filesystem: it is filled with small and large files and thinned out at random, twice. Large files only
//! get their blocks, and no data, so that takes seconds.

use std::{
    io::{self, ErrorKind},
    path::{Path, PathBuf},
    process::{ExitCode, Stdio},
};

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::aged_files::{AgedFiles, Content};
use crate::{
    error::{Error, Result},
    fs::{BLOCK_BYTES, Ino},
    harness::{one_line, this_program_as},
    media::Mode,
    volume::{OpenOptions, Volume},
};

/// Its arguments are the mount point, the share and the seed.
pub(crate) const AGING_NAME: &str = "memsfs-aging";

/// The directory that it makes.
const AGED: &str = "aged";

pub(super) const MAX_SHARE: f64 = 0.9;

/// Each round fills the filesystem this far beyond the share that is to remain, but no further than the second.
const OVERSHOOT: f64 = 4.0 / 3.0;
const MAX_FILL: f64 = 0.95;
const ROUNDS: usize = 2;

/// Each directory gets one large file and so many small ones.
const SMALL_FILES: usize = 23;
const MAX_SMALL_BYTES: u64 = 60_000;
const MAX_LARGE_BYTES: u64 = 16 << 20;

pub(super) fn age_image(image: &Path, share: f64, seed: u64) -> Result<()> {
    let mode = Mode::ReadWrite { host_sync: false };
    let volume = Volume::open(image, &OpenOptions::offline(mode, true))?;
    volume.start()?;
    Aging::new(&volume, &Ino::ROOT, seed)
        .and_then(|aging| aging.run(share))
        .map_err(|cause| Error::io("the aging failed", cause))?;
    volume.close()
}

/// In a process of its own, because this one serves the mount and could not be killed while it waits for itself.
pub(super) fn age_mount(directory: &Path, share: f64, seed: u64) -> Result<()> {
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
        .and_then(|(share, seed)| Aging::new(&*directory, &directory, seed)?.run(share));
    aged.map_or_else(
        |cause| {
            eprintln!("{cause}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

/// It counts the space itself, because filesystems free theirs at moments that do not repeat.
struct Aging<'a, F: AgedFiles + ?Sized> {
    place: &'a F,
    root: F::Directory,
    random: Pcg64Mcg,
    capacity_bytes: u64,
    used_bytes: u64,
    directories: u64,
    /// Each with its name and the space that it takes.
    files: Vec<(F::Directory, String, u64)>,
}

impl<'a, F: AgedFiles + ?Sized> Aging<'a, F> {
    fn new(place: &'a F, top: &F::Directory, seed: u64) -> io::Result<Self> {
        Ok(Self {
            place,
            root: place.add_directory(top, AGED)?,
            random: Pcg64Mcg::seed_from_u64(seed),
            capacity_bytes: place.available_bytes()?,
            used_bytes: 0,
            directories: 0,
            files: Vec::new(),
        })
    }

    fn run(mut self, share: f64) -> io::Result<()> {
        for _ in 0..ROUNDS {
            self.fill_to((share * OVERSHOOT).min(MAX_FILL))?;
            self.place.sync()?;
            while self.used_share() > share {
                let nth = self.random.random_range(0..self.files.len());
                let (directory, name, bytes) = self.files.swap_remove(nth);
                self.place.remove(&directory, &name)?;
                self.used_bytes -= bytes;
            }
            self.place.sync()?;
        }
        Ok(())
    }

    fn used_share(&self) -> f64 {
        self.used_bytes as f64 / self.capacity_bytes as f64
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
        let directory = self
            .place
            .add_directory(&self.root, &self.directories.to_string())?;
        let most = MAX_LARGE_BYTES.min(self.capacity_bytes / 64).max(16);
        let bytes = self.random.random_range(most / 16..=most);
        self.add_file(&directory, "large".to_owned(), Content::Reserved(bytes))?;
        for nth in 0..SMALL_FILES {
            // Log-normal, with a median of 4 kB.
            let normal = (0..12).map(|_| self.random.random::<f64>()).sum::<f64>() - 6.0;
            let bytes = ((8.3 + 1.3 * normal).exp() as u64).min(MAX_SMALL_BYTES);
            self.add_file(&directory, nth.to_string(), Content::Written(bytes))?;
        }
        Ok(())
    }

    fn add_file(
        &mut self,
        directory: &F::Directory,
        name: String,
        content: Content,
    ) -> io::Result<()> {
        self.place.add_file(directory, &name, content)?;
        let (Content::Reserved(bytes) | Content::Written(bytes)) = content;
        let bytes = bytes.next_multiple_of(BLOCK_BYTES);
        self.used_bytes += bytes;
        self.files.push((directory.clone(), name, bytes));
        Ok(())
    }
}
