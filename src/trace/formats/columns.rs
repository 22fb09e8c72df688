//! The description of a trace that has one request on each line, in fixed columns.

use std::{borrow::Cow, str::FromStr};

use crate::{
    error::{Error, Result},
    text::{choose, named},
};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Column {
    Time,
    /// A time in more digits than a spreadsheet keeps, which must not have become a float.
    WholeTime,
    /// The pause before the next request.
    Pause,
    Op,
    Offset,
    Size,
    /// Several such columns name a device together.
    Device,
    DeviceNumber,
    /// Stands before the device, and may be in any letter case.
    Host,
    /// How long the recorded device took.
    Response,
    /// When the recorded device began the request.
    Start,
    /// When it finished.
    Done,
    /// The number that the rows of one access share.
    Access,
    Skip,
    /// A whole number that is not used.
    Number,
    /// 1 or 2.
    Version,
    /// A name that is not used, and may have spaces.
    Program,
}

impl FromStr for Column {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        choose("column", name, &Self::NAMED)
    }
}

impl Column {
    /// Those that `--columns` takes. A table needs the first four.
    pub const NAMED: [(&str, Self); 7] = [
        ("time", Self::Time),
        ("op", Self::Op),
        ("offset", Self::Offset),
        ("size", Self::Size),
        ("device", Self::Device),
        ("response", Self::Response),
        ("skip", Self::Skip),
    ];

    /// What a header would call it.
    pub fn general(self) -> Self {
        match self {
            Self::WholeTime => Self::Time,
            Self::DeviceNumber | Self::Host => Self::Device,
            Self::Pause
            | Self::Start
            | Self::Done
            | Self::Access
            | Self::Number
            | Self::Version
            | Self::Program => Self::Skip,
            other => other,
        }
    }

    /// Why `columns` describe no request, if so.
    pub fn fault_in(columns: &[Self]) -> Option<String> {
        (0..).zip(Self::NAMED).find_map(|(nth, (name, wanted))| {
            match columns.iter().filter(|&&column| column == wanted).count() {
                0 if nth < 4 => Some(format!("no column for the {name}")),
                2.. if ![Self::Device, Self::Skip].contains(&wanted) => {
                    Some(format!("more than one column for the {name}"))
                }
                _ => None,
            }
        })
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum SizeUnit {
    Bytes,
    Sectors,
}

named!(SizeUnit, "unit", { Bytes => "bytes", Sectors => "sectors" });

impl SizeUnit {
    pub fn bytes(self, sector_bytes: u64) -> u64 {
        match self {
            Self::Bytes => 1,
            Self::Sectors => sector_bytes,
        }
    }
}

/// What stands for a read, and what for a write.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct OpCodes(pub Cow<'static, str>, pub Cow<'static, str>);

impl OpCodes {
    pub const fn new(read: &'static str, write: &'static str) -> Self {
        Self(Cow::Borrowed(read), Cow::Borrowed(write))
    }
}

impl FromStr for OpCodes {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match Vec::from_iter(text.split(',').map(str::trim))[..] {
            [read, write]
                if !read.is_empty() && !write.is_empty() && !read.eq_ignore_ascii_case(write) =>
            {
                Ok(Self(read.to_owned().into(), write.to_owned().into()))
            }
            _ => Err(Error::invalid(
                "give the code of a read and then that of a write, as in 1,0",
            )),
        }
    }
}

/// How the column of operations is written.
#[derive(Debug, Clone, PartialEq)]
pub(in crate::trace) enum Ops {
    /// `read`, `write` or their first letters.
    Words,
    /// The same, or nothing for a request that was not answered.
    WordsOrBlank,
    /// Any common word for an operation, or the kernel's letters.
    AnyWords,
    /// DiskSim's flags, in hexadecimal. An odd number is a read.
    Flags,
    /// SCSI operation codes, in hexadecimal.
    Scsi,
    Codes(OpCodes),
}

/// What tells a format from other tables whose columns look the same.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(in crate::trace) enum Identity {
    /// Nothing. Many tools write such columns, in units of their own.
    Common,
    /// Its columns are unlike any other's.
    Distinct,
    /// Its times count from 1970.
    Dated,
}

#[derive(Debug, Clone, PartialEq)]
pub(in crate::trace) struct Table {
    pub columns: Cow<'static, [Column]>,
    pub offset_unit: SizeUnit,
    pub size_unit: SizeUnit,
    pub ops: Ops,
    pub identity: Identity,
    /// The line of names that its publishers use, if there is one.
    pub header: &'static str,
    /// Whether other columns may follow.
    pub is_open_ended: bool,
    /// Whether a size of 0 is an operation without data, and not an error.
    pub has_empty_requests: bool,
}

impl Table {
    pub const fn new(
        columns: &'static [Column],
        (offset_unit, size_unit): (SizeUnit, SizeUnit),
        ops: Ops,
        identity: Identity,
    ) -> Self {
        Self {
            columns: Cow::Borrowed(columns),
            offset_unit,
            size_unit,
            ops,
            identity,
            header: "",
            is_open_ended: false,
            has_empty_requests: true,
        }
    }

    pub const fn with_header(mut self, header: &'static str) -> Self {
        self.header = header;
        self
    }

    pub const fn open_ended(mut self) -> Self {
        self.is_open_ended = true;
        self
    }

    pub const fn without_empty_requests(mut self) -> Self {
        self.has_empty_requests = false;
        self
    }
}
