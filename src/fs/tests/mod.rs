//! The filesystem's promises, without a mount.

mod crashes;
mod damage;
mod grouping;
mod intent_log;
mod oracle;
mod overwrites;
mod placement;
mod reference;
mod request_faults;
mod semantics;
mod simulation;

use std::collections::BTreeSet;

use rand::{Rng, RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::*;
use crate::device::{BlockDevice, memory::MemoryDevice};

fn format<D: BlockDevice + 'static>(device: D, layout: Layout) -> Fs<D> {
    Fs::format(
        device,
        FsParameters::new(layout, 64 << 10, 7).unwrap(),
        Owner::default(),
    )
    .unwrap()
}

/// A filesystem of 20 MB.
fn small() -> Fs<MemoryDevice> {
    format(MemoryDevice::new("g2", 8), Layout::Bipartite)
}

/// At least `count` seeds. `scripts/simulate-faults` chooses the first, and asks for more.
fn seeds(count: u64) -> impl Iterator<Item = u64> {
    let setting = |name| std::env::var(name).map_or(0, |value| value.parse::<u64>().unwrap());
    let first = setting("MEMSFS_SEED");
    let seconds = setting("MEMSFS_SECONDS");
    let started = std::time::Instant::now();
    (first..).take_while(move |seed| *seed < first + count || started.elapsed().as_secs() < seconds)
}

/// Mostly one that may be a record in the intent log.
fn any_commit(random: &mut Pcg64Mcg) -> CommitKind {
    match random.random_range(0..16) {
        0 => CommitKind::Clean,
        1..4 => CommitKind::Full,
        _ => CommitKind::Sync {
            data_only: random.random(),
            starts_log: true,
        },
    }
}

fn random_bytes(seed: u64, bytes: usize) -> Vec<u8> {
    let mut data = vec![0; bytes];
    Pcg64Mcg::seed_from_u64(seed).fill_bytes(&mut data);
    data
}

impl<D: BlockDevice + 'static> Fs<D> {
    /// Opens the device again, as after a crash that lost no write.
    fn reopened(self) -> Self {
        let fs_parameters = self.parameters();
        Self::open(self.into_device(), fs_parameters)
            .map_err(|failure| failure.1)
            .unwrap()
    }

    /// Unmounts, checks, and mounts again.
    fn remounted(mut self) -> Self {
        self.finish_orphans().unwrap();
        self.commit_until_clean().unwrap();
        let free = self.allocator().0.free_blocks();
        let mut fs = self.reopened();
        assert_eq!(fs.check().unwrap().problems, []);
        fs.start_writing().unwrap();
        assert_eq!(fs.allocator().0.free_blocks(), free, "blocks leaked");
        fs
    }

    fn make(&mut self, directory: Ino, name: &str, kind: FileKind) -> Ino {
        let new = NewFile::new(kind, 0o755, Owner::default());
        self.create(directory, Some(name.as_bytes()), new)
            .unwrap()
            .ino
    }

    /// A closed file in the root, which is on the device.
    fn file(&mut self, name: &str, data: &[u8]) -> Ino {
        let ino = self.make(Ino::ROOT, name, FileKind::Regular);
        for (nth, piece) in (0..).zip(data.chunks(128 << 10)) {
            assert_eq!(
                self.write(ino, nth << 17, piece, IoMode::Buffered),
                Ok(piece.len())
            );
        }
        self.close(ino, false).unwrap();
        self.write_back(ino).unwrap();
        ino
    }

    fn zones_of(&mut self, ino: Ino) -> Vec<Zone> {
        let extents = self.extents(ino).unwrap();
        let zones = BTreeSet::from_iter(extents.iter().map(|extent| extent.zone));
        zones.into_iter().collect()
    }

    fn contents(&mut self, ino: Ino) -> FsResult<Vec<u8>> {
        self.read(ino, 0, usize::MAX, IoMode::Buffered)
    }

    fn truncate(&mut self, ino: Ino, size: u64) -> FsResult<()> {
        self.change(
            ino,
            SetAttributes {
                size: Some(size),
                ..SetAttributes::default()
            },
        )
        .map(drop)
    }
}
