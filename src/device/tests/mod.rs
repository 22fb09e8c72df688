//! The controller's promises, on real images.

mod compression;
mod conversion;
mod damage;

use std::{os::unix::fs::FileExt, path::PathBuf};

use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::*;
use crate::{
    media::{Mode, State, TipId},
    model::{Lbn, Op, Parameters, Span},
    timing::Plan,
};

const READ_WRITE: Mode = Mode::ReadWrite { host_sync: false };

/// A device that is full of known bytes.
struct Full {
    device: Controller,
    bytes: Vec<u8>,
    random: Pcg64Mcg,
    path: PathBuf,
    _directory: tempfile::TempDir,
}

impl Full {
    fn new(preset: &str, settings: &[(&str, u32)]) -> Self {
        let set = |parameters: Parameters, (key, value): &(&str, u32)| {
            parameters.set(key, value).unwrap()
        };
        Self::of(
            settings.iter().fold(
                Parameters::preset(preset)
                    .unwrap()
                    .set("travel_um", 8)
                    .unwrap(),
                set,
            ),
        )
    }

    fn of(parameters: Parameters) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("dev.img");
        let mut device = Controller::create_and_open(&path, &parameters).unwrap();
        let mut random = Pcg64Mcg::seed_from_u64(7);
        let mut bytes = vec![0; parameters.capacity_bytes().unwrap() as usize];
        random.fill_bytes(&mut bytes);
        assert_eq!(
            device.write(Lbn(0), &bytes, &mut Plan::default()).unwrap(),
            []
        );
        Self {
            device,
            bytes,
            random,
            path,
            _directory: directory,
        }
    }

    fn g2() -> Self {
        Self::new("g2", &[])
    }

    /// Opens the image again, as after a kill: nothing is saved first.
    fn killed(self, mode: Mode) -> Self {
        drop(self.device);
        Self {
            device: Controller::open(&self.path, mode).unwrap(),
            ..self
        }
    }

    fn crash(&mut self, choice: TipSelection, silent: bool) -> Vec<TipId> {
        self.device
            .crash(&choice, silent, &mut self.random)
            .unwrap()
    }

    fn crash_under(&mut self, lbn: u64, count: u64) -> Vec<TipId> {
        self.crash(TipSelection::UnderSector { lbn, count }, false)
    }

    fn rebuild(&mut self) {
        while self.device.needs_rebuild() {
            self.device.rebuild_step(&mut Plan::background()).unwrap();
        }
    }

    fn scrub(&mut self) -> u64 {
        let before = self.device.errors().corrected_sectors;
        self.device
            .scrub(self.device.everything(), &mut Plan::background())
            .unwrap();
        self.device.errors().corrected_sectors - before
    }

    /// Reads everything, insists that what comes back is right, and returns what does not come back.
    fn unreadable(&mut self) -> Vec<Lbn> {
        let mut read = vec![0xee; self.bytes.len()];
        let lost = self
            .device
            .read(Lbn(0), &mut read, &mut Plan::default())
            .unwrap();
        let size = self.device.sector_bytes();
        for (lbn, (got, wanted)) in (0..).zip(read.chunks(size).zip(self.bytes.chunks(size))) {
            assert!(
                got == wanted || lost.binary_search(&Lbn(lbn)).is_ok(),
                "wrong bytes in sector {lbn}"
            );
        }
        lost
    }

    fn plan_of_reading(&mut self, span: Span) -> Vec<(Op, Span)> {
        let mut plan = Plan::default();
        let mut data = vec![0; 512 * span.sectors as usize];
        assert_eq!(
            self.device.read(span.start, &mut data, &mut plan).unwrap(),
            []
        );
        plan.accesses()
            .iter()
            .map(|(_, access)| (access.op, access.span))
            .collect()
    }

    /// Overwrites subsectors in the file, as another program would.
    fn scribble(&mut self, lbn: u64, indexes: impl IntoIterator<Item = usize>) {
        let file = std::fs::File::options()
            .write(true)
            .open(&self.path)
            .unwrap();
        let subsectors = self.device.locate(Lbn(lbn)).unwrap().subsectors;
        for index in indexes {
            file.write_all_at(b"scribble", subsectors[index].data_offset)
                .unwrap();
        }
    }

    fn sectors_on_the_group_of(&self, lbn: u64) -> Vec<Lbn> {
        let together = |other: &Lbn| {
            self.device
                .fail_together(Span::new(Lbn(lbn), 1), Span::new(*other, 1))
        };
        self.device.everything().lbns().filter(together).collect()
    }
}
