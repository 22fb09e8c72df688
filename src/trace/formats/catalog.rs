//! The one list of trace formats. Detection, `--help` and the manual's table all follow it.

use std::{fmt, str::FromStr};

use super::columns::{
    Column::{self, *},
    Identity::{Common, Dated, Distinct},
    OpCodes, Ops,
    SizeUnit::{Bytes, Sectors},
    Table,
};
use crate::{
    error::{Error, Result},
    text::choose,
    trace::clock::TimeUnit::{self, *},
};

#[derive(Debug)]
pub(crate) struct Format {
    pub name: &'static str,
    pub description: &'static str,
    /// None where the trace has to show it.
    pub time_unit: Option<TimeUnit>,
    pub(in crate::trace) syntax: Syntax,
}

#[derive(Debug)]
pub(in crate::trace) enum Syntax {
    Table(Table),
    Blkparse,
    Blktrace,
    Srt,
    /// With what stands before the name of an event.
    Tracepoints(&'static str),
    Biosnoop,
    /// With its version.
    Fio(u8),
}

/// When a request may be sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Pacing {
    /// At its time.
    Open,
    /// At its time, or when the one before is done if that is later.
    OneAtATime,
    /// Its time is a pause after the one before is done.
    Pauses,
}

const DISKSIM_TABLE: Table = Table::new(
    &[Time, DeviceNumber, Offset, Size, Op],
    (Sectors, Sectors),
    Ops::Flags,
    Common,
)
.without_empty_requests();

pub(crate) static FORMATS: &[Format] = &[
    Format {
        name: "memsfs",
        description: "arrival_ms, op, lbn and sectors, in any order if a header names them",
        time_unit: Some(Milliseconds),
        syntax: Syntax::Table(
            Table::new(
                &[Time, Op, Offset, Size],
                (Sectors, Sectors),
                Ops::Words,
                Common,
            )
            .open_ended()
            .without_empty_requests(),
        ),
    },
    Format {
        name: "disksim",
        description: "time, device, sector, sectors, flags (an odd number is a read)",
        time_unit: Some(Milliseconds),
        syntax: Syntax::Table(DISKSIM_TABLE),
    },
    Format {
        name: "mqsim",
        description: "the same as disksim",
        time_unit: Some(Nanoseconds),
        syntax: Syntax::Table(DISKSIM_TABLE),
    },
    Format {
        name: "disksim-validation",
        description: "R or W, a word, sector, sectors, response, pause before the next request",
        time_unit: Some(Microseconds),
        syntax: Syntax::Table(
            Table::new(
                &[Op, Skip, Offset, Size, Response, Pause],
                (Sectors, Sectors),
                Ops::Words,
                Distinct,
            )
            .without_empty_requests(),
        ),
    },
    Format {
        name: "msr",
        description: "time, host, disk, Read or Write, offset, bytes, response",
        time_unit: Some(Ticks),
        syntax: Syntax::Table(Table::new(
            &[WholeTime, Host, Device, Op, Offset, Size, Response],
            (Bytes, Bytes),
            Ops::Words,
            Distinct,
        )),
    },
    Format {
        name: "spc",
        description: "unit, sector, bytes, r or w, time",
        time_unit: Some(Seconds),
        syntax: Syntax::Table(
            Table::new(
                &[DeviceNumber, Offset, Size, Op, Time],
                (Sectors, Bytes),
                Ops::Words,
                Common,
            )
            .open_ended(),
        ),
    },
    Format {
        name: "alibaba",
        description: "device, R or W, offset, bytes, time",
        time_unit: Some(Microseconds),
        syntax: Syntax::Table(
            Table::new(
                &[DeviceNumber, Op, Offset, Size, WholeTime],
                (Bytes, Bytes),
                Ops::Words,
                Dated,
            )
            .with_header("device_id,opcode,offset,length,timestamp"),
        ),
    },
    Format {
        name: "tencent",
        description: "time, sector, sectors, 0 for a read or 1 for a write, volume",
        time_unit: Some(Seconds),
        syntax: Syntax::Table(
            Table::new(
                &[WholeTime, Offset, Size, Op, DeviceNumber],
                (Sectors, Sectors),
                Ops::Codes(OpCodes::new("0", "1")),
                Dated,
            )
            .with_header("Timestamp,Offset,Size,IOType,VolumeID"),
        ),
    },
    Format {
        name: "systor",
        description: "time, response, R or W, LUN, offset, bytes",
        time_unit: Some(Seconds),
        syntax: Syntax::Table(
            Table::new(
                &[Time, Response, Op, DeviceNumber, Offset, Size],
                (Bytes, Bytes),
                Ops::WordsOrBlank,
                Dated,
            )
            .with_header("Timestamp,Response,IOType,LUN,Offset,Size"),
        ),
    },
    Format {
        name: "fiu",
        description: "time, pid, program, sector, sectors, R or W, major, minor, hash",
        time_unit: Some(Nanoseconds),
        syntax: Syntax::Table(Table::new(
            &[
                WholeTime,
                Number,
                Program,
                Offset,
                Size,
                Op,
                DeviceNumber,
                DeviceNumber,
                Skip,
            ],
            (Sectors, Sectors),
            Ops::Words,
            Distinct,
        )),
    },
    Format {
        name: "cloudphysics",
        description: "version, time, SCSI operation in hexadecimal, bytes, sector",
        time_unit: Some(Seconds),
        syntax: Syntax::Table(
            Table::new(
                &[Version, WholeTime, Op, Size, Offset],
                (Sectors, Bytes),
                Ops::Scsi,
                Distinct,
            )
            .with_header("version,time,op,size,lbn"),
        ),
    },
    Format {
        name: "blkparse",
        description: "blkparse's default output",
        time_unit: Some(Seconds),
        syntax: Syntax::Blkparse,
    },
    Format {
        name: "blktrace",
        description: "blktrace's binary files",
        time_unit: Some(Seconds),
        syntax: Syntax::Blktrace,
    },
    Format {
        name: "srt",
        description: "HP's binary files, with records of version 4 or 7",
        time_unit: Some(Seconds),
        syntax: Syntax::Srt,
    },
    Format {
        name: "ftrace",
        description: "block_rq_issue events from ftrace or trace-cmd report",
        time_unit: Some(Seconds),
        syntax: Syntax::Tracepoints(""),
    },
    Format {
        name: "perf",
        description: "block:block_rq_issue events from perf script",
        time_unit: Some(Seconds),
        syntax: Syntax::Tracepoints("block:"),
    },
    Format {
        name: "biosnoop",
        description: "the output of BCC's biosnoop",
        time_unit: Some(Seconds),
        syntax: Syntax::Biosnoop,
    },
    Format {
        name: "fio2",
        description: "fio's --write_iolog, version 2",
        time_unit: Some(Microseconds),
        syntax: Syntax::Fio(2),
    },
    Format {
        name: "fio3",
        description: "fio's --write_iolog, version 3",
        time_unit: Some(Microseconds),
        syntax: Syntax::Fio(3),
    },
    Format {
        name: "table",
        description: "any columns that a header or --columns names",
        time_unit: None,
        syntax: Syntax::Table(Table::new(&[], (Bytes, Bytes), Ops::AnyWords, Common).open_ended()),
    },
];

