//! What a line of column names says about the lines below it.

use itertools::Itertools;

use crate::{
    error::{Error, Result},
    trace::{
        cells::{SEPARATORS, cells},
        clock::TimeUnit,
        formats::{Column, Format, OpCodes, Ops, Table},
    },
};

/// The names in the request log that memsfs writes. It needs the first four.
const LOG_NAMES: [(&str, Column); 8] = [
    ("arrivalms", Column::Time),
    ("op", Column::Op),
    ("lbn", Column::Offset),
    ("sectors", Column::Size),
    ("startms", Column::Start),
    ("donems", Column::Done),
    ("member", Column::Device),
    ("access", Column::Access),
];

/// The words that give a column away. The first entry that fits counts.
const WORDS: [(Column, &str); 8] = [
    (
        Column::Skip,
        "inter interarrival delta gap think wait queue que min minutes hours",
    ),
    (
        Column::Response,
        "response responsetime resp latency lat duration elapsed",
    ),
    (Column::Offset, "lbn lba slba address addr offset blkno"),
    (Column::Done, "done end endtime finish complete completion"),
    (
        Column::Time,
        "time timestamp ts arrival arrivaltime starttime",
    ),
    (
        Column::Size,
        "size iosize length len bcount nbytes nsectors nr",
    ),
    (
        Column::Op,
        "op opcode operation rw rwbs iotype optype read write isread iswrite",
    ),
    (
        Column::Device,
        "device deviceid dev devno disk disknumber asu lun volume volumeid vol drive host hostname",
    ),
];

/// These count only for a column that none of the words above has given away.
const WEAKER_WORDS: [(Column, &str); 4] = [
    (Column::Size, "count bytes sectors blocks pages kb kib"),
    (Column::Offset, "sector block blk pos position off"),
    (Column::Time, "start issue submit sec seconds ms us ns"),
    (
        Column::Op,
        "type flags flag direction dir mode action cmd command t r",
    ),
];

const TIME_UNITS: [(TimeUnit, &str); 5] = [
    (TimeUnit::Seconds, "s sec secs seconds"),
    (TimeUnit::Milliseconds, "ms msec msecs millis milliseconds"),
    (
        TimeUnit::Microseconds,
        "us µs μs usec usecs micros microseconds",
    ),
    (TimeUnit::Nanoseconds, "ns nsec nsecs nanos nanoseconds"),
    (TimeUnit::Ticks, "100ns"),
];

/// With the bytes in each. A name that has two, such as `lba_bytes`, means the first.
const SIZE_UNITS: [(u64, &str); 4] = [
    (1, "bytes byte nbytes b"),
    (1 << 10, "kb kib"),
    (1 << 20, "mb mib"),
    (512, "sectors sector nsectors lbn lba slba blkno bcount"),
];

/// A title can have a word or two of a header by chance.
const LEAST_KNOWN_NAMES: usize = 3;

#[derive(Clone)]
struct Name {
    text: String,
    words: Vec<String>,
    column: Option<Column>,
}

impl Name {
    /// Words end at punctuation, and where a capital follows a small letter.
    fn new(text: &str) -> Self {
        let spaced: String = (text.chars().zip(text.chars().skip(1).chain([' '])))
            .flat_map(|(c, next)| {
                [
                    Some(c),
                    (c.is_lowercase() && next.is_uppercase()).then_some(' '),
                ]
            })
            .flatten()
            .collect();
        let lowered = spaced.to_lowercase();
        let words = lowered.split(|c: char| !c.is_alphanumeric());
        let mut name = Self {
            text: text.to_owned(),
            words: words
                .filter(|word| !word.is_empty())
                .map(String::from)
                .collect(),
            column: None,
        };
        name.column = name.find(&WORDS);
        name
    }

    fn has(&self, wanted: &str) -> bool {
        wanted
            .split(' ')
            .any(|word| self.words.iter().any(|own| own == word))
    }

    fn find<T: Copy>(&self, meanings: &[(T, &str)]) -> Option<T> {
        meanings
            .iter()
            .find(|meaning| self.has(meaning.1))
            .map(|meaning| meaning.0)
    }
}

#[derive(Clone)]
pub(super) struct Header {
    pub number: u64,
    pub line: String,
    pub separator: char,
    /// Whether it stood in a comment.
    pub is_comment: bool,
    names: Vec<Name>,
}

fn names(line: &str, separator: char) -> Vec<Name> {
    // Between spaces, a unit in brackets belongs to the name before it.
    let join_unit =
        |name: String, next: String| match separator == ' ' && next.starts_with(['(', '[']) {
            true => Ok(format!("{name} {next}")),
            false => Err((name, next)),
        };
    let texts = cells(line, separator)
        .into_iter()
        .map(String::from)
        .coalesce(join_unit);
    let mut names = Vec::from_iter(texts.map(|text| Name::new(&text)));
    let taken = Vec::from_iter(names.iter().filter_map(|name| name.column));
    for name in names.iter_mut().filter(|name| name.column.is_none()) {
        name.column = name
            .find(&WEAKER_WORDS)
            .filter(|column| !taken.contains(column));
    }
    names
}

