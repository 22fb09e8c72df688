//! A fuzzer's edits to the mirrored records of a file. See docs/format.md.

use std::{fs::File, io, os::unix::fs::FileExt};

use serde_json::Value;

/// What precedes a record's JSON. Its last four bytes are the length.
const FRAME_BYTES: usize = 28;

/// Some records of a file, as they were before any edit.
pub(super) struct JsonRecords {
    pub file: File,
    /// The offset, the frame and the value of each first copy.
    records: Vec<(u64, [u8; FRAME_BYTES], Value)>,
}

impl JsonRecords {
    pub fn read(file: File, offsets: &[u64]) -> io::Result<Self> {
        let read_at = |&offset: &u64| {
            let mut frame = [0; FRAME_BYTES];
            file.read_exact_at(&mut frame, offset)?;
            let [.., a, b, c, d] = frame;
            let mut json = vec![0; u32::from_le_bytes([a, b, c, d]) as usize];
            file.read_exact_at(&mut json, offset + FRAME_BYTES as u64)?;
            Ok((offset, frame, serde_json::from_slice(&json)?))
        };
        let records = offsets.iter().map(read_at).collect::<io::Result<_>>()?;
        Ok(Self { file, records })
    }

    /// Writes all records anew. Each four bytes of `edits` replace one value in one of them by a number.
    pub fn edit(&self, edits: &[u8]) -> io::Result<()> {
        for (nth, (offset, mut frame, mut value)) in self.records.iter().cloned().enumerate() {
            for &[record, which, scale, digit] in edits.as_chunks().0 {
                if usize::from(record) % self.records.len() == nth {
                    replace_number(&mut value, &mut which.into(), scale, digit);
                }
            }
            let json = value.to_string();
            frame[FRAME_BYTES - 4..].copy_from_slice(&(json.len() as u32).to_le_bytes());
            self.file
                .write_all_at(&[&frame, json.as_bytes()].concat(), offset)?;
        }
        Ok(())
    }
}

/// Replaces the leaf that comes after `skipped` others.
fn replace_number(value: &mut Value, skipped: &mut i32, scale: u8, digit: u8) {
    match value {
        Value::Array(items) => items
            .iter_mut()
            .for_each(|item| replace_number(item, skipped, scale, digit)),
        Value::Object(fields) => fields
            .values_mut()
            .for_each(|field| replace_number(field, skipped, scale, digit)),
        _ if *skipped != 0 => *skipped -= 1,
        _ => {
            *skipped = -1;
            *value = match scale {
                0..64 => (u64::from(digit) << scale).into(),
                64..128 => (u64::from(digit) << (scale - 64)).wrapping_sub(1).into(),
                128..160 => (-i64::from(digit) << (scale - 128)).into(),
                _ => (f64::from(digit) * 10_f64.powi(i32::from(scale) - 208)).into(),
            };
        }
    }
}
