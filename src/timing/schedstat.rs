//! What the kernel's scheduler has counted for a thread, from `/proc/TID/schedstat`.

use std::{cell::Cell, fs::File, ops::Sub, os::unix::fs::FileExt, time::Duration};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct SchedStat {
    /// Its processor time. This is up to date only while the thread is off the processor.
    pub running: Duration,
    /// The time for which it could have run, and waited for a processor.
    pub waiting: Duration,
    /// How often it has got a processor.
    pub time_slices: u64,
}

impl Sub for SchedStat {
    type Output = Self;

    fn sub(self, before: Self) -> Self {
        Self {
            running: self.running.saturating_sub(before.running),
            waiting: self.waiting.saturating_sub(before.waiting),
            time_slices: self.time_slices.saturating_sub(before.time_slices),
        }
    }
}

/// Has nothing to read if the thread is hidden from this process, or if the kernel does not count.
pub(super) struct SchedStatFile(Option<File>);

impl SchedStatFile {
    pub fn of(thread: impl std::fmt::Display) -> Self {
        Self(File::open(format!("/proc/{thread}/schedstat")).ok())
    }

    pub fn read(&self) -> Option<SchedStat> {
        let mut line = [0; 64];
        let bytes = self.0.as_ref()?.read_at(&mut line, 0).ok()?;
        let mut words = str::from_utf8(&line[..bytes])
            .ok()?
            .split_ascii_whitespace();
        let mut next = || words.next()?.parse().ok();
        Some(SchedStat {
            running: Duration::from_nanos(next()?),
            waiting: Duration::from_nanos(next()?),
            time_slices: next().filter(|&slices| slices > 0)?,
        })
    }
}

thread_local! {
    static OWN: (SchedStatFile, Cell<Option<SchedStat>>) = (SchedStatFile::of("thread-self"), Cell::new(None));
}

/// How long this thread has waited for a processor since the last call. Zero if it has had one more than
/// once since, because the wait may then be long past.
pub(super) fn last_wait() -> Duration {
    OWN.with(|(file, before)| {
        let now = file.read();
        let since = now
            .zip(before.replace(now))
            .map(|(now, before)| now - before);
        since
            .filter(|since| since.time_slices == 1)
            .unwrap_or_default()
            .waiting
    })
}
