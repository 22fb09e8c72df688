//! Fuzzing `controller.nvram`: the manifest of an enclosure, a hybrid or a disk, and the membership table or
//! the saved map beside it.

use std::{fs::File, path::Path, sync::LazyLock};

use tempfile::TempDir;

use super::{fuzz_tree::small_device, json_records::JsonRecords};
use crate::{
    array::{BackingDevice, Enclosure, Hybrid, Raid, Sparing},
    device::BlockDevice,
    error::Error,
    media::{Mode, Nvram},
    model::{Lbn, Span},
    timing::Plan,
    volume::{Format, Request, Volume, answer},
};

/// Where the first copy of each record starts. See docs/format.md.
const RECORD_OFFSETS: [u64; 2] = [0, 20 << 20];
const WRITTEN_SECTORS: usize = 64;

/// A small raw array with written and with lost sectors. It is only ever opened read-only.
struct Seed {
    directory: TempDir,
    records: JsonRecords,
}

static SEEDS: LazyLock<[Seed; 4]> = LazyLock::new(|| {
    let enclosure = Enclosure::new(Raid::Five, 3)
        .spare_members(1)
        .sparing(Sparing::Distributed);
    let formats = [
        Format::new().enclosure(enclosure),
        Format::new().hybrid(Hybrid::cache().mems_size(1 << 20)),
        Format::new().hybrid(Hybrid::write_buffer().mems_size(1 << 20)),
        Format::new().disk(),
    ];
    formats.map(|format| Seed::new(format).expect("the seed is made from sound input"))
});

impl Seed {
    fn new(format: Format) -> Result<Self, Box<dyn std::error::Error>> {
        let directory = tempfile::tempdir()?;
        let path = directory.path();
        format.device(small_device()?).raw(true).create(path)?;
        let mut device = BackingDevice::open(path, Mode::ReadWrite { host_sync: false }, false)?;
        device.write(Lbn(0), &[1; WRITTEN_SECTORS * 512], &mut Plan::default())?;
        if device.has_members() {
            device.mark_lost(Span::new(Lbn(8), 3))?;
            device.mark_lost(Span::new(Lbn(40), 1))?;
        }
        device.close()?;
        let nvram = File::options()
            .read(true)
            .write(true)
            .open(path.join(Nvram::FILE))?;
        Ok(Self {
            records: JsonRecords::read(nvram, &RECORD_OFFSETS)?,
            directory,
        })
    }
}

/// The first byte chooses the array, and what is done with it. Each four after it replace one number in one
/// of the records.
pub fn fuzz_array(input: &[u8]) {
    let Some((&choice, edits)) = input.split_first() else {
        return;
    };
    let seed = &SEEDS[usize::from(choice) % SEEDS.len()];
    seed.records.edit(edits).expect("the seed can be written");
    let path = seed.directory.path();
    let request = match usize::from(choice) / SEEDS.len() % 4 {
        0 => Request::Snapshot { with_fill: true },
        1 => Request::Locate(9),
        _ => return drop(use_array(path)),
    };
    let _ = Volume::open(path, &request.open_options())
        .and_then(|volume| answer(&volume, &request, &mut |_, _| true));
}

fn use_array(path: &Path) -> Result<(), Error> {
    let mut device = BackingDevice::open(path, Mode::ReadOnly, true)?;
    let _ = (device.drives(), device.lost_runs(), device.bad_sectors());
    let mut data = vec![0; WRITTEN_SECTORS * device.sector_bytes()];
    let last = device.sectors().saturating_sub(WRITTEN_SECTORS as u64);
    for start in [Lbn(0), Lbn(last)] {
        device.read(start, &mut data, &mut Plan::default())?;
    }
    Ok(())
}
