//! The faults of one run, from their arming to the count of those that have hit something.

use super::point::Point;
use crate::{
    error::Result,
    host_interface::Moment,
    volume::{
        Deliveries, Fault, Outcome, Volume, cancel_pending_faults, deliveries, schedule_fault,
        strike_now,
    },
};

/// A fault of one run.
pub(super) struct Strike {
    pub fault: Fault,
    pub seed: u64,
    /// Where it is to strike, and afterward where it did.
    pub point: Point,
    /// What it did, or why it could not. None if the power was cut before its turn.
    pub done: Option<Result<String>>,
    /// Whether it has had its effect, as by failing a request.
    pub is_delivered: bool,
    /// Whether it struck at the end instead.
    pub has_missed_its_point: bool,
}

impl Strike {
    /// None for the end.
    fn schedule(&self, volume: &Volume) -> Option<Outcome> {
        let fault = self
            .point
            .delay()
            .into_iter()
            .fold(self.fault.clone(), Fault::delayed);
        let scheduled =
            (self.point != Point::End).then(|| schedule_fault(volume, &fault, self.seed));
        scheduled?.ok().map(|scheduled| scheduled.1)
    }

    fn describe(&self, done: String) -> String {
        match self.point {
            Point::At(Moment::AfterChange(nth)) => {
                format!(
                    "committed after the program's change {nth}, as a timer or another program's fsync could, and then {done}"
                )
            }
            _ => done,
        }
    }
}

/// Faults that wait for their points.
pub(super) struct Armed<'a> {
    volume: &'a Volume,
    strikes: &'a mut [Strike],
    outcomes: Vec<Option<Outcome>>,
    before: Deliveries,
}

impl<'a> Armed<'a> {
    pub fn new(volume: &'a Volume, strikes: &'a mut [Strike]) -> Result<Self> {
        Ok(Self {
            volume,
            before: deliveries(volume)?,
            outcomes: strikes
                .iter()
                .map(|strike| strike.schedule(volume))
                .collect(),
            strikes,
        })
    }

    /// Strikes with the faults that have not yet, in their order, while there is power. Then it ends those that go on.
    pub fn finish(self) -> Result<()> {
        let volume = self.volume;
        cancel_pending_faults(volume)?;
        let delivered = deliveries(volume)?;
        for (strike, outcome) in self.strikes.iter_mut().zip(self.outcomes) {
            let mut done = outcome.and_then(|outcome| outcome.get().cloned()?.ok());
            if !matches!(done, Some(Ok(_))) && !volume.halt.has_lost_power() {
                strike.has_missed_its_point = strike.point != Point::End;
                strike.point = Point::End;
                done = Some(strike_now(volume, &strike.fault, strike.seed));
            }
            strike.is_delivered =
                matches!(done, Some(Ok(_))) && delivered.include(&strike.fault, self.before);
            strike.done =
                done.map(|done| done.map(|injection| strike.describe(injection.description)));
        }
        let _ = strike_now(volume, &Fault::clear(), 0);
        Ok(())
    }
}
