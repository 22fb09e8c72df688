//! Progress bars on standard error.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};

const TICK: Duration = Duration::from_millis(200);

/// Work that is done sooner than this has kept nobody waiting.
const LONG: Duration = Duration::from_millis(500);

fn bar_style() -> ProgressStyle {
    ProgressStyle::with_template("{msg} [{bar:40}] {percent}%, {eta} left")
        .unwrap_or_else(|_| ProgressStyle::default_bar())
        .progress_chars("=> ")
}

/// A bar that shows only on a terminal, and leaves nothing behind.
pub(super) struct Bar(ProgressBar);

impl Bar {
    pub fn new(doing: &'static str) -> Self {
        let bar = ProgressBar::new(1)
            .with_style(bar_style())
            .with_message(doing);
        bar.enable_steady_tick(TICK);
        Self(bar)
    }

    /// For work whose length is not known.
    pub fn spinner(doing: &'static str) -> Self {
        let bar = ProgressBar::new_spinner().with_message(doing);
        bar.enable_steady_tick(TICK);
        Self(bar)
    }

    /// For work that is mostly quick. It shows after a moment, and as a spinner until the length is known.
    pub fn if_long(doing: &'static str) -> Self {
        let bar = ProgressBar::with_draw_target(None, ProgressDrawTarget::hidden())
            .with_style(ProgressStyle::default_spinner())
            .with_message(doing);
        let hidden = bar.downgrade();
        let _ = std::thread::Builder::new().spawn(move || {
            std::thread::sleep(LONG);
            if let Some(bar) = hidden.upgrade() {
                bar.set_draw_target(ProgressDrawTarget::stderr());
                bar.enable_steady_tick(TICK);
            }
        });
        Self(bar)
    }

    pub fn while_doing<T>(
        doing: &'static str,
        work: impl FnOnce(&(dyn Fn(u64, u64) + Sync)) -> T,
    ) -> T {
        let bar = Self::new(doing);
        work(&|done, all| bar.show(done, all))
    }

    pub fn show(&self, done: u64, all: u64) {
        if self.0.length().is_none() {
            self.0.set_style(bar_style());
            self.0.reset_eta();
        }
        self.0.set_length(all);
        self.0.set_position(done);
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}
