//! `memsfs convert`.

use std::path::PathBuf;

use clap::{ArgGroup, Args};

use super::{output::Output, progress::Bar};
use crate::{
    error::Result,
    mount::Target,
    view,
    volume::{Conversion, Converted, Request},
};

/// Trade capacity for spares: move the files off some tip groups and make their tips spares, or give them back
#[derive(Args)]
#[command(after_help = "Example:\n  memsfs convert mnt --to-spares 4 --dry-run")]
#[command(group(ArgGroup::new("direction").required(true)))]
pub(super) struct Arguments {
    /// A mount point, or an image that is not mounted
    target: PathBuf,
    /// Take this many tip groups out of service, on even and on odd cylinders
    #[arg(long, value_name = "N", group = "direction")]
    to_spares: Option<u64>,
    /// Give back this many converted groups whose spares are not in use
    #[arg(long, value_name = "N", group = "direction")]
    to_capacity: Option<u64>,
    /// Only say what it would cost and gain
    #[arg(long, short = 'n')]
    dry_run: bool,
    #[command(flatten)]
    output: Output,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let target = Target::new(self.target);
        let to_capacity = Conversion::ToCapacity(self.to_capacity.unwrap_or_default());
        let conversion = self.to_spares.map_or(to_capacity, Conversion::ToSpares);
        let ask = |dry_run| -> Result<Converted> {
            let bar = Bar::new("converting");
            target.ask(
                &Request::Convert {
                    conversion,
                    dry_run,
                },
                &mut |done, all| {
                    bar.show(done, all);
                    true
                },
            )
        };
        if self.dry_run || !self.output.json {
            self.output.show(&ask(true)?, view::conversion::cost)?;
        }
        if self.dry_run {
            return Ok(());
        }
        self.output.show(&ask(false)?, view::conversion::done)
    }
}
