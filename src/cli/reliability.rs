//! `memsfs reliability`.

use std::path::PathBuf;

use clap::{Args, Subcommand};
use serde_json::{Value, json};

use super::{device::Description, output::Output, save};
use crate::{
    array::{Raid, Sparing},
    error::{Error, Result},
    reliability::{
        ArrayModel, DAY_H, EnclosureModel, Repair, SpareEconomy, YEAR_H, block_code, sector_failure,
    },
    units::{parse_time, show_count},
    view::plot::{self, Axis, Mark, Plot, number},
};

/// Calculate how long data lasts. The defaults are the papers' values
#[derive(Args)]
#[command(
    after_help = "Example:\n  memsfs reliability enclosure --data 19 --spares 3 --repair preventive"
)]
pub(crate) struct Arguments {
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

/// A result for scripts, for people, and as a picture.
struct Answer(Value, String, Box<dyn FnOnce() -> Plot>);

impl Arguments {
    pub fn run(self) -> Result<()> {
        let Answer(figures, words, plot) = match self.calculator {
            Calculator::Enclosure(flags) => flags.answer(),
            Calculator::Array(flags) => flags.answer()?,
            Calculator::Spares(flags) => flags.answer(),
            Calculator::Ecc(flags) => flags.answer()?,
        };
        self.plot
            .map(|path| save(&path, &plot::svg(&[plot()])?))
            .transpose()?;
        self.output.show(&figures, |_| words)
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
                    number(low),
                    number(high)
                ))
            })
    }
}

fn count(low: u64, high: u64) -> clap::builder::RangedU64ValueParser<usize> {
    clap::builder::RangedU64ValueParser::new().range(low..=high)
}

fn life_in_words(years: f64, lifetime_h: f64, loss: f64) -> String {
    format!(
        "loses data after {} years on average.\nThe chance of a loss within {} years is {}%",
        number(years),
        number(lifetime_h / YEAR_H),
        number(100.0 * loss)
    )
}

/// Evenly from 0 to `end`.
pub(crate) fn steps(end: f64) -> impl Iterator<Item = f64> + Clone {
    (0..=40).map(move |step| end * f64::from(step) / 40.0)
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
    /// The spares
    #[arg(long, value_name = "K", default_value = "3", value_parser = count(0, 64))]
    spares: usize,
    /// The mean life of a member
    #[arg(long, value_name = "TIME", default_value = "200000h", value_parser = hours, allow_hyphen_values = true)]
    mttf: f64,
    /// The mean time to rebuild onto a spare
    #[arg(long, value_name = "TIME", default_value = "15min", value_parser = hours, allow_hyphen_values = true)]
    rebuild_time: f64,
    /// dedicated or distributed
    #[arg(long, value_name = "NAME", default_value_t)]
    sparing: Sparing,
    /// none; preventive: a visit once the spares are used; mandatory: once the parity is too
    #[arg(long, value_name = "NAME", default_value = "none")]
    repair: Repair,
    /// With --repair: the mean wait for a visit
    #[arg(long, value_name = "TIME", default_value = "7d", value_parser = hours, allow_hyphen_values = true)]
    repair_time: f64,
    /// How long it is in service
    #[arg(long, value_name = "TIME", default_value = "3y", value_parser = hours, allow_hyphen_values = true)]
    lifetime: f64,
    /// How many times as likely a failure is while another is not mended. The paper tries 10
    #[arg(long, value_name = "FACTOR", default_value = "1", value_parser = within(1.0, 1e6))]
    correlation: f64,
}

