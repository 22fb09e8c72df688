//! What reading a trace finds out about its devices, and where each of them goes.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::{
    clock::{TimeUnit, Times},
    row::{Event, Row},
};
use crate::{
    error::{Error, Result},
    model::Op,
    text::printable,
};

/// Devices are laid side by side, each from a multiple of this.
const ALIGNMENT: u64 = 1 << 20;

/// The requests of one device.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct DeviceStatistics {
    pub requests: u64,
    pub reads: u64,
    pub bytes: u64,
    pub end: u64,
    /// The earliest and the latest time, and the sum of all.
    pub times: (f64, f64, f64),
    /// The sum of the service times in a request log.
    pub service: f64,
    /// How many stand after a later one, and by how much at most.
    pub late: (u64, f64),
}

/// Where a device's addresses start, and the kind of event that stands for its requests.
#[derive(Debug, Clone, Copy)]
pub(super) struct DevicePlacement {
    pub start: u64,
    pub event: Event,
}

impl DeviceStatistics {
    pub fn and(self, other: Self) -> Self {
        if self.requests == 0 {
            return other;
        }
        Self {
            requests: self.requests + other.requests,
            reads: self.reads + other.reads,
            bytes: self.bytes.saturating_add(other.bytes),
            end: self.end.max(other.end),
            times: (
                self.times.0.min(other.times.0),
                self.times.1.max(other.times.1),
                self.times.2 + other.times.2,
            ),
            service: self.service + other.service,
            late: (self.late.0 + other.late.0, self.late.1.max(other.late.1)),
        }
    }
}

#[derive(Default)]
pub(super) struct TraceStatistics {
    devices: FxHashMap<String, u16>,
    /// By device, and then by the kind of event.
    by_device: BTreeMap<(u16, Event), DeviceStatistics>,
    first_time: Option<u64>,
    has_fractions: bool,
    /// The greatest common divisor of the whole parts of all times.
    time_divisor: u64,
}

fn greatest_common_divisor(a: u64, b: u64) -> u64 {
    if b == 0 {
        a
    } else {
        greatest_common_divisor(b, a % b)
    }
}

/// MSR names a host and a disk.
fn is_called(device: &str, picked: &str) -> bool {
    device.eq_ignore_ascii_case(picked)
        || device.rsplit_once(':').is_some_and(|name| name.1 == picked)
}

fn has_number(device: &str) -> bool {
    device
        .rsplit(':')
        .take(1)
        .all(|last| last.parse::<u64>().is_ok())
}

/// Devices that have no number count from 0, in an order that only the whole trace shows.
pub(super) fn may_be_picked(device: &str, picked: Option<&str>) -> bool {
    picked.is_none_or(|picked| is_called(device, picked) || !has_number(device))
}

impl TraceStatistics {
    /// The number under which a device is stored.
    pub fn device(&mut self, name: &str) -> Result<u16> {
        if let Some(&device) = self.devices.get(name) {
            return Ok(device);
        }
        let device = u16::try_from(self.devices.len())
            .map_err(|_| Error::invalid("the trace has more than the limit of 65,536 devices"))?;
        self.devices.insert(name.to_owned(), device);
        Ok(device)
    }

    /// Returns how long after the latest request of its device this one is, which may be negative.
    pub fn count(&mut self, row: &Row<'_>, time: f64, device: u16) -> f64 {
        self.first_time.get_or_insert(row.time.0);
        self.has_fractions |= row.time.1 != 0.0;
        self.time_divisor = greatest_common_divisor(row.time.0, self.time_divisor);
        let totals = self.by_device.entry((device, row.event)).or_default();
        let step = if totals.requests == 0 {
            0.0
        } else {
            time - totals.times.1
        };
        *totals = totals.and(DeviceStatistics {
            requests: 1,
            reads: (row.op == Op::Read).into(),
            bytes: row.bytes,
            end: row.offset + row.bytes,
            times: (time, time, time),
            service: row.service.unwrap_or(0.0),
            late: ((step < 0.0).into(), (-step).max(0.0)),
        });
        step
    }

    pub fn is_empty(&self) -> bool {
        self.by_device.is_empty()
    }

    /// The devices, numbers in their order and names after them, each with its lowest kind of event.
    fn devices(&self) -> Vec<(&str, (u16, Event), DeviceStatistics)> {
        let mut devices: Vec<_> = self
            .devices
            .iter()
            .filter_map(|(name, &device)| {
                let (&key, &totals) = self
                    .by_device
                    .range((device, Event::Dispatch)..=(device, Event::Complete))
                    .next()?;
                Some((&**name, key, totals))
            })
            .collect();
        devices.sort_by_key(|device| (device.0.parse::<u64>().unwrap_or(u64::MAX), device.1));
        devices
    }

    /// Of all devices, also of those that are not picked.
    pub fn times(&self) -> Times {
        let devices = self.devices().into_iter();
        let all = devices.fold(DeviceStatistics::default(), |all, device| all.and(device.2));
        Times {
            first: self.first_time.unwrap_or(0) as f64,
            mean_gap: (all.times.1 - all.times.0) / (all.requests.max(2) - 1) as f64,
            has_fractions: self.has_fractions,
        }
    }

    pub fn has_whole_seconds(&self, unit: TimeUnit) -> bool {
        let second = (1e3 * unit.per_ms()).round() as u64;
        !self.has_fractions
            && self.time_divisor.is_multiple_of(second)
            && (self.time_divisor > 0 || second == 1)
    }

    /// Where each device starts, if it is used, and the totals of those that are.
    pub fn place_devices(
        &self,
        picked: Option<&str>,
    ) -> Result<(Vec<Option<DevicePlacement>>, DeviceStatistics)> {
        let mut devices = self.devices();
        if let Some(picked) = picked {
            let called =
                Vec::from_iter((0..devices.len()).filter(|&nth| is_called(devices[nth].0, picked)));
            let by_name = devices
                .iter()
                .position(|device| device.0 == picked)
                .or(called.first().copied().filter(|_| called.len() == 1));
            let by_turn = picked.parse().ok().filter(|&nth: &usize| {
                devices.get(nth).is_some_and(|device| !has_number(device.0))
            });
            let names: Vec<String> = devices
                .iter()
                .take(40)
                .map(|device| printable(device.0.as_bytes()))
                .collect();
            let nth = by_name.or(by_turn).ok_or_else(|| {
                let how_many = if called.is_empty() {
                    "no"
                } else {
                    "more than one"
                };
                Error::invalid(format!(
                    "there is {how_many} device {picked:?}; choose one of {}",
                    names.join(" ")
                ))
            })?;
            devices = vec![devices[nth]];
        }
        let mut placements = vec![None; self.devices.len()];
        let mut all = DeviceStatistics::default();
        let mut next = 0_u64;
        for (_, (device, event), totals) in devices {
            placements[usize::from(device)] = Some(DevicePlacement { start: next, event });
            next = Some(next + totals.end.next_multiple_of(ALIGNMENT))
                .filter(|&next| next < 1 << 62)
                .ok_or_else(|| {
                    Error::invalid("its devices together are larger than 2^62 bytes")
                        .advise_flags("pick one with --trace-device")
                })?;
            all = all.and(totals);
        }
        Ok((placements, all))
    }
}
