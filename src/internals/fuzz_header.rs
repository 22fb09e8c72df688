//! Fuzzing an image's header, its record of damage and its tip table, in a file in memory.

use std::{fs::File, os::unix::fs::FileExt, path::Path, sync::LazyLock};

use nix::sys::memfd::{MFdFlags, memfd_create};
use rand::SeedableRng;
use rand_pcg::Pcg64Mcg;

use super::{
    fuzz_tree::{small_device, small_filesystem},
    json_records::JsonRecords,
};
use crate::{
    device::{BlockDevice, Controller, Member, TipSelection},
    error::Error,
    media::{Mode, State, path_of},
    model::Span,
    timing::Plan,
    volume::{Request, Volume, answer},
};

/// Where the first copy of each record starts. See docs/format.md.
const RECORD_OFFSETS: [u64; 3] = [0, 64 << 10, 768 << 10];

/// A small image with a filesystem, a remapped defect and a rebuild to do. It is only ever opened
/// read-only, so what a run writes does not stay.
struct Seed {
    records: JsonRecords,
    written: Vec<Span>,
}

static SEED: LazyLock<Seed> =
    LazyLock::new(|| Seed::new().expect("the seed is made from sound input"));

impl Seed {
    fn new() -> Result<Self, Box<dyn std::error::Error>> {
        let directory = tempfile::tempdir()?;
        let path = directory.path().join("dev.img");
        let (device, new) = Controller::create(&path, &small_device()?.set("spare_tips", 4)?)?;
        let mut fs = small_filesystem(device)?;
        let label = serde_json::json!({ "filesystem": fs.parameters() });
        let device = fs.device();
        device.defect_at(500, (0, 0), 3)?;
        device.scrub(device.everything(), &mut Plan::default())?;
        device.crash(
            &TipSelection::Listed(vec![3, 2720]),
            false,
            &mut Pcg64Mcg::seed_from_u64(1),
        )?;
        device.set_label(label)?;
        device.flush()()?;
        new.finish(false)?;

        let image = std::fs::read(&path)?;
        let file = File::from(memfd_create("image", MFdFlags::MFD_CLOEXEC)?);
        file.write_all_at(&image, 0)?;
        Ok(Self {
            records: JsonRecords::read(file, &RECORD_OFFSETS)?,
            written: device.runs(device.everything(), State::Written),
        })
    }
}

/// The first byte chooses what is done with the image. Each four after it replace one number in one
/// of the records.
pub fn fuzz_header(input: &[u8]) {
    let Some((&choice, edits)) = input.split_first() else {
        return;
    };
    SEED.records
        .edit(edits)
        .expect("a file in memory can be written");
    let path = path_of(&SEED.records.file);
    let request = match choice {
        0 => Request::Snapshot { with_fill: true },
        1 => Request::Map(Vec::new()),
        2 => Request::Locate(2000),
        _ => return drop(use_controller(&path, choice)),
    };
    let _ = Volume::open(&path, &request.open_options())
        .and_then(|volume| answer(&volume, &request, &mut |_, _| true));
}

fn use_controller(path: &Path, choice: u8) -> Result<(), Error> {
    let mut device = Controller::open(path, Mode::ReadOnly)?;
    let plan = &mut Plan::default();
    let run = SEED.written[usize::from(choice / 4) % SEED.written.len()];
    let span = device.within(Span::new(run.start, run.sectors.min(8)))?;
    match choice % 4 {
        0 => device.scrub(span, plan),
        1 => device.rebuild_step(plan),
        2 => device
            .write(span.start, &vec![1; device.sector_bytes()], plan)
            .map(drop),
        _ => {
            let _ = (
                device.health(),
                device.tip_map().states(),
                device.bad_sectors(),
            );
            device.locate(span.start).map(drop)
        }
    }
}
