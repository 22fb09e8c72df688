//! A sleep overshoots by tens of microseconds, so the end of a wait is spent spinning, within a budget.

use std::time::{Duration, Instant};

/// The timer spins for at most one part in this many of the time.
const SHARE: u32 = 4;

/// What is not used up is saved for a burst, up to this much.
const MAX_CREDIT: Duration = Duration::from_millis(2);

pub(super) struct SpinBudget {
    credit: Duration,
    counted_until: Instant,
}

impl SpinBudget {
    pub const LONGEST: Duration = Duration::from_micros(100);

    pub fn new(now: Instant) -> Self {
        Self {
            credit: MAX_CREDIT,
            counted_until: now,
        }
    }

    /// How long the next spin may be.
    pub fn allowance(&mut self, now: Instant) -> Duration {
        let elapsed = now - std::mem::replace(&mut self.counted_until, now);
        self.credit = (self.credit + elapsed / SHARE).min(MAX_CREDIT);
        self.credit.min(Self::LONGEST)
    }

    /// Follows [`Self::allowance`].
    pub fn spin_until(&mut self, moment: Instant) {
        self.credit = self.credit.saturating_sub(moment - self.counted_until);
        while Instant::now() < moment {
            std::hint::spin_loop();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spinning_takes_a_quarter_of_the_time_however_fast_replies_are_due() {
        let start = Instant::now() - Duration::from_secs(1);
        let mut budget = SpinBudget::new(start);
        let mut spun = Duration::ZERO;
        for now in (0..10_000).map(|nth| start + nth * SpinBudget::LONGEST) {
            let allowance = budget.allowance(now);
            budget.spin_until(now + allowance);
            spun += allowance;
        }
        assert!((250..=252).contains(&spun.as_millis()), "{spun:?}");
    }
}
