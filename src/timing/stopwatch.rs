//! Plans one after another on a virtual clock, for those who only want to know how long they take.

use super::{
    drive_queue::{QueuePolicy, Served, Share},
    event_loop::{EventLoop, Observer},
    pace::Pace,
    plan::Plan,
    scheduler::Scheduler,
};
use crate::model::Drive;

pub(crate) struct Stopwatch(EventLoop<()>);

struct Unobserved;

impl Observer<()> for Unobserved {
    fn served(&mut self, _: &Served, _: &[Share]) {}

    fn due(&mut self, (): (), _: f64) {}
}

impl Stopwatch {
    pub fn new(drives: Vec<Drive>) -> Self {
        let policy = QueuePolicy::live(Scheduler::default(), Pace::Off);
        Self(EventLoop::new(drives, policy))
    }

    pub fn time_ms(&mut self, plan: Plan) -> f64 {
        let start_ms = self.0.now_ms();
        self.0.submit(start_ms, plan, None);
        self.0.run_until(f64::INFINITY, &mut Unobserved);
        self.0.now_ms() - start_ms
    }
}
