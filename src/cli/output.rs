//! Where results and errors go: standard output, standard error, and the files that a command is asked to write.

use std::{
    fmt::Display,
    io::Write,
    path::{Path, PathBuf},
};

use clap::Args;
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

/// For a result that is a table.
#[derive(Args, Clone)]
pub(super) struct TableOutput {
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    csv: CsvFlag,
}

#[derive(Args, Clone)]
pub(super) struct CsvFlag {
    /// Also write the results as CSV. Without a file, print that instead of the table
    #[arg(long = "csv", value_name = "FILE", num_args = 0..=1, default_missing_value = "-")]
    csv_path: Option<PathBuf>,
}

impl CsvFlag {
    pub fn with(&self, output: Output) -> TableOutput {
        TableOutput {
            output,
            csv: self.clone(),
        }
    }
}

impl TableOutput {
    pub fn file(&self) -> Option<&PathBuf> {
        self.csv
            .csv_path
            .as_ref()
            .filter(|path| *path != Path::new("-"))
    }

    pub fn show<T: Serialize>(
        &self,
        result: &T,
        text: impl FnOnce(&T) -> String,
        csv: impl FnOnce(&T) -> String,
    ) -> Result<()> {
        match (&self.csv.csv_path, self.file()) {
            (None, _) => self.output.show(result, text),
            (_, Some(path)) => self.output.show(result, text).and(save(path, &csv(result))),
            _ if self.output.json => {
                complain(
                    &"note: standard output has the JSON, so there is no CSV; give --csv a file",
                );
                self.output.show(result, text)
            }
            _ => self.output.show(result, csv),
        }
    }
}

pub(super) fn complain(message: &dyn Display) {
    let _ = writeln!(std::io::stderr(), "memsfs: {message}");
}

/// Writes a file that a command was asked to make. It never takes the place of an image.
pub(super) fn save(path: &Path, contents: &str) -> Result<()> {
    refuse_to_overwrite_image(path)?;
    std::fs::write(path, contents).map_err(|cause| Error::cannot_create(show_path(path), cause))
}

/// Finds out before long work whether its results can be saved, each in a file of its own. A file that is there stays as it is.
pub(super) fn check_writable(paths: impl IntoIterator<Item = impl AsRef<Path>>) -> Result<()> {
    let mut taken = Vec::new();
    for path in paths {
        let path = path.as_ref();
        check_one_writable(path)?;
        let full = path
            .canonicalize()
            .or_else(|_| std::path::absolute(path))
            .ok();
        if taken.contains(&full) && (path.is_file() || !path.exists()) {
            return Err(Error::invalid(format!(
                "two results would go to {}; give each a file of its own",
                show_path(path)
            )));
        }
        taken.push(full);
    }
    Ok(())
}

fn check_one_writable(path: &Path) -> Result<()> {
    refuse_to_overwrite_image(path)?;
    let is_new = path.symlink_metadata().is_err();
    if is_new || path.is_file() || path.is_dir() {
        let opened = std::fs::File::options()
            .append(true)
            .create(true)
            .open(path);
        opened.map_err(|cause| Error::cannot_create(show_path(path), cause))?;
    }
    if is_new {
        let _ = std::fs::remove_file(path);
    }
    Ok(())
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