impl EnclosureFlags {
    fn answer(self) -> Answer {
        let Self {
            data,
            spares,
            mttf,
            rebuild_time,
            sparing,
            repair,
            repair_time,
            lifetime,
            correlation,
        } = self;
        let model = EnclosureModel {
            data,
            spares,
            mttf_h: mttf,
            rebuild_h: rebuild_time,
            sparing,
            repair,
            repair_h: repair_time,
            correlation,
        };
        let (years, after) = (
            model.chain().mean_life() / YEAR_H,
            model.chain().state_after(lifetime),
        );
        let (alone, twice) = (
            -(-lifetime / mttf).exp_m1(),
            (repair != Repair::None).then(|| model.needs_more_than(1, lifetime)),
        );
        let visits = twice.map_or("Nobody replaces dead members; --repair and --repair-time change that.".to_owned(), |twice| {
            format!(
                "Expect {} service visits in that time; the chance that one is not enough is {}%.",
                number(after.events),
                number(100.0 * twice)
            )
        });
        let life = life_in_words(years, lifetime, after.loss_probability);
        let words = format!(
            "An enclosure of {data} + 1 members and {} {life}, where a single device has {}%.\n{visits}",
            show_count(spares, &format!("{sparing} spare")),
            number(100.0 * alone)
        );
        let figures = json!({
            "mttdl_years": years, "loss_probability": after.loss_probability, "lifetime_years": lifetime / YEAR_H,
            "single_device_loss_probability": alone, "expected_visits": after.events, "more_than_one_visit_probability": twice,
        });
        Answer(
            figures,
            words,
            Box::new(move || survival(&[("the enclosure".to_owned(), model)], lifetime)),
        )
    }
}

/// Beside that of a single device.
pub(crate) fn survival(models: &[(String, EnclosureModel)], lifetime_h: f64) -> Plot {
    let mut plot = Plot::new(
        "Survival",
        Axis::linear("time, years"),
        Axis::linear("probability of no loss"),
    );
    for (name, model) in models {
        let chain = model.chain();
        plot = plot.with(
            Mark::Line,
            name,
            steps(lifetime_h).map(|hours| {
                (
                    hours / YEAR_H,
                    1.0 - chain.state_after(hours).loss_probability,
                )
            }),
        );
    }
    plot.with(
        Mark::Line,
        "a single device",
        steps(lifetime_h).map(|hours| (hours / YEAR_H, (-hours / models[0].1.mttf_h).exp())),
    )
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
    /// The mean time to replace and rebuild one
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
    fn answer(self) -> Result<Answer> {
        let (raid, members) = (
            self.raid,
            self.members.unwrap_or(ArrayModel::paper(self.raid).members),
        );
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
        let model = ArrayModel {
            raid,
            members,
            mttf_h: self.mttf,
            repair_h: self.repair_time,
            scrub_h: self.scrub_interval,
            bad_blocks_per_year: self.bad_block_rate,
        };
        let (years, loss) = (
            model.chain().mean_life() / YEAR_H,
            model.chain().state_after(self.lifetime).loss_probability,
        );
        let ideal = ArrayModel {
            bad_blocks_per_year: 0.0,
            ..model
        }
        .chain()
        .mean_life()
            / YEAR_H;
        let words = format!(
            "RAID {raid} of {members} members {}.\nWithout bad blocks it would last {} years.",
            life_in_words(years, self.lifetime, loss),
            number(ideal)
        );
        let figures = json!({ "mttdl_years": years, "loss_probability": loss, "lifetime_years": self.lifetime / YEAR_H, "mttdl_without_bad_blocks_years": ideal });
        Ok(Answer(
            figures,
            words,
            Box::new(move || life_against_repair(model)),
        ))
    }
}

