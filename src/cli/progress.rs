//! Progress bars on standard error.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};

/// A bar that shows only on a terminal, and leaves nothing behind.
pub(super) struct Bar(ProgressBar);

impl Bar {
    pub fn new(doing: &'static str) -> Self {
        let style = ProgressStyle::with_template("{msg} [{bar:40}] {percent}%, {eta} left");
        let style = style
            .unwrap_or_else(|_| ProgressStyle::default_bar())
            .progress_chars("=> ");
        let bar = ProgressBar::new(1).with_style(style).with_message(doing);
        bar.enable_steady_tick(Duration::from_millis(200));
        Self(bar)
    }

    /// For work whose length is not known.
    pub fn spinner(doing: &'static str) -> Self {
        let bar = Self::new(doing);
        bar.0.set_style(ProgressStyle::default_spinner());
        bar
    }

    pub fn while_doing<T>(
        doing: &'static str,
        work: impl FnOnce(&(dyn Fn(u64, u64) + Sync)) -> T,
    ) -> T {
        let bar = Self::new(doing);
        work(&|done, all| bar.show(done, all))
    }

    pub fn show(&self, done: u64, all: u64) {
        self.0.set_length(all);
        self.0.set_position(done);
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}
