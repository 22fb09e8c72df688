//! Fuzzing an image's header, its record of damage and its tip table, in a file in memory.

use std::{fs::File, os::unix::fs::FileExt, path::Path, sync::LazyLock};

use nix::sys::memfd::{MFdFlags, memfd_create};
use rand::SeedableRng;
use rand_pcg::Pcg64Mcg;
use serde_json::Value;

use super::fuzz_tree::{small_device, small_filesystem};
use crate::{
    device::{BlockDevice, Controller, Member, TipSelection},
    error::Error,
    media::{Mode, State, path_of},
    model::Span,
    timing::Plan,
    volume::{Request, Volume, answer},
};

/// Where the first copy of each record starts, and the frame before its JSON. See docs/format.md.
const RECORD_OFFSETS: [u64; 3] = [0, 64 << 10, 768 << 10];
const FRAME_BYTES: usize = 28;

/// A small image with a filesystem, a remapped defect and a rebuild to do. It is only ever opened
/// read-only, so what a run writes does not stay.
struct Seed {
    file: File,
    /// Each record's frame and its value.
    records: Vec<([u8; FRAME_BYTES], Value)>,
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
        let record = |offset: u64| {
            let (frame, rest) = image[offset as usize..].split_first_chunk()?;
            let value = serde_json::Deserializer::from_slice(rest)
                .into_iter()
                .next()?;
            Some((*frame, value.ok()?))
        };
        Ok(Self {
            file,
            records: Option::from_iter(RECORD_OFFSETS.map(record)).ok_or("a record is not JSON")?,
            written: device.runs(device.everything(), State::Written),
        })
    }

    /// Writes all three records, each with the edits that are for it.
    fn edit(&self, edits: &[[u8; 4]]) -> std::io::Result<()> {
        for (nth, (mut frame, mut value)) in self.records.iter().cloned().enumerate() {
            for &[record, which, scale, digit] in edits {
                if usize::from(record) % RECORD_OFFSETS.len() == nth {
                    replace_number(&mut value, &mut which.into(), scale, digit);
                }
            }
            let json = value.to_string();
            frame[FRAME_BYTES - 4..].copy_from_slice(&(json.len() as u32).to_le_bytes());
            self.file
                .write_all_at(&[&frame, json.as_bytes()].concat(), RECORD_OFFSETS[nth])?;
        }
        Ok(())
    }
}

/// The first byte chooses what is done with the image. Each four after it replace one number in one
/// of the records.
pub fn fuzz_header(input: &[u8]) {
    let Some((&choice, edits)) = input.split_first() else {
        return;
    };
    SEED.edit(edits.as_chunks().0)
        .expect("a file in memory can be written");
    let path = path_of(&SEED.file);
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

/// Replaces the leaf that comes after `skipped` others.
fn replace_number(value: &mut Value, skipped: &mut i32, scale: u8, digit: u8) {
    match value {
        Value::Array(items) => items
            .iter_mut()
            .for_each(|item| replace_number(item, skipped, scale, digit)),
        Value::Object(fields) => fields
            .values_mut()
            .for_each(|field| replace_number(field, skipped, scale, digit)),
        _ if *skipped != 0 => *skipped -= 1,
        _ => {
            *skipped = -1;
            *value = match scale {
                0..64 => (u64::from(digit) << scale).into(),
                64..128 => (u64::from(digit) << (scale - 64)).wrapping_sub(1).into(),
                128..160 => (-i64::from(digit) << (scale - 128)).into(),
                _ => (f64::from(digit) * 10_f64.powi(i32::from(scale) - 208)).into(),
            };
        }
    }
}
