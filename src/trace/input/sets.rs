//! blktrace writes one file for each processor, as `sda.blktrace.0` and so on. Together they are one trace.

use std::path::{Path, PathBuf};

use itertools::Itertools;

use crate::{
    error::{Error, Result},
    text::{printable, show_path},
};

/// The device that a file of a set is named for, and what follows its number, such as `.gz`.
pub(in crate::trace) fn set_name(file: &str) -> Option<(&str, &str)> {
    let (device, rest) = file.rsplit_once(".blktrace.")?;
    let ending = rest.trim_start_matches(|c: char| c.is_ascii_digit());
    let is_packing = ["", ".gz", ".xz", ".bz2", ".zst"].contains(&ending);
    (ending.len() < rest.len() && is_packing).then_some((device, ending))
}

/// The first processor whose file is not among those of a set, although a later one's is.
pub(in crate::trace) fn missing_processor(files: &[PathBuf]) -> Option<usize> {
    let number = |file: &PathBuf| {
        let (_, rest) = file.to_str()?.rsplit_once(".blktrace.")?;
        rest.split('.').next()?.parse::<usize>().ok()
    };
    let numbers = files.iter().filter_map(number).sorted().dedup();
    numbers
        .enumerate()
        .find(|(nth, number)| nth != number)
        .map(|gap| gap.0)
}

/// The names of the files in `directory` that belong to a set.
fn set_files(directory: &Path) -> Vec<String> {
    let entries = Path::new(".")
        .join(directory)
        .read_dir()
        .into_iter()
        .flatten();
    let names = entries.filter_map(|entry| entry.ok()?.file_name().into_string().ok());
    names
        .filter(|name| set_name(name).is_some())
        .sorted()
        .collect()
}

/// The files that `path` stands for. One file of a set, its device's name or its directory stands for
/// the whole set.
fn files_of(path: &Path) -> Result<Vec<PathBuf>> {
    let name = path
        .file_name()
        .and_then(|name| name.to_str())
        .unwrap_or_default();
    let directory = if path.is_dir() {
        path
    } else {
        path.parent().unwrap_or(path)
    };
    let belongs = |file: &String| match set_name(name) {
        _ if path.is_dir() => true,
        Some(set) => path.exists() && set_name(file) == Some(set),
        None => {
            !path.exists()
                && set_name(file).is_some_and(|set| set.0 == name.trim_end_matches(".blktrace"))
        }
    };
    let files = Vec::from_iter(set_files(directory).into_iter().filter(belongs));
    let firsts = Vec::from_iter(files.iter().unique_by(|file| set_name(file)));
    match firsts[..] {
        [] => Ok(vec![path.to_owned()]),
        [_] => Ok(files.iter().map(|file| directory.join(file)).collect()),
        _ => Err(Error::invalid(format!(
            "{} stands for several sets of blktrace's files; name one or more of {}",
            show_path(path),
            printable(firsts.iter().join(" ").as_bytes())
        ))),
    }
}

/// The files that `paths` stand for, each once. `-` is standard input.
pub(crate) fn trace_files(paths: &[PathBuf]) -> Result<Vec<PathBuf>> {
    let files: Vec<PathBuf> = paths
        .iter()
        .map(|path| files_of(path))
        .flatten_ok()
        .try_collect()?;
    let real = |file: &PathBuf| file.canonicalize().unwrap_or_else(|_| file.clone());
    Ok(files.into_iter().unique_by(real).collect())
}
