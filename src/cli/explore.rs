//! `memsfs explore`.

use std::path::{Path, PathBuf};

use clap::Args;
use serde::Serialize;

use super::{
    device_flags::Settings,
    output::{Output, save},
    progress::Bar,
    workload_flags::WorkloadFlags,
};
use crate::{
    error::{Error, Result},
    model::Parameters,
    sim::{Design, explore, trade_off_plots},
    trace::TraceSummary,
    view,
};

/// Run a load on all 175 designs of the ibm device: active tips, sector parallelism and sector size
#[derive(Args)]
#[command(
    after_help = "Example:\n  memsfs explore --workload random --set power_gating=true --plot designs.svg"
)]
pub(super) struct Arguments {
    #[command(flatten)]
    settings: Settings,
    /// Draw the three trade-offs into an SVG file
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    load: WorkloadFlags,
}

#[derive(Serialize)]
struct Report<'a> {
    seed: Option<u64>,
    trace: &'a Option<TraceSummary>,
    /// Those that the designs share.
    parameters: &'a Parameters,
    designs: Vec<Design>,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let base = self.settings.applied_to(Path::new("ibm"))?.into_sled()?;
        let varied = |device: &Parameters| {
            (
                device.active_tips,
                device.sector_parallelism,
                device.sector_bytes,
            )
        };
        if varied(&base) != varied(&Parameters::preset("ibm")?) {
            return Err(Error::invalid(
                "explore varies active_tips, sector_parallelism and sector_bytes itself; leave them out of --set",
            ));
        }
        // The most modest design shows whether the other parameters make a device.
        Parameters {
            active_tips: 64,
            sector_parallelism: 1,
            sector_bytes: 512,
            ..base.clone()
        }
        .capacity_bytes()?;
        self.load.trace.refuse_to_overwrite(&self.plot)?;
        let load = self.load.sweep(512, &[], &self.settings)?;
        let [simulation] = &load.simulations[..] else {
            return Err(Error::invalid(
                "explore runs one load on each design; give one scheduler, one rate and one --layout",
            ));
        };
        let designs =
            Bar::while_doing("exploring", |progress| explore(simulation, &base, progress))?;
        if let Some(path) = &self.plot {
            save(path, &view::plot::svg(&trade_off_plots(&designs))?)?;
        }
        let settings = Vec::from_iter(self.settings.each().flatten());
        self.output.show(
            &Report {
                seed: load.seed,
                trace: &load.trace,
                parameters: &base,
                designs,
            },
            |report| {
                view::simulation::heading(load.trace.as_ref(), load.seed)
                    + &view::simulation::recorded_line(load.recorded())
                    + &view::designs::describe(&report.designs, &settings)
            },
        )
    }
}
