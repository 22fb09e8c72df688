//! The calculators against the papers' figures, their closed forms, and chance.

use rand::{RngExt, SeedableRng};

use super::{codes::sector_failure, markov::Chain, *};
use crate::{
    array::{Raid, Sparing},
    model::Parameters,
};

/// To the last digit of `expected`.
#[track_caller]
fn rounds_to(value: f64, expected: &str) {
    let (digits, exponent) = expected
        .split_once('e')
        .map_or((expected, 0), |(digits, exponent)| {
            (digits, exponent.parse().unwrap())
        });
    assert_eq!(
        format!(
            "{:.*}",
            digits.split_once('.').map_or(0, |parts| parts.1.len()),
            value / 10_f64.powi(exponent)
        ),
        digits,
        "{value}"
    );
}

#[track_caller]
fn near(value: f64, expected: f64, share: f64) {
    assert!(
        (value / expected - 1.0).abs() <= share,
        "{value} is not {expected}"
    );
}

fn enclosure(spares: usize, repair: Repair) -> EnclosureModel {
    EnclosureModel {
        spares,
        repair,
        ..EnclosureModel::PAPER
    }
}

fn years(chain: Chain) -> f64 {
    chain.mean_life() / YEAR_H
}

#[test]
fn hongs_enclosure_lives_as_long_as_it_should() {
    for (spares, expected) in ["2.34", "3.48", "4.63", "5.77", "6.91", "8.05"]
        .into_iter()
        .enumerate()
    {
        let life = years(enclosure(spares, Repair::None).chain());
        rounds_to(life, expected);
        near(
            life * YEAR_H,
            200_000.0 * ((spares + 1) as f64 / 20.0 + 1.0 / 19.0),
            1e-4,
        );
    }
    let repaired = [
        (0, Repair::Mandatory, "73.9"),
        (1, Repair::Preventive, "4097"),
        (1, Repair::Mandatory, "146.3"),
        (2, Repair::Preventive, "7498"),
        (2, Repair::Mandatory, "218.6"),
    ];
    repaired.into_iter().for_each(|(spares, repair, expected)| {
        rounds_to(years(enclosure(spares, repair).chain()), expected)
    });
    for (spares, hours, percent) in [
        (5, 3.0 * YEAR_H, "1.750"),
        (0, 30.0 * DAY_H, "0.235"),
        (0, YEAR_H, "21.06"),
    ] {
        rounds_to(
            100.0
                * enclosure(spares, Repair::None)
                    .chain()
                    .state_after(hours)
                    .loss_probability,
            percent,
        );
    }
}

#[test]
fn correlation_costs_nine_to_ten_times_the_life_and_distributed_sparing_next_to_nothing() {
    for model in [
        enclosure(2, Repair::Preventive),
        enclosure(2, Repair::Mandatory),
    ] {
        assert!(
            (8.5..10.0).contains(
                &(years(model.chain())
                    / years(
                        EnclosureModel {
                            correlation: 10.0,
                            ..model
                        }
                        .chain()
                    ))
            )
        );
        near(
            years(
                EnclosureModel {
                    sparing: Sparing::Distributed,
                    ..model
                }
                .chain(),
            ),
            years(model.chain()),
            0.08,
        );
    }
}

#[test]
fn durability_and_the_economy_of_spares_follow_their_formulas() {
    rounds_to(
        100.0 * (1.0 - enclosure(2, Repair::None).needs_more_than(0, YEAR_H)),
        "98.8",
    );
    rounds_to(
        100.0 * (1.0 - enclosure(5, Repair::None).needs_more_than(0, 5.0 * YEAR_H)),
        "84.6",
    );
    for (spares, repair, percent) in [
        (3, Repair::Preventive, "15.4"),
        (3, Repair::Mandatory, "3.5"),
        (4, Repair::Preventive, "3.5"),
        (4, Repair::Mandatory, "0.55"),
    ] {
        rounds_to(
            100.0 * enclosure(spares, repair).needs_more_than(1, 5.0 * YEAR_H),
            percent,
        );
    }
    // The paper rounds the daily depreciation to 0.011.
    let economy = SpareEconomy {
        device_cost: 0.011 * 5.0 * 365.0,
        ..SpareEconomy::PAPER
    };
    let days = economy.best_interval_days();
    rounds_to(days, "213.2");
    rounds_to(days * economy.failures_per_day(), "255.8");
    assert!(
        [0.99, 1.01]
            .iter()
            .all(|factor| economy.daily_cost(days * factor) > economy.daily_cost(days))
    );
}

#[test]
fn pariss_arrays_live_as_long_as_they_should() {
    for (raid, expected) in [
        (Raid::Mirror, ["23799.5", "4318.1", "511.54"]),
        (Raid::Five, ["2383.4", "440.79", "63.84"]),
        (Raid::Six, ["3.31e6", "3.3e5", "3.4e4"]),
    ] {
        let paper = ArrayModel::paper(raid);
        let models = [
            ArrayModel {
                bad_blocks_per_year: 0.0,
                ..paper
            },
            paper,
            ArrayModel {
                scrub_h: YEAR_H,
                ..paper
            },
        ];
        models
            .iter()
            .zip(expected)
            .for_each(|(model, expected)| rounds_to(years(model.chain()), expected));
    }
}