pub(crate) fn life_against_repair(model: ArrayModel) -> Plot {
    let plot = Plot::new(
        format!("RAID {} of {} members", model.raid, model.members),
        Axis::linear("repair time, days"),
        Axis::log("mean time to data loss, years"),
    );
    let mut intervals = vec![30.0 * DAY_H, 91.0 * DAY_H, YEAR_H];
    intervals.extend(Some(model.scrub_h).filter(|own| !intervals.contains(own)));
    let name = |scrub_h: f64| {
        if scrub_h.is_finite() {
            format!("scrub every {} days", number(scrub_h / DAY_H))
        } else {
            "no scrubs".to_owned()
        }
    };
    let models = [(
        "no bad blocks".to_owned(),
        ArrayModel {
            bad_blocks_per_year: 0.0,
            ..model
        },
    )]
    .into_iter();
    models
        .chain(
            intervals
                .into_iter()
                .map(|scrub_h| (name(scrub_h), ArrayModel { scrub_h, ..model })),
        )
        .fold(plot, |plot, (name, model)| {
            let times = steps(model.repair_h.max(7.0 * DAY_H)).skip(3);
            plot.with(
                Mark::Line,
                name,
                times.map(|repair_h| {
                    (
                        repair_h / DAY_H,
                        ArrayModel { repair_h, ..model }.chain().mean_life() / YEAR_H,
                    )
                }),
            )
        })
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
    /// The mean life of one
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
    fn answer(self) -> Answer {
        let economy = SpareEconomy {
            devices: self.devices as f64,
            mttf_h: self.mttf,
            visit_cost: self.visit_cost,
            device_cost: self.device_cost,
            depreciation_h: self.depreciation,
        };
        let (days, failures) = (economy.best_interval_days(), economy.failures_per_day());
        let words = format!(
            "{} devices fail a day. The cheapest is a visit every {} days, with {} spares used in between.\nVisits and waiting spares then cost {} a day.",
            number(failures),
            number(days),
            number(days * failures),
            number(economy.daily_cost(days))
        );
        let figures = json!({ "interval_days": days, "spares_used": days * failures, "failures_per_day": failures, "daily_cost": economy.daily_cost(days) });
        let plot = Plot::new(
            "The cost of visits and waiting spares",
            Axis::linear("days between visits"),
            Axis::linear("cost a day"),
        );
        Answer(
            figures,
            words,
            Box::new(move || {
                plot.with(
                    Mark::Line,
                    "",
                    steps(4.0 * days)
                        .skip(2)
                        .map(|days| (days, economy.daily_cost(days))),
                )
            }),
        )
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
    description: Description,
}

impl EccFlags {
    fn answer(self) -> Result<Answer> {
        let (device, rate) = (self.description.parameters()?, self.bit_error_rate);
        let (subsector, sector) = sector_failure(&device, device.parity_tips, rate)?;
        let sectors = (device.capacity_bytes()? / u64::from(device.sector_bytes)) as f64;
        let efficiencies = [(512, 9), (8, 8)]
            .map(|(bytes, symbol_bits)| block_code(bytes, symbol_bits, rate).map(|code| code.1));
        let [large, small] = efficiencies
            .map(|share| share.map_or("none".to_owned(), |share| format!("{:.1}%", 100.0 * share)));
        let words = format!(
            "A share of {} of the subsectors has more bad bits than its check corrects.\n\
             With {}, a share of {} of the sectors is unreadable: {} on the whole device.\n\
             A single code that fails once in 1e15 would leave {large} of the space for data over 512 bytes, and {small} over 8.",
            number(subsector),
            show_count(device.parity_tips, "parity tip"),
            number(sector),
            number(sector * sectors)
        );
        let figures = json!({
            "subsector_failure_probability": subsector, "sector_failure_probability": sector, "unreadable_sectors": sector * sectors,
            "space_efficiency_512_bytes": efficiencies[0], "space_efficiency_8_bytes": efficiencies[1],
        });
        let curve = move |plot: Plot, parity: u32| {
            let failure = |rate: f64| Some((rate, sector_failure(&device, parity, rate).ok()?.1));
            plot.with(
                Mark::Line,
                show_count(parity, "parity tip"),
                steps(5.0)
                    .map(|power| 10_f64.powf(power - 7.0))
                    .filter_map(failure),
            )
        };
        let plot = Plot::new(
            "What the codes leave",
            Axis::log("bit error rate"),
            Axis::log("share of unreadable sectors"),
        );
        Ok(Answer(
            figures,
            words,
            Box::new(move || [0, 1, 2, 4, 8].into_iter().fold(plot, curve)),
        ))
    }
}
