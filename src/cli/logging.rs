//! Where log lines go. `RUST_LOG` sets the level.

use std::{fs::File, io::Write, os::unix::net::UnixDatagram, path::Path};

use env_logger::{Builder, Env, Target};

use crate::{Error, Result, text::show_path};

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
    crate::media::refuse_to_overwrite_image(path)?;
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
