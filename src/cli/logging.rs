//! Where log lines go. `RUST_LOG` sets the level.

use std::{fs::File, io::Write, os::unix::net::UnixDatagram, path::Path};

use env_logger::{Builder, Env, Target};

use crate::{
    array::refuse_to_overwrite_image,
    error::{Error, Result},
    text::show_path,
};

/// fuser logs each request that is left to the kernel, and errors that we report ourselves.
fn builder() -> Builder {
    Builder::from_env(Env::default().default_filter_or("warn,fuser=off"))
}

/// Commands report their own trouble, so they log only if `RUST_LOG` asks.
pub(super) fn on_request() {
    let _ = Builder::from_env(Env::default().default_filter_or("off")).try_init();
}

pub(super) fn to_standard_error() {
    let _ = builder().try_init();
}

pub(super) fn to_file(path: &Path) -> Result<()> {
    refuse_to_overwrite_image(path)?;
    let file = File::options().create(true).append(true).open(path);
    let file =
        file.map_err(|cause| Error::io(format!("cannot open the log {}", show_path(path)), cause))?;
    let _ = builder().target(Target::Pipe(Box::new(file))).try_init();
    Ok(())
}

/// For a daemon without a terminal. Where no system log runs, the lines are dropped.
pub(super) fn to_system_log() {
    const DAEMON_WARNING: u8 = 28;
    let format = |line: &mut env_logger::fmt::Formatter, record: &log::Record<'_>| {
        write!(
            line,
            "<{DAEMON_WARNING}>memsfs[{}]: {}",
            std::process::id(),
            record.args()
        )
    };
    let _ = builder()
        .format(format)
        .target(Target::Pipe(Box::new(SystemLog)))
        .try_init();
}

/// A daemon's standard error leads nowhere.
pub(super) fn log_panics() {
    let to_standard_error = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        let thread = std::thread::current();
        log::error!(
            "internal error: thread {} {panic}",
            thread.name().unwrap_or("?")
        );
        to_standard_error(panic);
    }));
}

struct SystemLog;

impl Write for SystemLog {
    fn write(&mut self, line: &[u8]) -> std::io::Result<usize> {
        let socket = UnixDatagram::unbound()?;
        socket.set_nonblocking(true)?;
        socket.send_to(line, "/dev/log")
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_on_any_thread_reaches_the_log() {
        let log = tempfile::NamedTempFile::new().unwrap();
        to_file(log.path()).unwrap();
        log_panics();
        let thread = std::thread::Builder::new().name("commit".into());
        let panicked = thread.spawn(|| panic!("on purpose")).unwrap().join();
        let logged = std::fs::read_to_string(log.path()).unwrap();
        assert!(panicked.is_err());
        assert!(
            logged.contains("thread commit panicked at src/cli/logging.rs")
                && logged.contains("on purpose")
        );
    }
}
