//! `memsfs reliability`.

use std::{ops::RangeInclusive, path::PathBuf, time::Duration};

use clap::{Args, Subcommand};

use super::{
    device_flags::DeviceFlags,
    output::{Output, save},
    tips::TipsFlags,
};
use crate::{
    array::{Raid, Sparing},
    error::{Error, Result},
    plot::Plot,
    reliability::{
        ArrayCalculator, EnclosureCalculator, Repair, SparesCalculator, cost_against_interval, ecc,
        failure_against_bit_errors, life_against_repair, limits, survival,
    },
    units::parse_time,
    view,
};

/// Calculate how long data lasts. The defaults are the papers' values
#[derive(Args)]
#[command(
    after_help = "Example:\n  memsfs reliability enclosure --data 19 --spares 3 --repair preventive"
)]
pub(super) struct Arguments {
    #[command(subcommand)]
    calculator: Calculator,
    /// Also draw the result into an SVG file
    #[arg(long, value_name = "FILE", global = true)]
    plot: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
}

#[derive(Subcommand)]
enum Calculator {
    Enclosure(EnclosureFlags),
    Array(RaidFlags),
    Spares(SparesFlags),
    Ecc(EccFlags),
    Tips(TipsFlags),
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        match &self.calculator {
            Calculator::Enclosure(flags) => {
                let (model, report) = flags.calculator().solve()?;
                let lifetime_h = limits::hours(flags.lifetime);
                self.save_plot(|| survival(&[("the enclosure".to_owned(), model)], lifetime_h))?;
                self.output.show(&report, |report| {
                    view::reliability::enclosure(&model, report)
                })
            }
            Calculator::Array(flags) => {
                let (model, report) = flags.calculator().solve()?;
                self.save_plot(|| life_against_repair(model))?;
                self.output
                    .show(&report, |report| view::reliability::array(&model, report))
            }
            Calculator::Spares(flags) => {
                let (economy, report) = flags.calculator().solve()?;
                self.save_plot(|| cost_against_interval(economy))?;
                self.output.show(&report, view::reliability::spares)
            }
            Calculator::Tips(flags) => flags.run(self.output, self.plot.as_deref()),
            Calculator::Ecc(flags) => {
                let device = flags.device.parameters()?.into_sled()?;
                let report = ecc(&device, flags.bit_error_rate)?;
                self.save_plot(|| failure_against_bit_errors(&device))?;
                self.output
                    .show(&report, |report| view::reliability::ecc(&device, report))
            }
        }
    }

    fn save_plot(&self, plot: impl FnOnce() -> Plot) -> Result<()> {
        self.plot
            .as_ref()
            .map_or(Ok(()), |path| save(path, &view::plot::svg(&[plot()])?))
    }
}

fn time(text: &str) -> Result<Duration> {
    let (range, choices) = limits::HOURS;
    let time = Some(parse_time(text)?).filter(|&time| range.contains(&limits::hours(time)));
    time.ok_or_else(|| Error::invalid(choices))
}

fn time_or_never(text: &str) -> Result<Duration> {
    if text.eq_ignore_ascii_case("never") {
        Ok(Duration::MAX)
    } else {
        time(text)
    }
}

fn within(range: RangeInclusive<f64>) -> impl Fn(&str) -> Result<f64> + Clone {
    move |text| {
        let value = text.parse().ok().filter(|value| range.contains(value));
        value.ok_or_else(|| Error::invalid(limits::choices(&range)))
    }
}

fn count(low: u64, high: usize) -> clap::builder::RangedU64ValueParser<usize> {
    clap::builder::RangedU64ValueParser::new().range(low..=high as u64)
}

/// A RAID-5 enclosure with spares, with or without service visits
#[derive(Args)]
#[command(
    allow_negative_numbers = true,
    after_help = "Example:\n  memsfs reliability enclosure --data 19 --spares 5 --plot survival.svg"
)]
struct EnclosureFlags {
    /// The data members. One more holds parity
    #[arg(long, value_name = "N", default_value = "19", value_parser = count(1, limits::MAX_MEMBERS))]
    data: usize,
    /// The spare members
    #[arg(long, value_name = "K", default_value = "3", value_parser = count(0, limits::MAX_SPARES))]
    spares: usize,
    /// The mean life of a member
    #[arg(long, value_name = "TIME", default_value = "200000h", value_parser = time, allow_hyphen_values = true)]
    mttf: Duration,
    /// The mean time to rebuild onto a spare [default: 15min, and with distributed sparing as much less as a simulated rebuild takes]
    #[arg(long, value_name = "TIME", value_parser = time, allow_hyphen_values = true)]
    rebuild_time: Option<Duration>,
    /// Where the spare space is: dedicated or distributed
    #[arg(long, value_name = "NAME", default_value_t)]
    sparing: Sparing,
    /// When a technician comes. none: never; preventive: when the last spare is used; mandatory: when one more member has failed
    #[arg(long, value_name = "NAME", default_value = "none")]
    repair: Repair,
    /// With --repair: the mean wait for a visit
    #[arg(long, value_name = "TIME", default_value = "7d", value_parser = time, allow_hyphen_values = true)]
    repair_time: Duration,
    /// How long it is in service
    #[arg(long, value_name = "TIME", default_value = "3y", value_parser = time, allow_hyphen_values = true)]
    lifetime: Duration,
    /// How many times as likely a failure is while another is not repaired. The paper tries 10
    #[arg(long, value_name = "FACTOR", default_value = "1", value_parser = within(limits::CORRELATION))]
    correlation: f64,
    /// The mean life of the controller, whose failure loses all data, or never. The paper takes 1000000h
    #[arg(long, value_name = "TIME", default_value = "never", value_parser = time_or_never, allow_hyphen_values = true)]
    controller_mttf: Duration,
    /// The same for the power string that all members share. The paper takes 5000000h
    #[arg(long, value_name = "TIME", default_value = "never", value_parser = time_or_never, allow_hyphen_values = true)]
    power_mttf: Duration,
}