#[test]
fn the_closed_forms_hold_however_stiff_the_chain() {
    for (mttf_h, repair_h) in [(1e5, 24.0), (1e9, 1e-4)] {
        let l = 1.0 / mttf_h;
        let m = 1.0 / repair_h;
        let b = 0.01294 / YEAR_H;
        let s = 1.0 / 720.0;
        let mirror = ArrayModel {
            mttf_h,
            repair_h,
            ..ArrayModel::paper(Raid::Mirror)
        };
        let above =
            6.0 * l * l + 3.0 * l * b + b * b + 2.0 * l * m + 3.0 * l * s + b * m + b * s + m * s;
        // The paper's form with the term that it lacks. Its numerator leaves out terms of order λλ'.
        near(
            mirror.chain().mean_life(),
            above / (2.0 * l * (2.0 * l * l + 3.0 * l * b + b * b + l * s + b * m + b * s)),
            1e-5,
        );
        let five = ArrayModel {
            raid: Raid::Five,
            members: 5,
            bad_blocks_per_year: 0.0,
            ..mirror
        }
        .chain();
        near(five.mean_life(), (9.0 * l + m) / (20.0 * l * l), 1e-12);
        near(
            five.state_after(1e3 * YEAR_H).loss_probability,
            -(-1e3 * YEAR_H / five.mean_life()).exp_m1(),
            1e-4,
        );
    }
    let mut disk = Chain::new(1);
    disk.add(0, 1, 1.0 / 200_000.0);
    rounds_to(
        100.0 * disk.state_after(3.0 * YEAR_H).loss_probability,
        "12.31",
    );
}

#[test]
fn chance_agrees_with_the_solver() {
    const LIVES: u32 = 20_000;
    let model = EnclosureModel {
        mttf_h: 5000.0,
        rebuild_h: 20.0,
        ..enclosure(2, Repair::Mandatory)
    };
    let horizon = 2000.0;
    let mut random = rand_pcg::Pcg64Mcg::seed_from_u64(1);
    let mut total = 0.0;
    let mut early = 0.0;
    let mut visits = 0.0;
    let mut after = |mean: f64| -mean * (1.0 - random.random::<f64>()).ln();
    for _ in 0..LIVES {
        // Played by the paper's words, without the chain: members fail, and spares or visits repair.
        let mut time = after(5000.0 / 20.0);
        let mut spares = 2;
        loop {
            let second_failure = after(5000.0 / 19.0);
            let mended = after(if spares > 0 { 20.0 } else { 168.0 });
            time += second_failure.min(mended);
            if second_failure < mended {
                break;
            }
            visits += f64::from(spares == 0 && time < horizon);
            spares = (spares + 2) % 3;
            time += after(5000.0 / 20.0);
        }
        total += time;
        early += f64::from(time < horizon);
    }
    let chain = model.chain();
    let lives = f64::from(LIVES);
    near(total / lives, chain.mean_life(), 0.02);
    near(
        early / lives,
        chain.state_after(horizon).loss_probability,
        0.02,
    );
    near(visits / lives, chain.state_after(horizon).events, 0.03);
}

#[test]
fn the_codes_leave_what_they_should() {
    let unreadable = |parity| {
        sector_failure(&Parameters::default(), parity, 1e-4)
            .unwrap()
            .1
    };
    rounds_to(unreadable(4), "3e-16");
    rounds_to(unreadable(2), "1e-9");
    for (rate, large, small) in [
        (1e-4, "94.4", "40.0"),
        (1e-5, "96.8", "50.0"),
        (1e-6, "97.7", "57.1"),
        (1e-7, "98.1", "66.7"),
    ] {
        rounds_to(100.0 * block_code(512, 9, rate).unwrap().1, large);
        rounds_to(100.0 * block_code(8, 8, rate).unwrap().1, small);
    }
}

#[test]
fn distributed_spares_rebuild_faster_and_so_last_longer_under_preventive_repair() {
    let dedicated = EnclosureModel {
        repair_h: DAY_H,
        ..enclosure(1, Repair::Preventive)
    };
    let distributed = EnclosureModel {
        sparing: Sparing::Distributed,
        ..dedicated
    };
    let simulated = distributed.with_simulated_rebuild().unwrap();
    // A dedicated rebuild reads each stripe and then writes it to one member. Among 21 members, 20 stripes in 21
    // have a chunk on the failed one, and each of the other 20 reads 19 of those and writes one.
    let ratio = simulated.rebuild_h / dedicated.rebuild_h;
    assert!((ratio / (20.0 / 21.0 / 2.0) - 1.0).abs() < 0.15, "{ratio}");
    assert!(
        years(distributed.chain()) < years(dedicated.chain())
            && years(dedicated.chain()) < years(simulated.chain())
    );
    assert_eq!(dedicated.with_simulated_rebuild().unwrap().rebuild_h, 0.25);
}

#[test]
fn the_controller_and_the_power_string_fail_beside_the_members() {
    let members = enclosure(5, Repair::None);
    let report = EnclosureReport::new(
        &EnclosureModel {
            controller_mttf_h: 1e6,
            power_mttf_h: 5e6,
            ..members
        },
        3.0 * YEAR_H,
    );
    rounds_to(100.0 * report.controller_loss_probability, "2.59");
    rounds_to(100.0 * report.power_loss_probability, "0.52");
    // 1 − (1 − 1.750%) (1 − 2.594%) (1 − 0.524%)
    rounds_to(100.0 * report.lifetime.loss_probability, "4.80");
}
