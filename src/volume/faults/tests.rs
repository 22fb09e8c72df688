//! Faults on their way from pending to struck, on a raw device and without any thread.

use std::time::{Duration, Instant};

use super::*;
use crate::{
    array::BackingDevice,
    device::BlockDevice,
    host_interface::RequestKind,
    media::Mode,
    model::{Lbn, Parameters},
    timing::{Pace, Plan, QueuePolicy, Scheduler, Timer},
    volume::{Format, contents::Contents, format::Label, image::OpenImage},
};

const READ_WRITE: Mode = Mode::ReadWrite { host_sync: false };
const HOUR: Duration = Duration::from_secs(3600);

fn with_device(mode: Mode, test: impl FnOnce(&Faults, &mut FaultContext<'_>)) {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("dev.img");
    let parameters = Parameters::default().set("travel_um", 10).unwrap();
    Format::new()
        .device(parameters)
        .raw(true)
        .create(&path)
        .unwrap();
    let device = BackingDevice::open(&path, mode, false).unwrap();
    let policy = QueuePolicy::live(Scheduler::default(), Pace::Off);
    let mut context = FaultContext {
        timer: &Timer::start(device.drives().unwrap(), policy, Pace::Off, None).unwrap(),
        image: &OpenImage::new(&path, mode),
        contents: &mut Contents::new(device, Label::Raw, false),
    };
    test(&Faults::new(None), &mut context);
}

fn states(faults: &Faults, on: &mut FaultContext<'_>) -> Vec<FaultState> {
    let statuses = faults.statuses(on.contents.device().unwrap());
    statuses.iter().map(|status| status.state).collect()
}

fn write(faults: &Faults, on: &mut FaultContext<'_>) -> bool {
    let device = on.contents.device().unwrap();
    let written = device.write(Lbn(0), &[1; 512], &mut Plan::default());
    faults.strike_by_request(on);
    written.is_ok()
}

#[test]
fn a_fault_is_pending_until_its_write_or_its_time() {
    with_device(READ_WRITE, |faults, on| {
        let (_, by_write) = faults
            .schedule(on, &Fault::crash_tips([3]).after_writes(2), 0)
            .unwrap();
        faults
            .schedule(on, &Fault::crash_tips([4]).after(HOUR), 0)
            .unwrap();
        write(faults, on);
        faults.strike_by_time(on, Instant::now());
        assert_eq!(states(faults, on), [FaultState::Pending; 2]);
        assert_eq!(faults.strikes(), 0);
        write(faults, on);
        assert_eq!(by_write.get().cloned().unwrap().unwrap().unwrap().tips, [3]);
        faults.strike_by_time(on, faults.next_time().unwrap());
        assert_eq!(states(faults, on), [FaultState::Struck; 2]);
        assert_eq!(on.contents.device().unwrap().tips().failed, [3, 4]);
        assert_eq!((faults.strikes(), faults.next_time()), (2, None));
    });
}

#[test]
fn clear_ends_what_goes_on_and_tells_who_waits() {
    with_device(READ_WRITE, |faults, on| {
        for fault in [
            Fault::io_errors(RequestKind::Write, 9),
            Fault::stall(HOUR),
            Fault::wear(HOUR),
        ] {
            faults.strike(on, &fault, 0).unwrap();
        }
        let (_, outcome) = faults
            .schedule(on, &Fault::power_cut().after_writes(2), 0)
            .unwrap();
        assert_eq!(states(faults, on)[3..6], [FaultState::Active; 3]);
        assert!(!write(faults, on));
        faults.strike(on, &Fault::clear(), 0).unwrap();
        assert_eq!(states(faults, on), [FaultState::Struck; 4]);
        assert!(write(faults, on) && write(faults, on));
        assert!(matches!(outcome.get(), Some(Err(cause)) if cause.contains("clear")));
    });
}

#[test]
fn a_read_only_image_takes_only_faults_that_leave_it_alone() {
    with_device(Mode::ReadOnly, |faults, on| {
        faults
            .schedule(on, &Fault::crash_random(1).after(HOUR), 0)
            .unwrap();
        faults.strike_by_time(on, faults.next_time().unwrap());
        faults.strike(on, &Fault::read_noise(0.5), 0).unwrap();
        assert_eq!(states(faults, on), [FaultState::Failed, FaultState::Struck]);
        assert!(on.contents.device().unwrap().tips().failed.is_empty());
    });
}
