//! The result of `memsfs calibrate` as text.

use super::{
    status::priority,
    table::{row, table},
};
use crate::mount::{Calibration, Deviation};

pub(crate) fn describe(calibration: &Calibration) -> String {
    let figures = |name: &str, of: Deviation| {
        row![
            name,
            of.requests,
            format!("{:.3}", of.modeled_ms),
            format!("{:.3}", of.measured_ms),
            format!("{:+.1}%", 100.0 * of.mean_error),
            format!("{:.1}%", 100.0 * of.within_2_percent),
            format!("{:.0}", of.error_p50_us),
            format!("{:.0}", of.error_p99_us)
        ]
    };
    let rows = [
        row![
            "4 KiB",
            "count",
            "model ms",
            "measured",
            "off by",
            "within 2%",
            "p50 µs",
            "p99 µs"
        ],
        figures("reads", calibration.reads),
        figures("writes", calibration.writes),
    ];
    let advice = match calibration.suggested_time_scale {
        _ if calibration.reads.requests.min(calibration.writes.requests) < 100 => {
            "These are too few requests to judge 99% of them; measure at a smaller --time-scale."
                .to_owned()
        }
        1.0 => "This host puts 99% of the requests within 2% without --time-scale.".to_owned(),
        scale => format!("--time-scale {scale} should put 99% of the requests within 2%."),
    };
    format!(
        "{}\nThe daemon had {}.\nThe host's flush adds about {:.2} ms to an fsync, unless you mount with --no-host-sync.\n{advice}",
        table("<>>>>>>>", rows),
        priority(calibration.has_priority),
        calibration.host_flush_ms
    )
}