impl Format {
    /// For the names that the source spells out.
    pub(in crate::trace) fn named(name: &str) -> &'static Self {
        name.parse().expect("the name is in the list")
    }

    pub(in crate::trace) fn table(&self) -> Option<&Table> {
        match &self.syntax {
            Syntax::Table(table) => Some(table),
            _ => None,
        }
    }

    pub fn pacing(&self) -> Pacing {
        match &self.syntax {
            Syntax::Table(table) if table.columns.contains(&Column::Pause) => Pacing::Pauses,
            Syntax::Fio(2) => Pacing::OneAtATime,
            _ => Pacing::Open,
        }
    }

    /// Whether it is the log that memsfs writes, which counts in the sectors of its device.
    pub fn is_request_log(&self) -> bool {
        self.name == "memsfs"
    }

    /// Whether its columns come from a header or from `--columns`.
    pub(in crate::trace) fn is_any_table(&self) -> bool {
        self.time_unit.is_none()
    }

    /// Whether to try it on a line. fio's logs say what they are, and MQSim's differ from DiskSim's only
    /// in their times.
    pub(in crate::trace) fn is_detected(&self) -> bool {
        !matches!(self.syntax, Syntax::Fio(_)) && self.name != "mqsim"
    }

    /// Whether the tool that writes it puts the events in the order of their times.
    pub(in crate::trace) fn is_sorted(&self) -> bool {
        matches!(
            self.syntax,
            Syntax::Blkparse | Syntax::Blktrace | Syntax::Tracepoints(_)
        )
    }
}

impl PartialEq for Format {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl FromStr for &'static Format {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let choices = Vec::from_iter(FORMATS.iter().map(|format| (format.name, format)));
        choose("trace format", name, &choices)
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name)
    }
}

impl serde::Serialize for Format {
    fn serialize<S: serde::Serializer>(&self, to: S) -> std::result::Result<S::Ok, S::Error> {
        to.collect_str(self)
    }
}
