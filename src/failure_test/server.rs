//! A server that runs beside one step: its start, the wait until it is ready, and its stop.

use std::{
    io,
    time::{Duration, Instant},
};

use crate::{
    harness::{Complaint, Context, Ending, Output, Processes, ServerCommands, with_mistake},
    units::show_time,
};

/// Between two tries of the command that says whether it is ready.
const PAUSE: Duration = Duration::from_millis(10);

/// Dropping it kills it.
pub(super) struct Server<'a> {
    processes: Processes<'a>,
    context: &'a Context<'a>,
    log: Output,
}

impl<'a> Server<'a> {
    /// The inner error says why it has not come up.
    pub fn start(
        commands: &ServerCommands,
        context: &'a Context<'a>,
    ) -> io::Result<Result<Self, Ending>> {
        let log = Output::log()?;
        let processes = Processes::start(&commands.start, context, &[], [&log, &log])?;
        let mut server = Self {
            processes,
            context,
            log,
        };
        let deadline = context.deadline();
        let mut last_answer = String::new();
        loop {
            let answer = &Output::log()?;
            let asking = Processes::start(&commands.ready, context, &[], [answer, answer])?;
            match asking.finish(deadline, answer)? {
                Ending::Stopped => return Ok(Err(Ending::Stopped)),
                Ending::Succeeded if server.failure()?.is_none() => return Ok(Ok(server)),
                Ending::Failed(complaint) => last_answer = complaint.output,
                Ending::Succeeded | Ending::TimedOut(_) => {}
            }
            let complaint = match server.failure()? {
                Some(status) => Complaint::new(
                    format!("the server exited with status {status} before it was ready"),
                    server.log.tail(),
                ),
                None if Instant::now() < deadline => {
                    std::thread::sleep(PAUSE);
                    continue;
                }
                None => server.with_log(Complaint::new(
                    format!(
                        "the server was not ready within {}",
                        show_time(context.timeout)
                    ),
                    last_answer,
                )),
            };
            return Ok(Err(Ending::Failed(with_mistake(
                complaint,
                &commands.start,
                context,
            ))));
        }
    }

    /// Its exit status, if it is gone. A command that succeeds may have left the server behind as a daemon.
    fn failure(&mut self) -> io::Result<Option<u8>> {
        self.processes.poll()?;
        let Processes {
            status,
            have_all_ended,
            ..
        } = self.processes;
        Ok(status.filter(|&status| status != 0 || have_all_ended))
    }

    pub fn with_log(&self, complaint: Complaint) -> Complaint {
        Complaint {
            server_log: self.log.tail(),
            ..complaint
        }
    }

    /// Sends SIGTERM to its processes, unless the power is cut, and waits for their end.
    pub fn stop(mut self) -> io::Result<Ending> {
        let must_stop = self.context.must_stop;
        if must_stop() {
            return Ok(Ending::Stopped);
        }
        if let Some(status @ 1..) = self.failure()? {
            let how = format!("the server exited with status {status} before it was stopped");
            return Ok(Ending::Failed(Complaint::new(how, self.log.tail())));
        }
        self.processes.terminate();
        let deadline = self.context.deadline();
        while !self.processes.have_all_ended && !must_stop() {
            if Instant::now() > deadline {
                let how = format!(
                    "the server did not end within {} of SIGTERM",
                    show_time(self.context.timeout)
                );
                return Ok(Ending::TimedOut(Complaint::new(how, self.log.tail())));
            }
            self.processes.poll()?;
        }
        Ok(Ending::Succeeded)
    }
}
