//! The one table of memsfs's own mount options. The flags of `memsfs mount`, their help, the names that
//! `-o` takes and what a remount refuses all follow from it.

use std::{ffi::OsStr, path::PathBuf};

use fuser::SessionACL;

use super::options::{MountOptions, OptionValues};
use crate::{
    error::{Error, Result},
    text::show_path,
    units::{parse_size, parse_time},
};

/// What a remount does with an option.
#[derive(Clone, Copy)]
enum AtRemount {
    /// It carries the option out, or the option says only how this one command runs.
    Applies,
    /// It refuses unless the mount has this value already.
    MustMatch(fn(&OptionValues) -> String),
}

use AtRemount::{Applies, MustMatch};

/// One row of the table.
pub(crate) struct OptionRow {
    pub name: &'static str,
    /// What the help calls its value. None if it takes none.
    pub value_name: Option<&'static str>,
    /// None if only `-o` takes it.
    pub flag_help: Option<&'static str>,
    set: fn(&mut OptionValues, &OsStr) -> Result<()>,
    at_remount: AtRemount,
}

pub(crate) static OPTIONS: [OptionRow; 23] = [
    OptionRow {
        name: "timing",
        value_name: Some("real|off"),
        flag_help: Some(
            "real: each request takes as long as on the modeled device; off: answer at once [default: real]",
        ),
        set: |values, text| parsed(text, str::parse).map(|timing| values.timing = timing),
        at_remount: MustMatch(|values| values.timing.to_string()),
    },
    OptionRow {
        name: "time-scale",
        value_name: Some("FACTOR"),
        flag_help: Some("Multiply all of the device's times by this factor"),
        set: |values, text| parsed(text, number).map(|factor| values.time_scale = factor),
        at_remount: MustMatch(|values| values.time_scale.to_string()),
    },
    OptionRow {
        name: "scheduler",
        value_name: Some("NAME"),
        flag_help: Some(
            "The order in which queued requests are served: fcfs, clook, sstf, sptf or zsptf [default: sptf]",
        ),
        set: |values, text| parsed(text, str::parse).map(|scheduler| values.scheduler = scheduler),
        at_remount: MustMatch(|values| values.scheduler.to_string()),
    },
    OptionRow {
        name: "no-read-ahead",
        value_name: None,
        flag_help: Some("Turn off the device's read-ahead"),
        set: |values, _| assign(&mut values.read_ahead, false),
        at_remount: MustMatch(|values| values.read_ahead.to_string()),
    },
    OptionRow {
        name: "no-merge",
        value_name: None,
        flag_help: Some("Do not merge adjacent queued requests"),
        set: |values, _| assign(&mut values.merge, false),
        at_remount: MustMatch(|values| values.merge.to_string()),
    },
    OptionRow {
        name: "no-priority",
        value_name: None,
        flag_help: Some(
            "Do not take real-time priority. The timing then suffers when the host is busy",
        ),
        set: |values, _| assign(&mut values.priority, false),
        at_remount: MustMatch(|values| values.priority.to_string()),
    },
    OptionRow {
        name: "no-keep-awake",
        value_name: None,
        flag_help: Some(
            "Without real-time priority, do not keep idle processors awake between requests. That saves power, and makes the timing less steady",
        ),
        set: |values, _| assign(&mut values.keep_awake, false),
        at_remount: MustMatch(|values| values.keep_awake.to_string()),
    },
    OptionRow {
        name: "rebuild",
        value_name: Some("auto|manual"),
        flag_help: Some(
            "auto: rebuild in the background; manual: only on `memsfs rebuild` [default: auto]",
        ),
        set: |values, text| parsed(text, str::parse).map(|mode| values.rebuild = mode),
        at_remount: MustMatch(|values| values.rebuild.to_string()),
    },
    OptionRow {
        name: "idle-cleaning",
        value_name: None,
        flag_help: Some(
            "Let a hybrid's cache write dirty segments back while it is idle, and not only when they leave",
        ),
        set: |values, _| assign(&mut values.idle_cleaning, true),
        at_remount: MustMatch(|values| values.idle_cleaning.to_string()),
    },
    OptionRow {
        name: "scrub-interval",
        value_name: Some("TIME"),
        flag_help: Some("Scrub in the background, with this much time between scrubs"),
        set: |values, text| parsed(text, parse_time).map(|time| values.scrub_interval = Some(time)),
        at_remount: MustMatch(|values| format!("{:?}", values.scrub_interval.unwrap_or_default())),
    },
    OptionRow {
        name: "record",
        value_name: Some("FILE"),
        flag_help: Some("Write each device request to a CSV file"),
        set: |values, path| assign(&mut values.record, Some(path.into())),
        at_remount: MustMatch(|values| absolute(&values.record)),
    },
    OptionRow {
        name: "no-host-sync",
        value_name: None,
        flag_help: Some(
            "Do not flush the image to the host's disk at fsync. Data then survives a kill of the daemon, but not a crash of the host",
        ),
        set: |values, _| assign(&mut values.host_sync, false),
        at_remount: MustMatch(|values| values.host_sync.to_string()),
    },
    OptionRow {
        name: "write-cache",
        value_name: Some("SIZE"),
        flag_help: Some(
            "Give the device a volatile cache of this size. `inject power-cut` keeps each write in it, loses it, or keeps a part",
        ),
        set: |values, text| parsed(text, parse_size).map(|bytes| values.write_cache_bytes = bytes),
        at_remount: MustMatch(|values| values.write_cache_bytes.to_string()),
    },
    OptionRow {
        name: "atomic-size",
        value_name: Some("SIZE"),
        flag_help: Some(
            "How much of a cached write a power cut keeps or loses whole [default: 512]",
        ),
        set: |values, text| parsed(text, parse_size).map(|bytes| values.atomic_bytes = bytes),
        at_remount: MustMatch(|values| values.atomic_bytes.to_string()),
    },
    OptionRow {
        name: "torn",
        value_name: None,
        flag_help: Some("Let a power cut leave the sectors under the tips unreadable"),
        set: |values, _| assign(&mut values.is_torn, true),
        at_remount: MustMatch(|values| values.is_torn.to_string()),
    },
    OptionRow {
        name: "no-fuseblk",
        value_name: None,
        flag_help: Some(
            "Mount as plain fuse, without a loop device: sync then commits nothing, and umount does not wait",
        ),
        set: |values, _| assign(&mut values.fuseblk, false),
        at_remount: MustMatch(|values| values.fuseblk.to_string()),
    },
    OptionRow {
        name: "read-only",
        value_name: None,
        flag_help: Some("Change no byte of the image"),
        set: |values, _| values.generic.apply("ro").map(drop),
        at_remount: Applies,
    },
    OptionRow {
        name: "foreground",
        value_name: None,
        flag_help: Some("Stay in the foreground, and log to standard error"),
        set: |values, _| assign(&mut values.process.is_foreground, true),
        at_remount: Applies,
    },
    OptionRow {
        name: "log-file",
        value_name: Some("FILE"),
        flag_help: Some("Log to this file, instead of the system log"),
        set: |values, path| assign(&mut values.process.log_file, Some(path.into())),
        at_remount: MustMatch(|values| absolute(&values.process.log_file)),
    },
    OptionRow {
        name: "allow-other",
        value_name: None,
        flag_help: None,
        set: |values, _| assign(&mut values.acl, SessionACL::All),
        at_remount: MustMatch(|values| (values.acl == SessionACL::All).to_string()),
    },
    OptionRow {
        name: "allow-root",
        value_name: None,
        flag_help: None,
        set: |values, _| assign(&mut values.acl, SessionACL::RootAndOwner),
        at_remount: MustMatch(|values| (values.acl == SessionACL::RootAndOwner).to_string()),
    },
    OptionRow {
        name: "dir-offsets",
        value_name: Some("32|64"),
        flag_help: None,
        set: |values, bits| match bits.to_str() {
            Some(bits @ ("32" | "64")) => assign(&mut values.has_32_bit_offsets, bits == "32"),
            _ => Err(Error::invalid("choose 32 or 64")),
        },
        at_remount: MustMatch(|values| if values.has_32_bit_offsets { 32 } else { 64 }.to_string()),
    },
    OptionRow {
        name: "remount",
        value_name: None,
        flag_help: None,
        set: |values, _| assign(&mut values.is_remount, true),
        at_remount: Applies,
    },
];

