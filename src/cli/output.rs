//! Standard output for results, standard error for progress and complaints.

use std::{
    fmt::Display,
    io::Write,
    path::{Path, PathBuf},
    time::Duration,
};

use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

use crate::{
    array::refuse_to_overwrite_image,
    error::{Error, Result},
    media::file_id,
    text::show_path,
};

#[derive(Args, Clone, Copy)]
pub(super) struct Output {
    /// Print one JSON document
    #[arg(long, global = true)]
    pub json: bool,
}

impl Output {
    /// Prints a result as JSON, or as `text` writes it for people.
    pub fn show<T: Serialize>(self, result: &T, text: impl FnOnce(&T) -> String) -> Result<()> {
        let text = match self.json {
            true => serde_json::to_string_pretty(result)
                .map_err(|cause| Error::io("cannot write JSON", cause))?,
            false => text(result),
        };
        // The stream strips colors unless it is a terminal that wants them. It would also strip
        // control characters from JSON, so JSON goes past it.
        let written = match self.json {
            true => writeln!(std::io::stdout(), "{text}"),
            false => writeln!(anstream::stdout(), "{}", text.trim_end()),
        };
        match written {
            Err(cause) if cause.kind() != std::io::ErrorKind::BrokenPipe => {
                Err(Error::io("cannot write the output", cause))
            }
            _ => Ok(()),
        }
    }
}

pub(super) fn complain(message: &dyn Display) {
    let _ = writeln!(std::io::stderr(), "memsfs: {message}");
}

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

/// Writes a file that a command was asked to make. It never takes the
/// place of an image.
pub(super) fn save(path: &Path, contents: &str) -> Result<()> {
    refuse_to_overwrite_image(path)?;
    std::fs::write(path, contents).map_err(|cause| Error::cannot_create(show_path(path), cause))
}

/// Refuses, before the work begins, an output that is an image or the command's input.
pub(super) fn refuse_to_overwrite<'a>(
    inputs: &[PathBuf],
    outputs: impl IntoIterator<Item = &'a PathBuf>,
) -> Result<()> {
    let files = inputs.iter().filter(|path| path.is_file());
    let inputs = Vec::from_iter(files.filter_map(|path| file_id(path)));
    for output in outputs {
        refuse_to_overwrite_image(output)?;
        if file_id(output).is_some_and(|id| inputs.contains(&id)) {
            return Err(Error::invalid(format!(
                "{} is the input, and would be overwritten; choose another file",
                show_path(output)
            )));
        }
    }
    Ok(())
}
