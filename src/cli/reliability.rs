//! `memsfs reliability`.

use std::path::PathBuf;

use clap::{Args, Subcommand};

use super::{
    device_flags::DeviceFlags,
    output::{Output, save},
};
use crate::{
    array::{Raid, Sparing},
    error::{Error, Result},
    plot::Plot,
    reliability::{
        ArrayModel, ArrayReport, EccReport, EnclosureModel, EnclosureReport, Repair, SpareEconomy,
        SparesReport, YEAR_H, cost_against_interval, failure_against_bit_errors,
        life_against_repair, survival,
    },
    units::{parse_time, show_number},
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
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        match &self.calculator {
            Calculator::Enclosure(flags) => {
                let model = flags.model()?;
                self.save_plot(|| {
                    survival(&[("the enclosure".to_owned(), model)], flags.lifetime)
                })?;
                let report = EnclosureReport::new(&model, flags.lifetime);
                self.output.show(&report, |report| {
                    view::reliability::enclosure(&model, report)
                })
            }
            Calculator::Array(flags) => {
                let model = flags.model()?;
                self.save_plot(|| life_against_repair(model))?;
                let report = ArrayReport::new(&model, flags.lifetime);
                self.output
                    .show(&report, |report| view::reliability::array(&model, report))
            }
            Calculator::Spares(flags) => {
                let economy = flags.economy();
                self.save_plot(|| cost_against_interval(economy))?;
                self.output
                    .show(&SparesReport::new(&economy), view::reliability::spares)
            }
            Calculator::Ecc(flags) => {
                let device = flags.device.parameters()?;
                let report = EccReport::new(&device, flags.bit_error_rate)?;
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

fn hours(text: &str) -> Result<f64> {
    let hours = Some(parse_time(text)?.as_secs_f64() / 3600.0)
        .filter(|hours| (1e-7..=1e6 * YEAR_H).contains(hours));
    hours.ok_or_else(|| Error::invalid("choose a time from 1ms to 1000000y"))
}

fn hours_or_never(text: &str) -> Result<f64> {
    if text.eq_ignore_ascii_case("never") {
        Ok(f64::INFINITY)
    } else {
        hours(text)
    }
}

fn within(low: f64, high: f64) -> impl Fn(&str) -> Result<f64> + Clone {
    move |text| {
        text.parse()
            .ok()
            .filter(|value| (low..=high).contains(value))
            .ok_or_else(|| {
                Error::invalid(format!(
                    "choose a number from {} to {}",
                    show_number(low),
                    show_number(high)
                ))
            })
    }
}

fn count(low: u64, high: u64) -> clap::builder::RangedU64ValueParser<usize> {
    clap::builder::RangedU64ValueParser::new().range(low..=high)
}

/// A RAID-5 enclosure with spares, with or without service visits
#[derive(Args)]
#[command(
    allow_negative_numbers = true,
    after_help = "Example:\n  memsfs reliability enclosure --data 19 --spares 5 --plot survival.svg"
)]
struct EnclosureFlags {
    /// The data members. One more holds parity
    #[arg(long, value_name = "N", default_value = "19", value_parser = count(1, 10_000))]
    data: usize,
    /// The spare members
    #[arg(long, value_name = "K", default_value = "3", value_parser = count(0, 64))]
    spares: usize,
    /// The mean life of a member
    #[arg(long, value_name = "TIME", default_value = "200000h", value_parser = hours, allow_hyphen_values = true)]
    mttf: f64,
    /// The mean time to rebuild onto a spare [default: 15min, and with distributed sparing as much less as a simulated rebuild takes]
    #[arg(long, value_name = "TIME", value_parser = hours, allow_hyphen_values = true)]
    rebuild_time: Option<f64>,
    /// Where the spare space is: dedicated or distributed
    #[arg(long, value_name = "NAME", default_value_t)]
    sparing: Sparing,
    /// When a technician comes. none: never; preventive: when the last spare is used; mandatory: when one more member has failed
    #[arg(long, value_name = "NAME", default_value = "none")]
    repair: Repair,
    /// With --repair: the mean wait for a visit
    #[arg(long, value_name = "TIME", default_value = "7d", value_parser = hours, allow_hyphen_values = true)]
    repair_time: f64,
    /// How long it is in service
    #[arg(long, value_name = "TIME", default_value = "3y", value_parser = hours, allow_hyphen_values = true)]
    lifetime: f64,
    /// How many times as likely a failure is while another is not repaired. The paper tries 10
    #[arg(long, value_name = "FACTOR", default_value = "1", value_parser = within(1.0, 1e6))]
    correlation: f64,
    /// The mean life of the controller, whose failure loses all data, or never. The paper takes 1000000h
    #[arg(long, value_name = "TIME", default_value = "never", value_parser = hours_or_never, allow_hyphen_values = true)]
    controller_mttf: f64,
    /// The same for the power string that all members share. The paper takes 5000000h
    #[arg(long, value_name = "TIME", default_value = "never", value_parser = hours_or_never, allow_hyphen_values = true)]
    power_mttf: f64,
}

impl EnclosureFlags {
    fn model(&self) -> Result<EnclosureModel> {
        let model = EnclosureModel {
            data: self.data,
            spares: self.spares,
            mttf_h: self.mttf,
            rebuild_h: self.rebuild_time.unwrap_or(EnclosureModel::PAPER.rebuild_h),
            sparing: self.sparing,
            repair: self.repair,
            repair_h: self.repair_time,
            correlation: self.correlation,
            controller_mttf_h: self.controller_mttf,
            power_mttf_h: self.power_mttf,
        };
        match self.rebuild_time {
            Some(_) => Ok(model),
            None => model.with_simulated_rebuild(),
        }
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
    #[arg(long, value_name = "N", value_parser = count(2, 10_000))]
    members: Option<usize>,
    /// The mean life of a member
    #[arg(long, value_name = "TIME", default_value = "100000h", value_parser = hours, allow_hyphen_values = true)]
    mttf: f64,
    /// The mean time to replace and rebuild a member
    #[arg(long, value_name = "TIME", default_value = "1d", value_parser = hours, allow_hyphen_values = true)]
    repair_time: f64,
    /// The mean time between scrubs, or never
    #[arg(long, value_name = "TIME", default_value = "30d", value_parser = hours_or_never, allow_hyphen_values = true)]
    scrub_interval: f64,
    /// How often a member gets bad blocks
    #[arg(long, value_name = "PER_YEAR", default_value = "0.01294", value_parser = within(0.0, 1e6))]
    bad_block_rate: f64,
    /// How long it is in service
    #[arg(long, value_name = "TIME", default_value = "3y", value_parser = hours, allow_hyphen_values = true)]
    lifetime: f64,
}

impl RaidFlags {
    fn model(&self) -> Result<ArrayModel> {
        let raid = self.raid;
        let members = self.members.unwrap_or(ArrayModel::paper(self.raid).members);
        let choices = [2..=2, 3..=10_000, 4..=10_000][raid as usize].clone();
        if !choices.contains(&members) {
            let (least, most) = choices.into_inner();
            let choice = if least == most {
                format!("the model has {least}")
            } else {
                format!("choose from {least} to {most}")
            };
            return Err(Error::invalid(format!(
                "--members {members} is out of range for RAID {raid}; {choice}"
            )));
        }
        Ok(ArrayModel {
            raid,
            members,
            mttf_h: self.mttf,
            repair_h: self.repair_time,
            scrub_h: self.scrub_interval,
            bad_blocks_per_year: self.bad_block_rate,
        })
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
    #[arg(long, value_name = "N", default_value = "10000", value_parser = count(1, 1_000_000_000))]
    devices: usize,
    /// The mean life of a device
    #[arg(long, value_name = "TIME", default_value = "200000h", value_parser = hours, allow_hyphen_values = true)]
    mttf: f64,
    /// The cost of a visit
    #[arg(long, value_name = "X", default_value = "300", value_parser = within(1e-6, 1e12))]
    visit_cost: f64,
    /// The price of a device
    #[arg(long, value_name = "X", default_value = "20", value_parser = within(1e-6, 1e12))]
    device_cost: f64,
    /// The time in which a device loses all its value
    #[arg(long, value_name = "TIME", default_value = "5y", value_parser = hours, allow_hyphen_values = true)]
    depreciation: f64,
}

impl SparesFlags {
    fn economy(&self) -> SpareEconomy {
        SpareEconomy {
            devices: self.devices as f64,
            mttf_h: self.mttf,
            visit_cost: self.visit_cost,
            device_cost: self.device_cost,
            depreciation_h: self.depreciation,
        }
    }
}

/// How many sectors the two codes leave unreadable
#[derive(Args)]
#[command(
    after_help = "Example:\n  memsfs reliability ecc --bit-error-rate 1e-4 --set parity_tips=2"
)]
struct EccFlags {
    /// The probability that a bit is read wrong
    #[arg(long, value_name = "P", default_value = "1e-4", value_parser = within(1e-30, 0.5), allow_hyphen_values = true)]
    bit_error_rate: f64,
    #[command(flatten)]
    device: DeviceFlags,
}
