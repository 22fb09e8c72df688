//! Entry points for the benchmarks and the fuzzers. A fuzzer's build skips the checksums, so its
//! edits to a sound image reach the code behind them.

use std::{fs::File, os::unix::fs::FileExt, path::PathBuf, sync::LazyLock};

use rand::SeedableRng;

use crate::{
    device::{BlockDevice, Controller, Member, TipSelection},
    error::Result,
    fs::{Fallocate, FileKind, Fs, FsParameters, Ino, IoMode, Layout, NewFile, Owner},
    media::{Mode, State},
    model::{Lbn, Parameters},
    sim::{Simulation, Workload},
    text::decode,
    timing::Plan,
    volume::{Request, Volume},
};

pub use crate::ecc::encoders;

/// A small image with some of everything. It is only ever opened to look, so writes stay in memory.
struct SeedImage {
    path: PathBuf,
    fs_parameters: FsParameters,
    metadata: Vec<Lbn>,
    _directory: tempfile::TempDir,
}

static SEED_IMAGE: LazyLock<SeedImage> =
    LazyLock::new(|| seed_image().expect("the specimen is made from sound input"));

fn seed_image() -> std::result::Result<SeedImage, Box<dyn std::error::Error>> {
    let (directory, random) = (
        tempfile::tempdir()?,
        &mut rand_pcg::Pcg64Mcg::seed_from_u64(1),
    );
    let path = directory.path().join("dev.img");
    let (device, new) = Controller::create(&path, &Parameters::default().set("travel_um", 4)?)?;
    let mut fs = Fs::format(
        device,
        FsParameters::new(Layout::Bipartite, 8192, 1)?,
        Owner::default(),
    )?;
    let mut parent = Ino::ROOT;
    for nth in 0..40 {
        let kind = [FileKind::Directory, FileKind::Symlink]
            .get(nth % 10)
            .copied()
            .unwrap_or(FileKind::Regular);
        let target: &[u8] = if kind == FileKind::Symlink {
            b"target"
        } else {
            b""
        };
        let ino = fs
            .create(
                parent,
                Some(format!("{nth:099}").as_bytes()),
                NewFile {
                    target,
                    ..NewFile::new(kind, 0o755, Owner::default())
                },
            )?
            .ino;
        fs.set_xattr(ino, b"user.a", Some(b"b"), None)?;
        match kind {
            FileKind::Directory => parent = ino,
            FileKind::Regular => {
                fs.write(ino, 5000, &[1; 6000], IoMode::Direct)?;
                fs.fallocate(ino, 20_000, 100, Fallocate::Reserve { keep_size: false })?;
            }
            _ => {}
        }
    }
    fs.commit_until_clean()?;
    let fs_parameters = fs.parameters();
    let (device, mut metadata) = (fs.device(), Vec::new());
    for lbn in device
        .runs(device.everything(), State::Written)
        .into_iter()
        .flat_map(|run| run.lbns())
        .step_by(8)
    {
        let mut sector = [0; 512];
        device.read(lbn, &mut sector, &mut Plan::default())?;
        metadata.extend((sector[0] > 1).then_some(lbn));
    }
    device.defect_at(500, (0, 0), 30)?;
    device.scrub(device.everything(), &mut Plan::default())?;
    device.crash(&TipSelection::Listed(vec![3, 6800]), false, random)?;
    device.set_label(serde_json::json!({ "filesystem": fs_parameters }))?;
    device.flush()()?;
    new.finish(false)?;
    Ok(SeedImage {
        path,
        fs_parameters,
        metadata,
        _directory: directory,
    })
}

/// Each four bytes of `edits` set one byte of a tree node or a superblock.
pub fn fuzz_tree(edits: &[u8]) {
    let open = || {
        let mut device = Controller::open(&SEED_IMAGE.path, Mode::ReadOnly).ok()?;
        for &[block, high, low, byte] in edits.as_chunks().0.iter().take(64) {
            let (lbn, mut page) = (
                SEED_IMAGE.metadata[usize::from(block) % SEED_IMAGE.metadata.len()],
                [0; 4096],
            );
            device.read(lbn, &mut page, &mut Plan::default()).ok()?;
            page[usize::from(u16::from_be_bytes([high, low])) % 4096] = byte;
            device.write(lbn, &page, &mut Plan::default()).ok()?;
        }
        Fs::open(device, SEED_IMAGE.fs_parameters).ok()
    };
    if let Some(mut fs) = open() {
        match edits.len() % 2 {
            0 => fs.exercise(),
            _ => _ = fs.repair(),
        }
    }
}