fn assign<T>(field: &mut T, value: T) -> Result<()> {
    *field = value;
    Ok(())
}

fn parsed<T>(text: &OsStr, parse: fn(&str) -> Result<T>) -> Result<T> {
    parse(&text.to_string_lossy())
}

fn number(text: &str) -> Result<f64> {
    text.parse()
        .map_err(|_| Error::invalid("that is not a number"))
}

/// A mount and its remount may run in different directories.
fn absolute(path: &Option<PathBuf>) -> String {
    let path = path.iter().find_map(|path| std::path::absolute(path).ok());
    show_path(&path.unwrap_or_default())
}

/// As in fstab, a comma within double quotes belongs to its option.
fn each_option(list: &str) -> impl Iterator<Item = &str> {
    let mut quoted = false;
    let is_separator = move |c: char| {
        quoted ^= c == '"';
        c == ',' && !quoted
    };
    list.split(is_separator).map(str::trim)
}

/// The key is spelled as in the table.
fn key_and_value(option: &str) -> (String, Option<&str>) {
    let (key, value) = match option.split_once('=') {
        Some((key, value)) => (key, Some(value.trim_matches('"'))),
        None => (option, None),
    };
    (key.to_lowercase().replace('_', "-"), value)
}

fn row_of(key: &str) -> Option<&'static OptionRow> {
    OPTIONS.iter().find(|row| row.name == key)
}

