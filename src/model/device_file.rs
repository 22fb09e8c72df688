//! Device files: the parameters as flat TOML, read as leniently as is unambiguous.

use std::{collections::HashSet, fmt::Write};

use super::disk_parameters::{DiskParameters, DriveParameters};
use super::parameters::{Parameters, normalized_key};
use crate::error::{Error, Result};

impl Parameters {
    /// Reads `key = value` lines as `memsfs device` prints them. Missing keys are those of `g2`.
    pub fn from_toml(text: &str) -> Result<Self> {
        read(text, |parameters: Self, key, value| {
            parameters.set(key, value)
        })
    }

    /// The parameters as a device file, each with its meaning.
    pub fn to_toml(&self) -> String {
        let mut text = String::new();
        for entry in self.entries() {
            let assignment = format!("{} = {}", entry.key, entry.value);
            let _ = writeln!(text, "{assignment:<31} # {}", entry.meaning);
        }
        text
    }
}

/// A line without its comment.
fn content(line: &str) -> &str {
    line.split('#').next().unwrap_or_default().trim()
}

/// A line with a key or a value in it may be an assignment that lacks its `=`, and is no title.
fn is_title(line: &str) -> bool {
    let is_key_or_value = |word: &str| {
        word.starts_with(|c: char| c.is_ascii_digit())
            || ["true", "false"].contains(&word)
            || Parameters::default()
                .entries()
                .iter()
                .any(|entry| entry.key == word)
    };
    let line = normalized_key(line);
    let words = line.split(|c: char| !c.is_alphanumeric() && c != '_');
    !line.contains('=')
        && !words
            .map(|word| word.trim_matches('_'))
            .any(is_key_or_value)
}

fn assignment(line: &str) -> Result<(String, String)> {
    let (key, value) = line
        .split_once('=')
        .ok_or_else(|| Error::invalid("expected key = value, or a comment after #"))?;
    let bare = |text: &str| {
        let quote = |c: char| c.is_whitespace() || "\"'“”‘’".contains(c);
        text.trim_matches(quote).to_owned()
    };
    Ok((bare(key), plain_number(&bare(value))?))
}

/// Removes TOML's digit separators, and turns a decimal comma into a point.
fn plain_number(value: &str) -> Result<String> {
    if let Some((whole, fraction)) = value.split_once(',')
        && fraction.len() == 3
        && whole != "0"
    {
        return Err(Error::invalid(format!(
            "the comma could mark thousands or decimals; write {whole}{fraction} or {whole}.{fraction}"
        )));
    }
    Ok(value.replace('_', "").replacen(',', ".", 1))
}

impl DriveParameters {
    /// A file is of the disk if it sets a key that only the disk has.
    pub fn from_toml(text: &str) -> Result<Self> {
        let is_of_disk = |key: String| {
            DiskParameters::KEYS.contains(&&*key) && !Parameters::KEYS.contains(&&*key)
        };
        let mut keys = text
            .lines()
            .filter_map(|line| assignment(content(line)).ok());
        match keys.any(|(key, _)| is_of_disk(normalized_key(&key))) {
            true => read(text, DiskParameters::set).map(Self::Disk),
            false => Parameters::from_toml(text).map(Self::Sled),
        }
    }
}

fn read<T: Default>(text: &str, set: fn(T, &str, &str) -> Result<T>) -> Result<T> {
    let mut parameters = T::default();
    let mut seen = HashSet::new();
    // Line by line, because the file is flat and every error should carry its line.
    let mut lines = (1..)
        .zip(text.trim_start_matches('\u{feff}').lines())
        .filter(|(_, line)| !content(line).is_empty())
        .peekable();
    lines.next_if(|(_, line)| is_title(content(line)));
    for (number, line) in lines {
        let shown: String = line.trim().chars().take(60).collect();
        let at_line = |error: Error| error.about(format!("line {number} ({shown:?})"));
        let (key, value) = assignment(content(line)).map_err(at_line)?;
        parameters = set(parameters, &key, &value).map_err(at_line)?;
        if !seen.insert(normalized_key(&key)) {
            return Err(at_line(Error::invalid(format!("{key} is set twice"))));
        }
    }
    if seen.is_empty() {
        let advice = "`memsfs device` prints a file to start from";
        return Err(Error::invalid(format!("no parameter is set; {advice}")));
    }
    Ok(parameters)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_printed_reads_back() {
        for name in ["g1", "g2", "g3", "ibm"] {
            let preset = Parameters::preset(name).unwrap();
            assert_eq!(Parameters::from_toml(&preset.to_toml()), Ok(preset));
        }
    }

    #[test]
    fn a_file_as_people_save_it_gives_the_clean_result() {
        let clean = "spring_factor = 0.5\ntips = 12800\nbidirectional = false\n";
        let saved =
            "# mine\r\n\r\n\tSpring_Factor=0,5 \r\n\"tips\" = '12_800'\r\nbidirectional = FALSE";
        assert_eq!(Parameters::from_toml(saved), Parameters::from_toml(clean));
        assert_eq!(Parameters::from_toml(clean).unwrap().tips, 12_800);
        for title in ["G2 with a softer spring", "[device]", "# mine\n\nMy sled"] {
            let titled = format!("{title}\n{clean}");
            assert_eq!(Parameters::from_toml(&titled), Parameters::from_toml(clean));
        }
    }

    #[test]
    fn a_bad_line_is_named() {
        let cases = [
            ("\ntips = 6,400", "line 2", "thousands or decimals"),
            ("tips = 64\nTIPS = 64", "line 2", "set twice"),
            ("tips 64", "line 1", "key = value"),
            ("settle constants: 0\ntips = 64", "line 1", "key = value"),
            ("offset -1\ntips = 64", "line 1", "key = value"),
            ("Bidirectional\ntips = 64", "line 1", "key = value"),
            ("tips = 64\nMy sled", "line 2", "key = value"),
            ("color = 3", "line 1", "\"color\""),
            ("# nothing", "no parameter", "memsfs device"),
        ];
        for (text, place, cause) in cases {
            let error = Parameters::from_toml(text).unwrap_err().to_string();
            assert!(error.starts_with(place) && error.contains(cause), "{error}");
        }
    }
}