/// Each four bytes of `edits` replace one number in the header, the damage or the tip table.
pub fn fuzz_header(edits: &[u8]) {
    const FRAME_BYTES: usize = 28;
    const RECORD_OFFSETS: [u64; 3] = [0, 64 << 10, 768 << 10];
    let file = File::options()
        .read(true)
        .write(true)
        .open(&SEED_IMAGE.path)
        .expect("the specimen exists");
    let originals = RECORD_OFFSETS.map(|offset| {
        let mut record = vec![0; 16 << 10];
        file.read_exact_at(&mut record, offset)
            .map(|()| record)
            .unwrap_or_default()
    });
    for (nth, (offset, original)) in RECORD_OFFSETS.into_iter().zip(&originals).enumerate() {
        let mut values = serde_json::Deserializer::from_slice(&original[FRAME_BYTES..]).into_iter();
        let mut value: serde_json::Value = values
            .next()
            .and_then(|value| value.ok())
            .unwrap_or_default();
        for &[_, which, scale, digit] in edits
            .as_chunks()
            .0
            .iter()
            .filter(|edit| usize::from(edit[0]) % 3 == nth)
        {
            replace_number(&mut value, &mut which.into(), scale, digit);
        }
        let json = value.to_string();
        let length = (json.len() as u32).to_le_bytes();
        let _ = file.write_all_at(
            &[&original[..FRAME_BYTES - 4], &length, json.as_bytes()].concat(),
            offset,
        );
    }
    for request in [
        Request::Snapshot { with_fill: true },
        Request::Map(Vec::new()),
        Request::Locate(5000),
    ] {
        let _ = Volume::open(&SEED_IMAGE.path, &request.open_options())
            .and_then(|volume| volume.answer(&request, &mut |_, _| true));
    }
    if let Ok(mut device) = Controller::open(&SEED_IMAGE.path, Mode::ReadOnly) {
        let _ = (
            device.scrub(device.everything(), &mut Plan::default()),
            device.rebuild_step(&mut Plan::default()),
            device.tip_map().states(),
        );
    }
    for (offset, original) in RECORD_OFFSETS.into_iter().zip(&originals) {
        let _ = file.write_all_at(original, offset);
    }
}

fn replace_number(value: &mut serde_json::Value, skipped: &mut i32, scale: u8, digit: u8) {
    use serde_json::Value;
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

/// Reads the bytes as a trace and as a device file, and simulates what comes of them.
pub fn fuzz_text(bytes: &[u8]) {
    use crate::{
        sim::Source,
        trace::{Trace, TraceOptions},
    };
    let trace = Trace::from_stream(Box::new(bytes), &TraceOptions::default());
    let by_arrival = trace
        .as_ref()
        .ok()
        .and_then(|trace| trace.by_arrival().ok());
    for trace in trace.into_iter().chain(by_arrival) {
        let _ = Simulation::new(Workload::new(Source::Trace(trace.into()))).run();
    }
    if let Ok(device) = decode(bytes).and_then(|text| Parameters::from_toml(&text)) {
        let _ = Simulation::new(Workload::random().requests(20))
            .device(device)
            .run();
    }
}

/// Measured against modeled milliseconds, for each of some devices.
pub fn latency_plot(series: &[(&str, Vec<(f64, f64)>)]) -> Result<String> {
    use crate::{
        plot::{Axis, Mark, Plot},
        view::plot::svg,
    };
    let plot = Plot::new(
        "4 KiB direct reads at random",
        Axis::linear("modeled, ms"),
        Axis::linear("measured by fio, ms"),
    );
    let plot = series.iter().fold(plot, |plot, (name, points)| {
        plot.with(Mark::Dots, name, points.iter().copied())
    });
    let longest = series
        .iter()
        .flat_map(|series| &series.1)
        .map(|point| point.0)
        .fold(0.0, f64::max);
    svg(&[plot.with(Mark::Line, "equal", [(0.0, 0.0), (longest, longest)])])
}
