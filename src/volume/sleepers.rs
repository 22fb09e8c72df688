//! The threads that sleep until a volume has work for them, or closes.

use std::{
    sync::atomic::{AtomicBool, Ordering},
    thread::Thread,
    time::Instant,
};

use priority_inheriting_lock::PriorityInheritingLock;

use crate::timing::park_until;

#[derive(Default)]
pub(super) struct Sleepers {
    threads: PriorityInheritingLock<Vec<Thread>>,
    is_closing: AtomicBool,
}

impl Sleepers {
    /// Sleeps until `until`, or until a wake finds that `is_due`. False if the volume is closing, or `is_due` gives None.
    pub fn sleep_until(&self, until: Option<Instant>, is_due: impl Fn() -> Option<bool>) -> bool {
        let this = std::thread::current();
        self.threads.lock().push(this.clone());
        let is_open = loop {
            match is_due() {
                _ if self.is_closing() => break false,
                Some(false) if until.is_none_or(|until| Instant::now() < until) => {
                    park_until(until)
                }
                is_due => break is_due.is_some(),
            }
        };
        self.threads
            .lock()
            .retain(|thread| thread.id() != this.id());
        is_open
    }

    pub fn wake(&self) {
        self.threads.lock().iter().for_each(Thread::unpark);
    }

    /// Wakes nobody, so that a sleeper can wait for the end of the close.
    pub fn announce_closing(&self) {
        self.is_closing.store(true, Ordering::Relaxed);
    }

    pub fn is_closing(&self) -> bool {
        self.is_closing.load(Ordering::Relaxed)
    }
}

#[cfg(test)]
mod tests {
    use std::{sync::mpsc, thread};

    use super::*;

    #[test]
    fn a_sleeper_goes_on_when_it_has_work_and_ends_when_the_volume_closes() {
        let sleepers = Sleepers::default();
        let has_work = AtomicBool::new(false);
        let (sender, looks) = mpsc::channel();
        let sleep = || {
            sleepers.sleep_until(None, || {
                let is_due = has_work.swap(false, Ordering::SeqCst);
                sender.send(is_due).ok().map(|()| is_due)
            })
        };
        thread::scope(|scope| {
            let sleeper = scope.spawn(|| [sleep(), sleep()]);
            assert_eq!(looks.recv(), Ok(false));
            has_work.store(true, Ordering::SeqCst);
            sleepers.wake();
            assert!(looks.iter().any(|is_due| is_due));
            assert_eq!(looks.recv(), Ok(false));
            sleepers.announce_closing();
            sleepers.wake();
            assert_eq!(sleeper.join().unwrap(), [true, false]);
        });
    }

    #[test]
    fn a_sleep_ends_at_its_time_or_when_the_device_is_gone() {
        let sleepers = Sleepers::default();
        assert!(sleepers.sleep_until(Some(Instant::now()), || Some(false)));
        assert!(!sleepers.sleep_until(None, || None));
    }
}
