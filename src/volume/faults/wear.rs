//! Tips that crash at random over time. Each tip in use has an exponential lifetime.

use std::time::{Duration, Instant};

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::fault::Fault;
use crate::{
    array::BackingDevice,
    device::TipSelection,
    error::Result,
    units::{show_count, show_time},
};

/// Tips that are due within this time crash together, which takes one pass over the image.
const MIN_PAUSE: Duration = Duration::from_millis(10);

pub(super) struct Wear {
    mttf: Duration,
    member: Option<usize>,
    is_silent: bool,
    random: Pcg64Mcg,
    /// When the next tip crashes. None for never.
    next: Option<Instant>,
    rests_until: Instant,
    crashed: usize,
}

impl Wear {
    pub fn start(device: &mut BackingDevice, fault: &Fault, mttf: Duration, seed: u64) -> Self {
        let now = Instant::now();
        let mut wear = Self {
            mttf,
            member: fault.member,
            is_silent: fault.silent,
            random: Pcg64Mcg::seed_from_u64(seed),
            next: Some(now),
            rests_until: now,
            crashed: 0,
        };
        wear.draw_next(wear.live_tips(device).len());
        wear
    }

    pub fn describe(&self) -> String {
        let crashed = match self.crashed {
            0 => String::new(),
            count => format!("; {} so far", show_count(count, "tip")),
        };
        format!(
            "each tip crashes after {} on average{crashed}",
            show_time(self.mttf)
        )
    }

    pub fn due_at(&self) -> Option<Instant> {
        self.next.map(|next| next.max(self.rests_until))
    }

    /// Each with its member.
    fn live_tips(&self, device: &mut BackingDevice) -> Vec<(usize, u64)> {
        let sleds = device
            .numbered_controllers()
            .filter(|sled| self.member.is_none_or(|member| member == sled.0));
        sleds
            .flat_map(|(member, sled)| {
                sled.live_tips()
                    .into_iter()
                    .map(move |tip| (member, tip.0.into()))
            })
            .collect()
    }

    fn draw_next(&mut self, tips: usize) {
        let pause_s =
            -(1.0 - self.random.random::<f64>()).ln() * self.mttf.as_secs_f64() / tips as f64;
        let pause = Duration::try_from_secs_f64(pause_s.abs()).ok();
        self.next = self
            .next
            .zip(pause)
            .and_then(|(last, pause)| last.checked_add(pause));
    }

    /// Crashes the tips whose time has come, and counts them.
    pub fn advance(&mut self, device: &mut BackingDevice, now: Instant) -> Result<u64> {
        let mut live = self.live_tips(device);
        let mut due = Vec::new();
        self.next = self.next.filter(|_| !live.is_empty());
        while self.next.is_some_and(|next| next <= now) {
            due.push(live.swap_remove(self.random.random_range(0..live.len())));
            self.draw_next(live.len());
        }
        self.crashed += due.len();
        due.sort_unstable();
        for tips in due.chunk_by(|a, b| a.0 == b.0) {
            let choice = TipSelection::Listed(tips.iter().map(|tip| tip.1).collect());
            device
                .controller(Some(tips[0].0))?
                .crash(&choice, self.is_silent, &mut self.random)?;
        }
        self.rests_until = Instant::now() + MIN_PAUSE;
        Ok(due.len() as u64)
    }
}
