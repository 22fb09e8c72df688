use std::time::Duration;

use super::{
    TipsCalculator,
    bound::{LifeBound, LossTable},
    chip::Chip,
    report::wilson_interval,
    sampling::Sampler,
};
use crate::model::{Parameters, TipWear};

const YEAR: Duration = Duration::from_secs(365 * 86_400);

fn device(parity: u32, spares: u32) -> Parameters {
    let device = Parameters::default().set("parity_tips", parity).unwrap();
    device.set("spare_tips", spares).unwrap()
}

/// The figures are those of an independent model of the grouping in docs/format.md.
#[test]
fn crashes_at_once_lose_data_as_often_as_in_the_reference() {
    for (crashes, expected, digit) in [
        (50, 0.027, 0.001),
        (80, 0.21, 0.01),
        (100, 0.47, 0.01),
        (130, 0.87, 0.01),
    ] {
        let report = TipsCalculator::crashes(crashes).calculate().unwrap();
        let [low, high] = report.loss_probability_interval;
        assert!(
            low - digit < expected && expected < high + digit,
            "{crashes}: {report:?}"
        );
    }
}

/// Five crashes lose data only if they are all in one of the 200 groups.
#[test]
fn the_rarest_loss_is_exact_and_only_an_impossible_one_is_zero() {
    let in_one_group: f64 = (0..5)
        .map(|nth| f64::from(68 - nth) / f64::from(6800 - nth))
        .product();
    let report = TipsCalculator::crashes(5).calculate().unwrap();
    assert!(
        report.is_bound && (report.loss_probability / (200.0 * in_one_group) - 1.0).abs() < 1e-9
    );
    let report = TipsCalculator::crashes(4).calculate().unwrap();
    assert_eq!((report.loss_probability, report.is_bound), (0.0, false));
}

/// Without spares, each tip is dead by itself at the end.
#[test]
fn a_rare_loss_over_time_is_the_binomial_tail() {
    let calculator = TipsCalculator::over_time(TipWear::new(40_000 * YEAR), 10 * YEAR);
    let report = calculator.device(device(4, 0)).calculate().unwrap();
    let p = -(-10.0 / 40_000_f64).exp_m1();
    let exactly = |k: i32| {
        (0..k)
            .map(|i| f64::from(68 - i) / f64::from(i + 1))
            .product::<f64>()
            * p.powi(k)
            * (1.0 - p).powi(68 - k)
    };
    let expected = 200.0 * (5..20).map(exactly).sum::<f64>();
    assert!(
        expected < 1e-8 && (report.loss_probability / expected - 1.0).abs() < 0.01,
        "{expected} {report:?}"
    );
}

/// With one parity tip and spares for all, a loss takes a second crash in one of a tip's two groups during its rebuild.
#[test]
fn with_enough_spares_the_rebuild_decides() {
    let calculator = TipsCalculator::over_time(TipWear::new(200 * YEAR), 10 * YEAR);
    let report = calculator.device(device(1, 2000)).calculate().unwrap();
    // 2,500 cylinders, each with two sweeps of 27 rows of 90 bits at 700 kbit/s, and the turns between them.
    assert!(
        (1.0..1.1).contains(&(report.rebuild_s / (2500.0 * 2.0 * 27.0 * 90.0 / 700e3))),
        "{report:?}"
    );
    let crashes = 6500.0 * 10.0 / 200.0;
    let expected = crashes * 2.0 * 64.0 * report.rebuild_s / (200 * YEAR).as_secs_f64();
    assert!(
        (report.loss_probability / expected - 1.0).abs() < 0.02,
        "{expected} {report:?}"
    );
    assert!((report.spares_out_years.unwrap() / (2000.0 * 200.0 / 6500.0) - 1.0).abs() < 0.01);
}

/// The two methods share no code but the chip.
#[test]
fn the_bound_holds_against_samples_and_is_close_for_independent_crashes() {
    let wear = |mttf_years: u32| TipWear::new(mttf_years * YEAR);
    let ibm = Parameters::preset("ibm").unwrap();
    for (device, converted, wear, rebuild_years, slack) in [
        (device(4, 68), 0, wear(550), 1e-6, 1.2),
        (device(2, 0), 0, wear(5000), 1e-6, 1.2),
        (
            device(2, 500),
            0,
            wear(200).scrub_interval(YEAR / 20),
            1e-6,
            1.3,
        ),
        (device(1, 500), 0, wear(200), 3e-4, 1.3),
        (device(4, 68), 0, wear(66).weibull_shape(2.0), 1e-6, 1.3),
        (device(4, 68), 0, wear(5000).weibull_shape(0.7), 1e-6, 1.3),
        (device(4, 68), 0, wear(1200).silent(), 1e-6, 1.3),
        (device(4, 0), 2, wear(350), 1e-6, 3.0),
        (device(4, 68), 0, wear(650).cluster(9), 1e-6, 5.0),
        (ibm, 0, wear(2000).cluster(25), 1e-6, 20.0),
    ] {
        let chip = Chip::new(&device, converted).unwrap().with_neighbors();
        let bound = LifeBound::new(&chip, &wear, rebuild_years, 10.0)
            .with_spares(device.spare_tips as usize);
        let mut sampler = Sampler::new(&chip, 1);
        let lives = (0..20_000).map(|_| sampler.life(&wear, rebuild_years, 10.0, false));
        let losses = lives.filter(|life| life.first_loss_years.is_some()).count();
        let [low, high] = wilson_interval(losses, 20_000);
        assert!(
            losses > 50 && low < bound && bound < slack * high,
            "{wear:?}: {low} {high} {bound}"
        );
    }
}

#[test]
fn one_cluster_of_nine_takes_one_tip_from_each_group_and_nine_at_random_may_not() {
    let loss = |cluster| {
        let chip = Chip::new(&device(1, 0), 0).unwrap().with_neighbors();
        let mut sampler = Sampler::new(&chip, 1);
        (0..5000)
            .filter(|_| sampler.crashes_at_once(9, cluster).lost_share > 0.0)
            .count()
    };
    assert!(loss(9) == 0 && loss(1) > 2000);
    let chip = Chip::new(&device(0, 0), 0).unwrap();
    assert_eq!(
        [0, 1].map(|crashes| LossTable::new(&chip, 1, false).at(crashes)),
        [0.0, 1.0]
    );
}

#[test]
fn the_cheapest_design_meets_its_target_and_its_cheaper_neighbors_do_not() {
    let calculator = TipsCalculator::over_time(TipWear::new(200 * YEAR), 10 * YEAR);
    let best = calculator.cheapest(1e-9).unwrap().calculate().unwrap();
    assert!(best.loss_probability < 1e-9, "{best:?}");
    let [parity, spares] = [best.parity_tips, best.spare_tips];
    for cheaper in [
        device(parity, spares - 1),
        device(parity - 1, spares + 99),
        device(parity + 1, spares - 101),
    ] {
        let report = calculator.clone().device(cheaper).calculate().unwrap();
        assert!(report.loss_probability >= 1e-9, "{report:?}");
    }
}
