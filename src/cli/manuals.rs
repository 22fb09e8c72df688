//! `memsfs completions` and `memsfs manuals`, both made from the definitions of the commands.

use std::path::Path;

use clap::CommandFactory;
use clap_complete::Shell;

use super::{Cli, mkfs, output::Output};
use crate::{
    error::{Error, Result},
    text::show_path,
};

fn programs() -> [clap::Command; 2] {
    [
        Cli::command(),
        mkfs::Arguments::command().name("mkfs-memsfs"),
    ]
}

pub(super) fn print_completions(shell: Shell) -> Result<()> {
    let mut script = Vec::new();
    for mut program in programs() {
        let name = program.get_name().to_owned();
        clap_complete::generate(shell, &mut program, name, &mut script);
    }
    Output { json: false }.show(&(), |()| String::from_utf8_lossy(&script).into_owned())
}

pub(super) fn write_pages(directory: &Path) -> Result<()> {
    let written = std::fs::create_dir_all(directory).and_then(|()| {
        programs()
            .into_iter()
            .try_for_each(|program| clap_mangen::generate_to(program, directory))
    });
    written.map_err(|cause| {
        Error::io(
            format!("cannot write the pages into {}", show_path(directory)),
            cause,
        )
    })
}
