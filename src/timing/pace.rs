//! How the model's time relates to real time.

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Pace {
    /// A millisecond of the model takes `scale` real ones.
    Real { scale: f64 },
    /// Replies leave at once. The model serves each plan alone, and counts time and energy.
    Off,
}

/// Stands wherever the times of [`Pace::Off`] are shown.
pub(crate) const QUEUE_OF_ONE: &str =
    "with timing off, the modeled times are those of a queue of one, whatever the scheduler";
