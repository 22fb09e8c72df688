//! A filesystem that has been stopped dead, by a shutdown or a power cut. It forgets what it had not committed.

use std::sync::{
    OnceLock,
    atomic::{AtomicBool, Ordering},
};

use super::{contents::Contents, losses::with_uncommitted};
use crate::{
    error::{Error, ErrorKind, Result},
    host_interface::power_error,
};

#[derive(Debug, Clone, Copy)]
pub(super) enum HaltCause {
    /// The device goes on working.
    Shutdown,
    PowerCut,
}

impl HaltCause {
    /// What every request gets from then on.
    pub fn error(self) -> Error {
        match self {
            Self::Shutdown => {
                Error::failed("the filesystem has been shut down; unmount it, and mount it again")
            }
            Self::PowerCut => power_error(),
        }
    }
}

#[derive(Default)]
pub(crate) struct Halt {
    /// Set by a shutdown, with the loss for the close to report. A user who cuts the power expects one.
    shutdown: OnceLock<Result<()>>,
    has_lost_power: AtomicBool,
    power_cut_hook: OnceLock<Box<dyn Fn() + Send + Sync>>,
}

impl Halt {
    pub(super) fn stop(&self, contents: &mut Contents, cause: HaltCause) {
        match cause {
            HaltCause::Shutdown => _ = self.shutdown.get_or_init(|| loss_by_shutdown(contents)),
            HaltCause::PowerCut => {
                self.power_cut_hook.get().inspect(|hook| hook());
                self.has_lost_power.store(true, Ordering::Relaxed);
            }
        }
        contents.drop_files(cause.error());
    }

    /// `hook` runs at a power cut, before any request has failed of it. It must not use the volume.
    pub fn on_power_cut(&self, hook: impl Fn() + Send + Sync + 'static) {
        let _ = self.power_cut_hook.set(Box::new(hook));
    }

    pub fn has_lost_power(&self) -> bool {
        self.has_lost_power.load(Ordering::Relaxed)
    }

    pub fn check_power(&self) -> Result<()> {
        if self.has_lost_power() {
            Err(power_error())
        } else {
            Ok(())
        }
    }

    /// For the end of an unmount that began with the power on, and has to say whether all was stored.
    pub fn check_power_held(&self) -> Result<()> {
        let lost = "the power was cut during the unmount, and what was not committed is lost";
        self.check_power()
            .map_err(|_| Error::new(ErrorKind::DataLost, lost))
    }

    /// Fails after either cause.
    pub fn check_running(&self) -> Result<()> {
        match self.shutdown.get() {
            Some(_) => Err(HaltCause::Shutdown.error()),
            None => self.check_power(),
        }
    }

    /// Fails if a shutdown has dropped changes.
    pub(super) fn check_nothing_dropped(&self) -> Result<()> {
        self.shutdown.get().cloned().unwrap_or(Ok(()))
    }
}

fn loss_by_shutdown(contents: &mut Contents) -> Result<()> {
    let Ok(fs) = contents.files() else {
        return Ok(());
    };
    match with_uncommitted(fs, Error::failed("the filesystem was shut down")) {
        error if error.kind() == ErrorKind::DataLost => Err(error),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    #[test]
    fn a_shutdown_leaves_the_power_on_and_only_a_cut_runs_the_hook() {
        let halt = Halt::default();
        let (sender, calls) = mpsc::channel();
        halt.on_power_cut(move || sender.send(()).unwrap());
        assert_eq!(halt.check_running(), Ok(()));
        halt.stop(&mut Contents::Closed(Ok(())), HaltCause::Shutdown);
        assert_eq!(halt.check_running(), Err(HaltCause::Shutdown.error()));
        assert_eq!((halt.check_power(), calls.try_iter().count()), (Ok(()), 0));
        halt.stop(&mut Contents::Closed(Ok(())), HaltCause::PowerCut);
        assert_eq!(halt.check_power(), Err(power_error()));
        assert_eq!(calls.try_iter().count(), 1);
    }
}
