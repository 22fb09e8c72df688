//! A volume without a mount: its commit thread, and commands that go in steps with a remount between two of them.

use std::{
    os::unix::fs::MetadataExt,
    path::Path,
    sync::{Arc, mpsc},
    thread,
    time::Duration,
};

use super::{
    convert::convert,
    inject::inject,
    maintenance::{finish_maintenance, maintain, rebuild, scrub},
    report::status,
    *,
};
use crate::{
    array::{Enclosure, Raid},
    error::Result,
    fs::{FileKind, FsError, Ino, IoMode, NewFile, Operation, Owner},
    media::Mode,
    model::Parameters,
    timing::{Arrival, Plan},
};

const READ_WRITE: Mode = Mode::ReadWrite { host_sync: false };

/// A volume with the file `f`.
fn filled(image: &Path, format: Format, bytes: usize) -> Volume {
    let parameters = Parameters::default().set("travel_um", 10).unwrap();
    format.device(parameters).create(image).unwrap();
    let options = OpenOptions {
        is_mounted: true,
        ..OpenOptions::offline(READ_WRITE, true)
    };
    let volume = Volume::open(image, &options).unwrap();
    volume.start().unwrap();
    let written = volume.with_files(&mut Plan::default(), |fs| {
        let new = NewFile::new(FileKind::Regular, 0o644, Owner::default());
        let create = Operation::Create {
            directory: Ino::ROOT,
            name: Some(b"f"),
            new,
        };
        let write = Operation::Write {
            ino: fs.apply(create)?.inode()?.ino,
            offset: 0,
            data: &vec![7; bytes],
            io_mode: IoMode::Direct,
        };
        Ok(fs.apply(write)?.written_bytes())
    });
    assert_eq!(written, Ok(bytes));
    commit_until_clean(&volume).unwrap();
    volume
}

fn remount_and_back(volume: &Volume) {
    remount(volume, Mode::ReadOnly).unwrap();
    remount(volume, READ_WRITE).unwrap();
}

fn to_spares(volume: &Volume, groups: u64, progress: Progress<'_>) -> Result<Converted> {
    convert(volume, Conversion::ToSpares(groups), false, progress)
}

#[test]
fn the_commit_thread_answers_each_sync_once_it_is_durable_or_has_failed() {
    let directory = tempfile::tempdir().unwrap();
    let image = directory.path().join("dev.img");
    let volume = Arc::new(filled(&image, Format::new(), 4096));
    let thread = CommitThread::start(Arc::clone(&volume), false).unwrap();
    let sync = |scope| {
        let (sender, answer) = mpsc::channel();
        thread.sync(SyncRequest {
            pid: None,
            arrival: Arrival::now(),
            scope,
            data_only: false,
            reply: Box::new(move |synced| sender.send(synced).unwrap()),
        });
        answer
    };
    let unlink = Operation::Unlink((Ino::ROOT, b"f"));
    volume
        .with_files(&mut Plan::default(), |fs| fs.apply(unlink))
        .unwrap();
    let answers = [SyncScope::File(Ino::ROOT), SyncScope::AllFiles].map(sync);
    assert_eq!(
        answers.map(|answer| answer.recv().unwrap()),
        [Ok(()), Ok(())]
    );
    strike_now(&volume, &Fault::power_cut(), 0).unwrap();
    assert!(sync(SyncScope::LastChange).recv().unwrap().is_err());
    volume.close().unwrap();
    let reopened = Volume::open(&image, &OpenOptions::offline(Mode::ReadOnly, true)).unwrap();
    let found = reopened.with_files(&mut Plan::default(), |fs| fs.lookup(Ino::ROOT, b"f"));
    assert_eq!(found, Err(FsError::NotFound));
}