impl EnclosureFlags {
    fn calculator(&self) -> EnclosureCalculator {
        let calculator = EnclosureCalculator::new()
            .data(self.data)
            .spares(self.spares)
            .mttf(self.mttf)
            .sparing(self.sparing)
            .repair(self.repair)
            .repair_time(self.repair_time)
            .lifetime(self.lifetime)
            .correlation(self.correlation)
            .controller_mttf(self.controller_mttf)
            .power_mttf(self.power_mttf);
        self.rebuild_time
            .map_or(calculator, |time| calculator.rebuild_time(time))
    }
}

/// A mirror, RAID-5 or RAID-6 whose members also get bad blocks
#[derive(Args)]
#[command(
    allow_negative_numbers = true,
    after_help = "Example:\n  memsfs reliability array --raid 5 --members 5 --scrub-interval 1y"
)]
struct RaidFlags {
    /// 1, 5 or 6
    #[arg(long, value_name = "LEVEL")]
    raid: Raid,
    /// Data and parity members [default: 2, 5 or 6]
    #[arg(long, value_name = "N", value_parser = count(2, limits::MAX_MEMBERS))]
    members: Option<usize>,
    /// The mean life of a member
    #[arg(long, value_name = "TIME", default_value = "100000h", value_parser = time, allow_hyphen_values = true)]
    mttf: Duration,
    /// The mean time to replace and rebuild a member
    #[arg(long, value_name = "TIME", default_value = "1d", value_parser = time, allow_hyphen_values = true)]
    repair_time: Duration,
    /// The mean time between scrubs, or never
    #[arg(long, value_name = "TIME", default_value = "30d", value_parser = time_or_never, allow_hyphen_values = true)]
    scrub_interval: Duration,
    /// How often a member gets bad blocks
    #[arg(long, value_name = "PER_YEAR", default_value = "0.01294", value_parser = within(limits::BAD_BLOCKS_PER_YEAR))]
    bad_block_rate: f64,
    /// How long it is in service
    #[arg(long, value_name = "TIME", default_value = "3y", value_parser = time, allow_hyphen_values = true)]
    lifetime: Duration,
}

impl RaidFlags {
    fn calculator(&self) -> ArrayCalculator {
        let calculator = ArrayCalculator::new(self.raid)
            .mttf(self.mttf)
            .repair_time(self.repair_time)
            .scrub_interval(self.scrub_interval)
            .bad_block_rate(self.bad_block_rate)
            .lifetime(self.lifetime);
        self.members
            .map_or(calculator, |members| calculator.members(members))
    }
}

/// The cheapest interval between service visits to a large installation
#[derive(Args)]
#[command(
    allow_negative_numbers = true,
    after_help = "Example:\n  memsfs reliability spares --devices 10000 --visit-cost 500"
)]
struct SparesFlags {
    /// The devices in use
    #[arg(long, value_name = "N", default_value = "10000", value_parser = count(1, limits::MAX_DEVICES))]
    devices: usize,
    /// The mean life of a device
    #[arg(long, value_name = "TIME", default_value = "200000h", value_parser = time, allow_hyphen_values = true)]
    mttf: Duration,
    /// The cost of a visit
    #[arg(long, value_name = "X", default_value = "300", value_parser = within(limits::COST))]
    visit_cost: f64,
    /// The price of a device
    #[arg(long, value_name = "X", default_value = "20", value_parser = within(limits::COST))]
    device_cost: f64,
    /// The time in which a device loses all its value
    #[arg(long, value_name = "TIME", default_value = "5y", value_parser = time, allow_hyphen_values = true)]
    depreciation: Duration,
}

impl SparesFlags {
    fn calculator(&self) -> SparesCalculator {
        SparesCalculator::new()
            .devices(self.devices)
            .mttf(self.mttf)
            .visit_cost(self.visit_cost)
            .device_cost(self.device_cost)
            .depreciation(self.depreciation)
    }
}

/// How many sectors the two codes leave unreadable
#[derive(Args)]
#[command(
    after_help = "Example:\n  memsfs reliability ecc --bit-error-rate 1e-4 --set parity_tips=2"
)]
struct EccFlags {
    /// The probability that a bit is read wrong
    #[arg(long, value_name = "P", default_value = "1e-4", value_parser = within(limits::BIT_ERROR_RATE), allow_hyphen_values = true)]
    bit_error_rate: f64,
    #[command(flatten)]
    device: DeviceFlags,
}