impl Header {
    /// None for a line that is only a title.
    pub fn parse(number: u64, line: &str) -> Option<Self> {
        let known = |names: &[Name]| names.iter().filter_map(|name| name.column).unique().count();
        let splits = SEPARATORS.map(|separator| (separator, names(line, separator)));
        let (separator, names) = splits
            .into_iter()
            .rev()
            .max_by_key(|split| known(&split.1))?;
        (known(&names) >= LEAST_KNOWN_NAMES).then(|| Self {
            number,
            line: line.to_owned(),
            separator,
            is_comment: false,
            names,
        })
    }

    pub fn width(&self) -> usize {
        self.names.len()
    }

    pub fn has_word(&self, wanted: &str) -> bool {
        self.names.iter().any(|name| name.has(wanted))
    }

    /// Its columns, if it is the header of a request log.
    pub fn log_columns(&self) -> Option<Vec<Column>> {
        let column = |name: &Name| {
            let known = LOG_NAMES
                .iter()
                .find(|known| known.0 == name.words.concat());
            known.map_or(Column::Skip, |known| known.1)
        };
        let columns = Vec::from_iter(self.names.iter().map(column));
        LOG_NAMES[..4]
            .iter()
            .all(|needed| columns.contains(&needed.1))
            .then_some(columns)
    }

    /// Its columns, if they describe a request.
    pub fn columns(&self) -> Result<Vec<Column>> {
        let by_words = || {
            self.names
                .iter()
                .map(|name| name.column.unwrap_or(Column::Skip))
                .collect()
        };
        let columns = self.log_columns().unwrap_or_else(by_words);
        match Column::fault_in(&columns) {
            None => Ok(columns),
            Some(fault) => Err(Error::invalid(format!("the header has {fault}"))
                .advise_flags("say what each column is with --columns")),
        }
    }

    /// The names of the columns that are passed over.
    pub fn unused_names(&self) -> impl Iterator<Item = &str> {
        let is_unused = |name: &&Name| {
            name.column.is_none_or(|column| column == Column::Skip) && !name.text.is_empty()
        };
        self.names.iter().filter(is_unused).map(|name| &*name.text)
    }

    /// Takes the columns that the user has named, and keeps only the units of its own names.
    pub fn renamed(mut self, columns: &[Column]) -> Self {
        for (nth, name) in self.names.iter_mut().enumerate() {
            name.column = columns.get(nth).copied();
        }
        self
    }

    fn name_of(&self, column: Column) -> Option<&Name> {
        self.names.iter().find(|name| name.column == Some(column))
    }

    pub fn time_unit(&self, column: Column) -> Option<TimeUnit> {
        self.name_of(column)?.find(&TIME_UNITS)
    }

    /// The bytes in the unit of the offset or the size.
    pub fn unit_bytes(&self, column: Column) -> Option<u64> {
        self.name_of(column)?.find(&SIZE_UNITS)
    }

    /// A column such as `is_write` says which number is which operation.
    pub fn op_codes(&self) -> Option<OpCodes> {
        let name = self.name_of(Column::Op)?;
        match (name.has("read isread"), name.has("write iswrite")) {
            (true, false) => Some(OpCodes::new("1", "0")),
            (false, true) => Some(OpCodes::new("0", "1")),
            _ => None,
        }
    }

    /// Whether it is the header that the format's publishers use.
    pub fn is_published(&self, table: &Table) -> bool {
        let plain = |name: &Name| name.words.concat();
        (self.names.iter().map(plain)).eq(names(table.header, ',').iter().map(plain))
    }

    /// The first name that contradicts a format's columns.
    pub fn misfit(&self, format: &Format, table: &Table) -> Option<&str> {
        let fits = |name: &Name, column: Column| match (name.column, column.general()) {
            (None, _) | (_, Column::Skip) => true,
            (Some(named), general) if named != general => false,
            // The request log has no such names, and others who use them seldom count in its units.
            _ if format.is_request_log()
                && !self.is_comment
                && name.has("offset size sector blocks s us ns") =>
            {
                false
            }
            (_, Column::Offset) => self.agrees(Column::Offset, table.offset_unit.bytes(512)),
            (_, Column::Size) => self.agrees(Column::Size, table.size_unit.bytes(512)),
            (_, Column::Op) => self.op_codes().is_none_or(|codes| match &table.ops {
                Ops::Flags => codes.0 == "1",
                Ops::Codes(own) => *own == codes,
                _ => true,
            }),
            _ => true,
        };
        let is_used = |name: &&Name| name.column.is_some_and(|column| column != Column::Skip);
        let within =
            (self.names.iter().zip(table.columns.iter())).find(|pair| !fits(pair.0, *pair.1));
        let beyond = self.names.iter().skip(table.columns.len()).find(is_used);
        within.map(|pair| pair.0).or(beyond).map(|name| &*name.text)
    }

    fn agrees(&self, column: Column, unit_bytes: u64) -> bool {
        self.unit_bytes(column)
            .is_none_or(|named| named == unit_bytes)
    }
}