#[test]
fn a_conversion_that_a_remount_interrupts_leaves_the_next_one_alone() {
    let directory = tempfile::tempdir().unwrap();
    let volume = &filled(&directory.path().join("dev.img"), Format::new(), 2 << 20);
    let (has_planned, plan_of_second) = mpsc::channel();
    let (first_is_running, end_of_first) = mpsc::channel::<()>();
    thread::scope(|scope| {
        let mut start_second = Some(move || {
            to_spares(volume, 20, &mut |_, _| {
                has_planned.send(()).unwrap();
                end_of_first.recv().is_err()
            })
        });
        let mut second = None;
        let first = to_spares(volume, 1, &mut |_, _| {
            if let Some(start) = start_second.take() {
                remount_and_back(volume);
                second = Some(scope.spawn(start));
                plan_of_second.recv().unwrap();
            }
            true
        });
        drop(first_is_running);
        let second = second.unwrap().join().unwrap();
        assert!(first.unwrap_err().to_string().contains("remount"));
        assert_eq!(second.unwrap().converted_groups, 20);
    });
    assert_eq!(status(volume, false).unwrap().tips.converted_groups, 20);
    let data = volume.with_files(&mut Plan::default(), |fs| {
        let ino = fs.resolve(Path::new("f"))?.0.ino;
        fs.read(ino, 0, usize::MAX, IoMode::Direct)
    });
    assert!(data == Ok(vec![7; 2 << 20]));
}

/// A read-only image takes writes into a private copy, so only the volume can refuse them.
#[test]
fn no_command_that_was_admitted_before_a_remount_works_on_the_read_only_image() {
    let directory = tempfile::tempdir().unwrap();
    let volume = filled(&directory.path().join("dev.img"), Format::new(), 4096);
    to_spares(&volume, 1, &mut |_, _| true).unwrap();
    remount(&volume, Mode::ReadOnly).unwrap();
    let go_on: Progress<'_> = &mut |_, _| true;
    let results = [
        convert(&volume, Conversion::ToCapacity(1), false, go_on).map(drop),
        rebuild(&volume, go_on).map(drop),
        finish_maintenance(&volume, 0).map(drop),
        inject(&volume, &Fault::crash_random(1), go_on).map(drop),
    ];
    let is_refused =
        |result: Result<()>| result.is_err_and(|error| error.to_string().contains("read-only"));
    assert_eq!(results.map(is_refused), [true; 4]);
}

#[test]
fn a_rebuild_stops_at_a_read_only_remount_and_outlives_one_that_is_undone() {
    let directory = tempfile::tempdir().unwrap();
    let format = Format::new().enclosure(Enclosure::new(Raid::Five, 3).spare_members(1));
    let volume = filled(&directory.path().join("box"), format, 2 << 20);
    inject(&volume, &Fault::device(0), &mut |_, _| true).unwrap();
    let progress = || volume.with_device(|device| Ok(device.rebuild_progress()));
    let mut at_remount = None;
    let stopped = rebuild(&volume, &mut |_, _| {
        remount(&volume, Mode::ReadOnly).unwrap();
        at_remount.get_or_insert_with(progress);
        true
    });
    assert!(stopped.unwrap_err().to_string().contains("read-only"));
    assert_eq!(Some(progress()), at_remount);
    remount(&volume, READ_WRITE).unwrap();
    let mut is_first_step = true;
    let finished = rebuild(&volume, &mut |_, _| {
        if std::mem::take(&mut is_first_step) {
            remount_and_back(&volume);
        }
        true
    });
    finished.unwrap();
    inject(&volume, &Fault::device(1), &mut |_, _| true).unwrap();
    let scrubbed = maintain(&volume, || scrub(&volume, &mut |_, _| true));
    assert_eq!(scrubbed.unwrap().lost_sectors, 0);
}

#[test]
fn a_trim_that_meets_a_remount_gives_the_space_back_or_fails() {
    let directory = tempfile::tempdir().unwrap();
    let image = directory.path().join("dev.img");
    let volume = filled(&image, Format::new(), 16 << 20);
    let unlinked = volume.with_files(&mut Plan::default(), |fs| {
        fs.apply(Operation::Unlink((Ino::ROOT, b"f")))?;
        fs.finish_orphans()
    });
    unlinked.unwrap();
    let host_bytes = || image.metadata().unwrap().blocks() * 512;
    let before = host_bytes();
    // The lock goes to its waiters in turn, so the remount follows the trim's first step.
    let trimmed = thread::scope(|scope| {
        let trim = volume.with(|_| {
            let trim = scope.spawn(|| trim(&volume, 0..u64::MAX, 0, &mut Plan::default()));
            thread::sleep(Duration::from_millis(100));
            scope.spawn(|| remount(&volume, Mode::ReadOnly).unwrap());
            thread::sleep(Duration::from_millis(100));
            trim
        });
        trim.join().unwrap()
    });
    assert!(trimmed.is_err() || host_bytes() + (16 << 20) < before);
}
