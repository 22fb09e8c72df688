//! What reading a trace finds out about it, and the conclusions: its time unit, and where each of
//! its devices goes.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::{
    formats::{TimeUnit, TraceFormat},
    row::{Row, Timestamp},
};
use crate::{
    error::{Error, Result},
    model::Op,
    text::printable,
};

/// Devices are laid side by side, each from a multiple of this.
const ALIGNMENT: u64 = 1 << 20;

/// A mean gap below this many whole units would be beyond any device in nanoseconds. From the
/// second on, it would leave any device idle in milliseconds.
const MEAN_GAP: (f64, f64) = (200.0, 10_000.0);

/// The requests of one device.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct DeviceStatistics {
    pub requests: u64,
    pub reads: u64,
    pub end: u64,
    /// The earliest and the latest time, and the sum of all.
    pub times: (f64, f64, f64),
    /// The sums of what was recorded, for reads and for writes.
    pub recorded: [f64; 2],
    /// How many stand after a later one, and by how much at most.
    pub late: (u64, f64),
}

/// Where a device's addresses start, and the kind of event that stands for its requests.
#[derive(Debug, Clone, Copy)]
pub(super) struct DevicePlacement {
    pub start: u64,
    pub event: u8,
}

impl DeviceStatistics {
    pub fn and(self, other: Self) -> Self {
        if self.requests == 0 {
            return other;
        }
        Self {
            requests: self.requests + other.requests,
            reads: self.reads + other.reads,
            end: self.end.max(other.end),
            times: (
                self.times.0.min(other.times.0),
                self.times.1.max(other.times.1),
                self.times.2 + other.times.2,
            ),
            recorded: [0, 1].map(|op| self.recorded[op] + other.recorded[op]),
            late: (self.late.0 + other.late.0, self.late.1.max(other.late.1)),
        }
    }
}

#[derive(Default)]
pub(super) struct TraceStatistics {
    devices: FxHashMap<String, u16>,
    /// By device, and then by the kind of event.
    by_device: BTreeMap<(u16, u8), DeviceStatistics>,
    origin: Option<Timestamp>,
    has_fractions: bool,
    pub without_data: u64,
}

impl TraceStatistics {
    /// Returns the request's time and device as they are stored.
    pub fn count(&mut self, row: &Row<'_>, format: TraceFormat) -> Result<(f64, u16)> {
        let device = match self.devices.get(&*row.device) {
            Some(&device) => device,
            None => {
                let device = u16::try_from(self.devices.len()).map_err(|_| {
                    Error::invalid("the trace has more than the limit of 65,536 devices")
                })?;
                *self.devices.entry(row.device.to_string()).or_insert(device)
            }
        };
        let origin = if format == TraceFormat::Log || format.is_closed() {
            Timestamp::default()
        } else {
            row.time
        };
        let (time, is_read) = (
            row.time.since(*self.origin.get_or_insert(origin)),
            row.op == Op::Read,
        );
        self.has_fractions |= row.time.1 != 0.0;
        let recorded =
            [is_read, !is_read].map(|counts| row.recorded.filter(|_| counts).unwrap_or(0.0));
        let totals = self.by_device.entry((device, row.event)).or_default();
        let behind = if totals.requests == 0 {
            0.0
        } else {
            totals.times.1 - time
        };
        *totals = totals.and(DeviceStatistics {
            requests: 1,
            reads: is_read.into(),
            end: row.offset + row.bytes,
            times: (time, time, time),
            recorded,
            late: ((behind > 0.0).into(), behind.max(0.0)),
        });
        Ok((time, device))
    }

    pub fn is_empty(&self) -> bool {
        self.by_device.is_empty()
    }

    /// The devices, numbers in their order and names after them, each with its lowest kind of event.
    fn devices(&self) -> Vec<(&str, (u16, u8), DeviceStatistics)> {
        let mut devices: Vec<_> = self
            .devices
            .iter()
            .filter_map(|(name, &device)| {
                let (&key, &totals) = self
                    .by_device
                    .range((device, 0)..=(device, u8::MAX))
                    .next()?;
                Some((&**name, key, totals))
            })
            .collect();
        devices.sort_by_key(|device| (device.0.parse::<u64>().unwrap_or(u64::MAX), device.1));
        devices
    }

    /// Tells DiskSim's milliseconds from MQSim's nanoseconds, and says how.
    pub fn format_by_evidence(&self) -> Result<(TraceFormat, String)> {
        let all = self
            .devices()
            .into_iter()
            .fold(DeviceStatistics::default(), |all, device| all.and(device.2));
        let gap = (all.times.1 - all.times.0) / (all.requests.max(2) - 1) as f64;
        let apart = format!("the times are whole numbers, {gap:.0} apart on average");
        match gap {
            _ if self.has_fractions => Ok((TraceFormat::DiskSim, "the times have fractions, so they are DiskSim's milliseconds and not MQSim's nanoseconds".to_owned())),
            _ if gap < MEAN_GAP.0 => Ok((TraceFormat::DiskSim, format!("{apart}, so they are taken for DiskSim's milliseconds; --time-unit overrides that"))),
            _ if gap >= MEAN_GAP.1 => Ok((TraceFormat::MqSim, format!("{apart}, so they are taken for MQSim's nanoseconds; --time-unit overrides that"))),
            _ => Err(Error::invalid(format!("{apart}, which could be DiskSim's milliseconds or MQSim's nanoseconds; say which with --time-unit {} or --time-unit {}", TimeUnit::Milliseconds, TimeUnit::Nanoseconds))),
        }
    }

    /// Where each device starts, if it is used, and the totals of those that are.
    pub fn place_devices(
        &self,
        picked: Option<&str>,
    ) -> Result<(Vec<Option<DevicePlacement>>, DeviceStatistics)> {
        let mut devices = self.devices();
        if let Some(picked) = picked {
            // MSR names a host and a disk. Devices that have no number count from 0.
            let by_name = devices.iter().position(|device| {
                device.0.eq_ignore_ascii_case(picked)
                    || device
                        .0
                        .rsplit_once(':')
                        .is_some_and(|name| name.1 == picked)
            });
            let by_turn = picked.parse().ok().filter(|&nth: &usize| {
                devices.get(nth).is_some_and(|device| {
                    !device
                        .0
                        .rsplit(':')
                        .take(1)
                        .all(|last| last.parse::<u64>().is_ok())
                })
            });
            let names: Vec<String> = devices
                .iter()
                .take(40)
                .map(|device| printable(device.0.as_bytes()))
                .collect();
            let nth = by_name.or(by_turn).ok_or_else(|| {
                Error::invalid(format!(
                    "there is no device {picked:?}; choose one of {}",
                    names.join(" ")
                ))
            })?;
            devices = vec![devices[nth]];
        }
        let (mut placements, mut all, mut next) = (
            vec![None; self.devices.len()],
            DeviceStatistics::default(),
            0_u64,
        );
        for (_, (device, event), totals) in devices {
            placements[usize::from(device)] = Some(DevicePlacement { start: next, event });
            next = Some(next + totals.end.next_multiple_of(ALIGNMENT)).filter(|&next| next < 1 << 62).ok_or_else(|| Error::invalid("its devices together are larger than 2^62 bytes; pick one with --trace-device"))?;
            all = all.and(totals);
        }
        Ok((placements, all))
    }
}
