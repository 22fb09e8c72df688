//! Where log lines go. `RUST_LOG` sets the level.

use std::{
    fs::File,
    io::{self, Write},
    os::unix::net::UnixDatagram,
    path::Path,
    time::{SystemTime, UNIX_EPOCH},
};

use env_logger::{Builder, Env, Target, fmt::Formatter};
use log::Record;

use crate::{
    array::refuse_to_overwrite_image,
    error::{Error, Result},
    text::show_path,
};

/// fuser logs each request that is left to the kernel, and errors that we report ourselves.
fn builder() -> Builder {
    with_filter("warn,fuser=off")
}

fn with_filter(default: &str) -> Builder {
    let mut builder = Builder::from_env(Env::default().default_filter_or(default));
    builder.format(write_line);
    builder
}

/// env_logger's own format, for whose time it would build a library of time zones.
fn write_line(line: &mut Formatter, record: &Record<'_>) -> io::Result<()> {
    let time = humantime::format_rfc3339_seconds(SystemTime::now().max(UNIX_EPOCH));
    let level = record.level();
    let style = line.default_level_style(level);
    let target = record.target();
    let message = record.args().to_string().replace('\n', "\n    ");
    writeln!(
        line,
        "[{time} {style}{level:<5}{style:#} {target}] {message}"
    )
}

/// Commands report their own trouble, so they log only if `RUST_LOG` asks.
pub(super) fn on_request() {
    let _ = with_filter("off").try_init();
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
    let format = |line: &mut Formatter, record: &Record<'_>| {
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
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let socket = UnixDatagram::unbound()?;
        socket.set_nonblocking(true)?;
        socket.send_to(line, "/dev/log")
    }

    fn flush(&mut self) -> io::Result<()> {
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
                && logged.contains("\n    on purpose")
        );
        let line = logged.lines().find(|line| line.contains("thread commit"));
        let (time, rest) = line.unwrap()[1..].split_once(' ').unwrap();
        assert!(humantime::parse_rfc3339(time).is_ok(), "{time}");
        assert!(rest.starts_with("ERROR memsfs::cli::logging] internal error"));
    }
}