/// Whether a list for `-o` has this option, in any spelling that a mount accepts.
pub(crate) fn has_option(list: &str, key: &str) -> bool {
    each_option(list).any(|option| key_and_value(option).0 == key)
}

/// Splits a list for `-o` into one of memsfs's own options, and one of all others.
pub(crate) fn own_and_other_options(list: &str) -> (String, String) {
    let (own, others): (Vec<&str>, Vec<&str>) =
        each_option(list).partition(|option| row_of(&key_and_value(option).0).is_some());
    (own.join(","), others.join(","))
}

impl OptionRow {
    /// The value is empty for an option that takes none.
    pub fn apply(&'static self, options: &mut MountOptions, value: &OsStr) -> Result<()> {
        (self.set)(&mut options.values, value)?;
        options.named.push(self.name);
        Ok(())
    }

    /// The option as `-o` would give it, if it lasts as long as the mount. None if it takes no value, and is not set.
    fn fixed(&self, values: &OptionValues) -> Option<String> {
        let MustMatch(show) = self.at_remount else {
            return None;
        };
        match self.value_name {
            Some(_) => Some(format!("{}={}", self.name, show(values))),
            None => (show(values) != show(&OptionValues::default())).then(|| self.name.to_owned()),
        }
    }
}

impl MountOptions {
    /// Applies options as `mount -o` takes them, such as `allow_other,timing=off`.
    pub fn options(self, list: &str) -> Result<Self> {
        self.options_or_skip(list, false)
    }

    /// With `is_sloppy`, passes over the options that it cannot apply, as `mount -s` asks.
    pub(crate) fn options_or_skip(mut self, list: &str, is_sloppy: bool) -> Result<Self> {
        for option in each_option(list) {
            match self.apply(option) {
                Err(error) if !is_sloppy => {
                    return Err(error.about(format!("mount option {option:?}")));
                }
                _ => {}
            }
        }
        Ok(self)
    }

    fn apply(&mut self, option: &str) -> Result<()> {
        if self.values.generic.apply(option)? {
            return Ok(());
        }
        let (key, value) = key_and_value(option);
        let Some(row) = row_of(&key) else {
            return match (key.as_str(), value) {
                ("ro" | "rw", None) => self.values.generic.apply(&key).map(drop),
                _ => Err(Error::invalid(
                    "memsfs does not know it; `memsfs mount --help` lists the options",
                )
                .in_library("`memsfs mount --help`", "the help of `memsfs mount`")),
            };
        };
        match (row.value_name, value) {
            (None, None) => row.apply(self, OsStr::new("")),
            (None, Some(_)) => Err(Error::invalid("it takes no value")),
            (Some(name), None | Some("")) => Err(Error::invalid(format!(
                "it needs a value, as in {key}={name}"
            ))),
            (Some(_), Some(value)) => row.apply(self, OsStr::new(value)),
        }
    }

    /// The options of this mount that no remount can change.
    pub(super) fn fixed(&self) -> Vec<String> {
        Vec::from_iter(OPTIONS.iter().filter_map(|row| row.fixed(&self.values)))
    }

    /// Those of them that were given by name, be it with their default value.
    pub(super) fn fixed_and_named(&self) -> Vec<String> {
        let named = OPTIONS.iter().filter(|row| self.named.contains(&row.name));
        Vec::from_iter(named.filter_map(|row| row.fixed(&self.values)))
    }
}
