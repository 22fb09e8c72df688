//! `memsfs reliability tips`.

use std::{
    path::Path,
    sync::atomic::{AtomicU64, Ordering},
    time::Duration,
};

use clap::{ArgGroup, Args};
use itertools::Itertools;
use rayon::prelude::*;

use super::{
    device_flags::DeviceLists,
    output::{CsvFlag, Output, check_writable, complain, save},
    progress::Bar,
    wear_flags::WearFlags,
};
use crate::{
    error::{Error, Result},
    model::{DeviceVariant, DriveParameters, years},
    reliability::TipsCalculator,
    units::parse_time,
    view::{
        self,
        tips::{Design, Report},
    },
};

const MAX_DESIGNS: usize = 1000;
const CURVE_POINTS: u32 = 20;

const EXAMPLE: &str = "Example:
  memsfs reliability tips --tip-mttf 200y --years 10 --set parity_tips=2,4 --set spare_tips=0,68,272 --plot life.svg
  memsfs reliability tips --tip-mttf 200y --years 10 --target 1e-6
  memsfs reliability tips --crashes 50,100 --cluster 1,9";

/// Whether parity and spare tips keep a device's data while tips fail. Lists give one result for each combination
#[derive(Args)]
#[command(after_help = EXAMPLE, group(ArgGroup::new("failures").required(true).args(["tip_mttf", "crashes"])))]
pub(super) struct TipsFlags {
    /// The mean time to failure of each tip in use. No paper gives one
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    tip_mttf: Option<Duration>,
    /// How long the device is in service
    #[arg(long, value_name = "N", default_value = "10", value_parser = parse_years, conflicts_with = "crashes")]
    years: Duration,
    #[command(flatten)]
    wear: WearFlags,
    /// Instead, let so many tips crash at once, with no rebuild between them
    #[arg(long, value_name = "N,...", value_delimiter = ',', conflicts_with_all = ["weibull_shape", "silent", "scrub_interval"])]
    crashes: Vec<u64>,
    /// Let the tips crash in clusters of so many neighbors, and as many tips in all
    #[arg(long, value_name = "N,...", value_delimiter = ',', default_value = "1")]
    cluster: Vec<u32>,
    /// Start with so many tip groups converted to spares
    #[arg(long, value_name = "N,...", value_delimiter = ',', default_value = "0")]
    converted_groups: Vec<u64>,
    /// Find the fewest parity tips and spares that keep the probability of a loss below P. One that --set gives stays
    #[arg(long, value_name = "P", allow_negative_numbers = true)]
    target: Option<f64>,
    /// The seed of the samples
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    #[command(flatten)]
    csv: CsvFlag,
    #[command(flatten)]
    devices: DeviceLists,
}

/// A bare number is years, and any other time has its unit.
fn parse_years(text: &str) -> Result<Duration> {
    parse_time(text).or_else(|error| parse_time(&format!("{text}y")).map_err(|_| error))
}

struct Question {
    device: DeviceVariant,
    crashes: Option<u64>,
    cluster: u32,
    converted_groups: u64,
}

impl TipsFlags {
    fn questions(&self) -> Result<Vec<Question>> {
        let devices = self.devices.variants()?;
        let crashes = match &self.crashes[..] {
            [] => vec![None],
            counts => counts.iter().copied().unique().map(Some).collect(),
        };
        let clusters = self.cluster.iter().copied().unique();
        let converted = self.converted_groups.iter().copied().unique();
        let all = itertools::iproduct!(devices, converted, clusters, crashes);
        let questions = Vec::from_iter(all.take(MAX_DESIGNS + 1).map(
            |(device, converted_groups, cluster, crashes)| Question {
                device,
                crashes,
                cluster,
                converted_groups,
            },
        ));
        if questions.len() > MAX_DESIGNS {
            return Err(Error::invalid(format!(
                "the lists make more than {MAX_DESIGNS} combinations; shorten them"
            )));
        }
        Ok(questions)
    }

    fn answer(&self, question: &Question, curve_points: u32) -> Result<Design> {
        let calculator = match self.tip_mttf {
            Some(mttf) => TipsCalculator::over_time(
                self.wear.wear(mttf).cluster(question.cluster),
                self.years,
            ),
            None => {
                TipsCalculator::crashes_in_clusters(question.crashes.unwrap_or(0), question.cluster)
            }
        };
        let mut calculator = calculator
            .device(question.device.parameters.clone().into_sled()?)
            .converted_groups(question.converted_groups)
            .seed(self.seed);
        if let Some(target) = self.target {
            let varies = ["parity_tips", "spare_tips"].map(|key| !self.devices.settings().has(key));
            calculator = calculator.cheapest_with(target, varies)?;
        }
        let (report, curve) = calculator.with_curve(curve_points)?;
        Ok(Design {
            device: DeviceVariant {
                parameters: DriveParameters::Sled(calculator.parameters().clone()),
                ..question.device.clone()
            },
            crashes: question.crashes,
            cluster: question.cluster,
            converted_groups: question.converted_groups,
            report,
            curve,
        })
    }

    pub fn run(&self, output: Output, plot: Option<&Path>) -> Result<()> {
        let output = self.csv.with(output);
        check_writable(plot.into_iter().chain(output.file().map(|path| &**path)))?;
        let questions = self.questions()?;
        if self.devices.has_image() {
            complain(
                &"note: only an image's parameters are used, for one device that is new and has no converted groups",
            );
        }
        let done = AtomicU64::new(0);
        let answers: Vec<Result<Design>> = Bar::while_doing("calculating", |progress| {
            let answer = |question| {
                let answer = self.answer(question, plot.map_or(0, |_| CURVE_POINTS));
                progress(
                    done.fetch_add(1, Ordering::Relaxed) + 1,
                    questions.len() as u64,
                );
                answer
            };
            questions.par_iter().with_max_len(1).map(answer).collect()
        });
        let wear = self.tip_mttf.map(|mttf| self.wear.wear(mttf));
        let report = Report {
            seed: self.seed,
            tip_mttf_years: self.tip_mttf.map(years),
            years: wear.map(|_| years(self.years)),
            weibull_shape: wear.map(|wear| wear.shape()),
            silent: wear.is_some_and(|wear| wear.is_silent),
            scrub_interval_years: self.wear.scrub_interval.map(years),
            target: self.target,
            results: answers.into_iter().try_collect()?,
        };
        if let Some(path) = plot {
            save(path, &view::plot::svg(&[view::tips::plot(&report)])?)?;
        }
        output.show(&report, view::tips::describe, view::tips::csv)
    }
}
