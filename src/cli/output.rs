//! Standard output for results, standard error for progress and complaints.

use std::{fmt::Display, io::Write, time::Duration};

use anstyle::{AnsiColor, Style};
use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

use crate::{
    device::Health,
    error::{Error, Result},
};

#[derive(Args, Clone, Copy)]
pub(crate) struct Output {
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

pub(crate) fn complain(message: &dyn Display) {
    let _ = writeln!(std::io::stderr(), "memsfs: {message}");
}

pub(crate) fn paint(style: Style, text: impl Display) -> String {
    format!("{style}{text}{style:#}")
}

pub(crate) fn health_color(health: Health) -> AnsiColor {
    match health {
        Health::Green => AnsiColor::Green,
        Health::Amber => AnsiColor::Yellow,
        Health::Red => AnsiColor::Red,
    }
}

/// Aligns cells in columns. `alignment` has a `<` or a `>` for each.
pub(crate) fn table(alignment: &str, rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let rows: Vec<Vec<String>> = rows.into_iter().collect();
    let width = |column: usize| {
        rows.iter()
            .filter_map(|row| row.get(column))
            .map(|cell| cell.chars().count())
            .max()
    };
    let columns: Vec<(char, usize)> = alignment
        .chars()
        .enumerate()
        .map(|(nth, side)| (side, width(nth).unwrap_or(0)))
        .collect();
    let line = |row: &Vec<String>| {
        let cells = row.iter().zip(&columns).map(|(cell, &(side, width))| {
            let padding = " ".repeat(width - cell.chars().count());
            if side == '<' {
                format!("{cell}{padding}")
            } else {
                format!("{padding}{cell}")
            }
        });
        cells.collect::<Vec<_>>().join("  ").trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

/// One row of a [`table`].
macro_rules! row {
    ($($cell:expr),* $(,)?) => { vec![$($cell.to_string()),*] };
}
pub(crate) use row;

/// A bar that shows only on a terminal, and leaves nothing behind.
pub(crate) struct Bar(ProgressBar);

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
