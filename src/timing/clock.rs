//! The model's time as moments of real time.

use std::time::{Duration, Instant};

use super::pace::Pace;

#[derive(Debug, Clone, Copy)]
pub(super) struct Clock {
    origin: Instant,
    origin_ms: f64,
    scale: f64,
}

impl Clock {
    /// A clock that shows `now_ms` now.
    pub fn at(now_ms: f64, pace: Pace) -> Self {
        Self {
            origin: Instant::now(),
            origin_ms: now_ms,
            scale: match pace {
                Pace::Real { scale } => scale,
                Pace::Off => 1.0,
            },
        }
    }

    /// How much of the model's time passes in some real time.
    pub fn ms_in(self, real: Duration) -> f64 {
        real.as_secs_f64() * 1e3 / self.scale
    }

    pub fn model_ms(self, moment: Instant) -> f64 {
        self.origin_ms + self.ms_in(moment.saturating_duration_since(self.origin))
    }

    /// Rounded up, so that the model's time has come when the moment has.
    pub fn moment(self, model_ms: f64) -> Instant {
        let nanoseconds = (model_ms - self.origin_ms) * self.scale * 1e6;
        self.origin + Duration::from_nanos(nanoseconds as u64 + 1)
    }
}
