//! `memsfs map`.

use std::path::PathBuf;

use clap::Args;
use serde::Serialize;

use super::output::{Output, save};
use crate::{
    error::{Error, Result},
    model::GRID,
    mount::Target,
    view,
    volume::Map,
};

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
    /// Color the sled by where its time has gone, since the mount or the last reset
    #[arg(long)]
    heat: bool,
    #[command(flatten)]
    output: Output,
}

#[derive(Serialize)]
struct Report<'a> {
    #[serde(flatten)]
    map: &'a Map,
    #[serde(skip_serializing_if = "Option::is_none")]
    heat_ms: Option<&'a Vec<[f64; GRID as usize]>>,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let target = Target::new(self.target);
        // First, because a map commits, and that is no part of what the user has done.
        let snapshot = target.snapshot(false)?;
        if snapshot.status.is_disk && (self.heat || self.svg.is_some()) {
            return Err(Error::invalid(
                "a disk has no sled to draw; leave out --heat and --svg",
            ));
        }
        if self.heat && snapshot.status.pid.is_none() {
            return Err(Error::invalid(
                "only a mount counts where its time goes; name the mount point for --heat",
            ));
        }
        let map = target.map(&self.paths)?;
        if let Some(path) = &self.svg {
            save(path, &view::map_svg::draw(&map, &snapshot, self.heat))?;
        }
        let report = Report {
            map: &map,
            heat_ms: self.heat.then_some(&snapshot.costs.heat_ms),
        };
        self.output.show(&report, |_| match self.heat {
            true => view::map::describe_heat(&snapshot),
            false => view::map::describe(&map, &snapshot, !self.paths.is_empty()),
        })
    }
}
