//! Users' text: decoded as their editors save it, and shown so that it stays text.

use std::{fmt::Write, os::unix::ffi::OsStrExt, path::Path};

use crate::error::{Error, Result};

pub(crate) enum Encoding {
    Utf8,
    Utf16Le,
    Utf16Be,
}

impl Encoding {
    /// By a text's byte-order mark, or else by its first character.
    pub fn of(start: &[u8]) -> Self {
        match start {
            [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => Self::Utf16Le,
            [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => Self::Utf16Be,
            _ => Self::Utf8,
        }
    }
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and ends every line with `\n`.
///
/// Bytes that are not valid become U+FFFD, so that a comment in Latin-1 does no harm.
pub(crate) fn decode(bytes: &[u8]) -> Result<String> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16_lossy(&units)
    };
    let text = match Encoding::of(bytes) {
        Encoding::Utf16Le => utf16(bytes, u16::from_le_bytes),
        Encoding::Utf16Be => utf16(bytes, u16::from_be_bytes),
        Encoding::Utf8 => String::from_utf8_lossy(bytes).into_owned(),
    };
    if text.contains('\0') {
        return Err(Error::invalid("this is not text in UTF-8 or UTF-16"));
    }
    let text = text.trim_start_matches('\u{feff}');
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// Escapes whatever a terminal would obey or hide: control characters, reordering marks, and
/// bytes that are not UTF-8.
pub(crate) fn printable(bytes: &[u8]) -> String {
    let mut shown = String::new();
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            let hidden = matches!(c, '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}'
                | '\u{2066}'..='\u{2069}' | '\u{fffe}' | '\u{ffff}');
            if c.is_control() || hidden {
                shown.extend(c.escape_default());
            } else {
                shown.push(c);
            }
        }
        for byte in chunk.invalid() {
            let _ = write!(shown, "\\x{byte:02x}");
        }
    }
    shown
}

/// A file's name for JSON. Replacing each `\xHH` by that byte gives the name back: a byte that is not
/// UTF-8 is written so, and so is a backslash that would look like the start of such an escape.
pub(crate) fn unicode(bytes: &[u8]) -> String {
    let mut escaped = String::new();
    for chunk in bytes.utf8_chunks() {
        for (at, c) in chunk.valid().char_indices() {
            match chunk.valid().as_bytes()[at..] {
                [b'\\', b'x', high, low, ..]
                    if high.is_ascii_hexdigit() && low.is_ascii_hexdigit() =>
                {
                    escaped.push_str(r"\x5c")
                }
                _ => escaped.push(c),
            }
        }
        escaped += &printable(chunk.invalid());
    }
    escaped
}

/// One word for a POSIX shell, on one line. What a terminal would not show goes through `printf`.
pub(crate) fn shell_word(bytes: &[u8]) -> String {
    let shown = printable(bytes);
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"+,-./:=@_".contains(byte);
    if !bytes.is_empty() && bytes.iter().all(is_plain) {
        shown
    } else if shown.as_bytes() == bytes {
        format!("'{}'", shown.replace('\'', r"'\''"))
    } else {
        let escape = |&byte: &u8| match byte {
            b'\n' => r"\n".to_owned(),
            b' '..=b'~' if !b"'\\".contains(&byte) => char::from(byte).into(),
            _ => format!(r"\0{byte:03o}"),
        };
        format!(
            r#""$(printf %b '{}')""#,
            String::from_iter(bytes.iter().map(escape))
        )
    }
}

/// Text that stays text in SVG and HTML, between tags and in attributes.
pub(crate) fn markup(text: &str) -> String {
    let entities = [
        ("&", "&amp;"),
        ("<", "&lt;"),
        (">", "&gt;"),
        ("'", "&#39;"),
        ("\"", "&quot;"),
    ];
    entities
        .iter()
        .fold(printable(text.as_bytes()), |text, (plain, entity)| {
            text.replace(plain, entity)
        })
}

/// One cell of CSV, on one line. Control characters are escaped as in [`unicode`], and so is a first one that a
/// spreadsheet would take for the start of a formula.
pub(crate) fn csv_cell(text: &str) -> String {
    let is_number = text.parse::<f64>().is_ok();
    let mut cell = String::new();
    for (at, c) in text.char_indices() {
        if c.is_control() || (at == 0 && !is_number && "=+-@".contains(c)) {
            for byte in c.encode_utf8(&mut [0; 4]).bytes() {
                let _ = write!(cell, "\\x{byte:02x}");
            }
        } else {
            cell.push(c);
        }
    }
    if cell.contains([',', ';', '"']) {
        format!("\"{}\"", cell.replace('"', "\"\""))
    } else {
        cell
    }
}

