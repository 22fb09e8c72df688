//! With timing off, a thread that serves requests polls for the next one for a moment before it sleeps.
//! Waking it would cost the caller an interrupt to another processor, and on a virtual machine that takes
//! longer than most requests.

use std::{
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    time::{Duration, Instant},
};

/// A caller that is busy with the filesystem asks again within this time.
const WINDOW: Duration = Duration::from_micros(200);

/// After `n` polls in a row were in vain, the next `2^n - 1` are left out, up to this `n`.
const MAX_MISSES: u32 = 8;

#[derive(Default)]
pub(crate) struct Polling {
    misses: AtomicU32,
    left_out: AtomicU32,
}

impl Polling {
    /// Returns once `has_request` holds, or it is better to sleep.
    pub fn wait(&self, mut has_request: impl FnMut() -> bool) {
        let misses = self.misses.load(Relaxed);
        if self.left_out.fetch_add(1, Relaxed) + 1 < 1 << misses {
            return;
        }
        self.left_out.store(0, Relaxed);
        let end = Instant::now() + WINDOW;
        while !has_request() {
            // The caller may be waiting for this very processor.
            std::thread::yield_now();
            if Instant::now() >= end {
                return self.misses.store(MAX_MISSES.min(misses + 1), Relaxed);
            }
        }
        self.misses.store(0, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_caller_is_seldom_polled_for_and_a_prompt_one_always() {
        let polling = Polling::default();
        let polls = |times: usize, is_prompt: bool| {
            let is_polled = |_: &usize| {
                let mut is_polled = false;
                polling.wait(|| {
                    is_polled = true;
                    is_prompt
                });
                is_polled
            };
            (0..times).filter(is_polled).count()
        };
        assert_eq!(polls(255, false), 8);
        assert_eq!(polls(512, false), 2);
        assert_eq!(polls(256 + 10, true), 11);
    }
}
