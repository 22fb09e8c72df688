//! `memsfs map`.

use std::path::PathBuf;

use clap::Args;

use super::output::{Output, save};
use crate::{error::Result, mount::Target, view};

/// Draw the subregions and the tip array, and show where files lie
#[derive(Args)]
#[command(after_help = "Example:\n  memsfs map mnt movie include/stdio.h --svg map.svg")]
pub(super) struct Arguments {
    /// A mount point, or an image that is not mounted
    target: PathBuf,
    /// Files or directories, from the filesystem's root or below the mount point [default: all]
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Also draw the picture into this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let target = Target::new(self.target);
        let map = target.map(&self.paths)?;
        let snapshot = target.snapshot(false)?;
        if let Some(path) = &self.svg {
            save(path, &view::map_svg::draw(&map, &snapshot))?;
        }
        self.output.show(&map, |map| {
            view::map::describe(map, &snapshot, !self.paths.is_empty())
        })
    }
}
