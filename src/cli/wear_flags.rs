//! The flags that say how tips fail, for `inject wear` and `reliability tips`.

use std::time::Duration;

use clap::Args;

use crate::{model::TipWear, units::parse_time};

#[derive(Args)]
pub(super) struct WearFlags {
    /// Give the tips' lives a Weibull distribution. Above 1 they wear out, and below 1 they fail young [default: 1]
    #[arg(long, value_name = "SHAPE", allow_negative_numbers = true)]
    pub weibull_shape: Option<f64>,
    /// Do not report the crashes to the controller
    #[arg(long)]
    pub silent: bool,
    /// Let crashes be silent, and wait for the next of these scrubs
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    pub scrub_interval: Option<Duration>,
}

impl WearFlags {
    pub fn wear(&self, tip_mttf: Duration) -> TipWear {
        let wear = TipWear::new(tip_mttf).weibull_shape(self.weibull_shape.unwrap_or(1.0));
        let wear = self
            .scrub_interval
            .into_iter()
            .fold(wear, TipWear::scrub_interval);
        if self.silent { wear.silent() } else { wear }
    }
}
