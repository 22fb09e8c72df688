//! `reliability`.

use crate::support::*;

#[test]
fn each_calculator_answers_in_figures_in_words_and_as_a_plot() {
    let lab = Lab::new();
    for (arguments, key, expected, words) in [
        (
            "enclosure --data 19 --spares 5",
            "loss_probability",
            0.0175,
            "within 3 years is 1.75%",
        ),
        (
            "enclosure --data 19 --spares 1 --repair preventive",
            "mttdl_years",
            4097.0,
            "service visits",
        ),
        (
            "array --raid 5 --members 5 --scrub-interval 1y",
            "mttdl_years",
            63.84,
            "would last 2383 years",
        ),
        (
            "spares --devices 10000",
            "interval_days",
            213.6,
            "every 213.6 days",
        ),
        (
            "ecc --bit-error-rate 1e-4",
            "sector_failure_probability",
            3.2e-16,
            "94.4%",
        ),
    ] {
        let figure = lab.json(&format!("reliability {arguments}"))[key]
            .as_f64()
            .unwrap();
        assert!(
            (figure / expected - 1.0).abs() < 0.01,
            "{arguments}: {figure}"
        );
        assert!(
            lab.sh(&format!(
                "memsfs reliability {arguments} --plot a.svg; xmllint --noout a.svg"
            ))
            .contains(words),
            "{arguments}"
        );
    }
}

#[test]
fn absurd_input_gets_an_error_that_names_the_flag() {
    let lab = Lab::new();
    for arguments in [
        "enclosure --data 0",
        "enclosure --spares -1",
        "enclosure --mttf 0h",
        "enclosure --lifetime -3y",
        "array --raid 4",
        "array --raid 6 --members 3",
        "array --raid 1 --bad-block-rate nan",
        "spares --visit-cost 0",
        "ecc --bit-error-rate 2",
    ] {
        lab.fails(
            &format!("memsfs reliability {arguments}"),
            2,
            arguments.rsplit(' ').nth(1).unwrap(),
        );
    }
}
