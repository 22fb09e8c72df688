//! The flags of `memsfs mount`, made from the table of mount options.

use std::ffi::OsString;

use clap::{
    Arg, ArgAction, ArgMatches, Args, Command, FromArgMatches, ValueHint,
    builder::{OsStringValueParser, TypedValueParser},
    error::ErrorKind,
};

use crate::mount::{MountOptions, OPTIONS, OptionRow};

#[derive(Default)]
pub(super) struct MountFlags {
    pub options: MountOptions,
    /// This flag wins over `-o`, which wins over the others.
    pub is_read_only: bool,
}

fn rows() -> impl Iterator<Item = &'static OptionRow> {
    OPTIONS.iter().filter(|row| row.flag_help.is_some())
}

fn flag(row: &'static OptionRow) -> Arg {
    let flag = Arg::new(row.name)
        .long(row.name)
        .short((row.name == "foreground").then_some('f'))
        .help(row.flag_help);
    let Some(value_name) = row.value_name else {
        return flag.action(ArgAction::SetTrue);
    };
    let checked = |value: OsString| row.apply(&mut MountOptions::new(), &value).map(|()| value);
    flag.value_name(value_name)
        .value_hint(if value_name == "FILE" {
            ValueHint::AnyPath
        } else {
            ValueHint::Unknown
        })
        .allow_negative_numbers(true)
        .value_parser(OsStringValueParser::new().try_map(checked))
}

impl Args for MountFlags {
    fn augment_args(command: Command) -> Command {
        command.args(rows().map(flag))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for MountFlags {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let mut flags = Self::default();
        flags.update_from_arg_matches(matches).map(|()| flags)
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        for row in rows() {
            let value = match row.value_name {
                Some(_) => matches.get_one::<OsString>(row.name).cloned(),
                None => matches.get_flag(row.name).then(OsString::new),
            };
            if let Some(value) = value {
                row.apply(&mut self.options, &value)
                    .map_err(|error| clap::Error::raw(ErrorKind::InvalidValue, error))?;
            }
        }
        self.is_read_only |= matches.get_flag("read-only");
        Ok(())
    }
}