/// A path for a message. One that leads through an open descriptor is shown by where that is now.
pub(crate) fn show_path(path: &Path) -> String {
    let open = |link: &Path| {
        link.parent()
            .filter(|parent| *parent == Path::new("/proc/thread-self/fd"))
            .and_then(|_| link.read_link().ok())
    };
    let resolved = open(path).or_else(|| Some(open(path.parent()?)?.join(path.file_name()?)));
    printable(resolved.as_deref().unwrap_or(path).as_os_str().as_bytes())
}

/// Finds `name` among `choices` in any letter case, or says what the choices are.
pub(crate) fn choose<T: Copy>(what: &str, name: &str, choices: &[(&str, T)]) -> Result<T> {
    let found = choices
        .iter()
        .find(|c| c.0.eq_ignore_ascii_case(name.trim()));
    found.map(|choice| choice.1).ok_or_else(|| {
        let names: Vec<&str> = choices.iter().map(|choice| choice.0).collect();
        Error::invalid(format!(
            "there is no {what} {name:?}; choose one of {}",
            names.join(", ")
        ))
    })
}

/// Gives an enum its names on the command line, in JSON and in messages.
macro_rules! named {
    ($type:ident, $what:literal, { $($variant:ident => $name:literal),+ $(,)? }) => {
        impl std::str::FromStr for $type {
            type Err = $crate::error::Error;

            fn from_str(name: &str) -> $crate::error::Result<Self> {
                $crate::text::choose($what, name, &[$(($name, Self::$variant)),+])
            }
        }

        impl std::fmt::Display for $type {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(match self { $(Self::$variant => $name),+ })
            }
        }

        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, to: S) -> std::result::Result<S::Ok, S::Error> {
                to.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(from: D) -> std::result::Result<Self, D::Error> {
                String::deserialize(from)?.parse().map_err(serde::de::Error::custom)
            }
        }
    };
}
pub(crate) use named;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_gives_the_same_text() {
        let units = || "\u{feff}a = 1\r\n# µm\r\n".encode_utf16();
        let saved: [Vec<u8>; 5] = [
            "\u{feff}a = 1\r\n# µm\r\n".into(),
            "a = 1\r# µm\r".into(),
            units().flat_map(u16::to_le_bytes).collect(),
            units().flat_map(u16::to_be_bytes).collect(),
            units().skip(1).flat_map(u16::to_le_bytes).collect(),
        ];
        for bytes in saved {
            assert_eq!(decode(&bytes).unwrap(), "a = 1\n# µm\n");
        }
        assert!(decode(b"\x7fELF\0\0").is_err());
    }

    proptest::proptest! {
        #[test]
        fn a_name_in_json_gives_its_bytes_back(name in proptest::collection::vec(proptest::sample::select(&b"\\x5cfF\xff\xc3\xa9/"[..]), 0..12)) {
            let escaped = unicode(&name);
            let mut bytes = Vec::new();
            let mut rest = escaped.as_bytes();
            while !rest.is_empty() {
                let digits = rest.strip_prefix(br"\x").and_then(|after| str::from_utf8(after.get(..2)?).ok());
                let byte = digits.and_then(|digits| u8::from_str_radix(digits, 16).ok());
                bytes.push(byte.unwrap_or(rest[0]));
                rest = &rest[if byte.is_some() { 4 } else { 1 }..];
            }
            assert_eq!(bytes, name);
        }
    }

    #[test]
    fn a_cell_stays_one_cell_of_text() {
        let cells = ["/a,\"b\"", "/two\nlines", "=1+1", "-1.5"].map(csv_cell);
        assert_eq!(
            cells,
            [r#""/a,""b""""#, r"/two\x0alines", r"\x3d1+1", "-1.5"]
        );
    }

    #[test]
    fn a_name_cannot_drive_the_terminal() {
        let shown = printable(b"a\x1b[2J\n\xffb\xe2\x80\xae\xc3\xa9");
        assert_eq!(shown, r"a\u{1b}[2J\n\xffb\u{202e}é");
    }
}
