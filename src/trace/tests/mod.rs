//! One small trace in each format, and the means to read one.

mod bad_input;
mod baseline;
mod detection;
mod formats;
#[cfg(feature = "packed-traces")]
mod packing;
mod round_trip;
#[cfg(feature = "packed-traces")]
mod saved_files;
mod times;

use super::*;
use crate::model::Op;

const LOG: &str = include_str!("../../../tests/traces/memsfs");

/// Time, whether it is a read, first sector and sectors.
type Plain = (f64, bool, u64, u64);
const EXPECTED: [Plain; 3] = [
    (0.0, true, 16, 8),
    (1.5, false, 2048, 1),
    (4.0, true, 24, 16),
];

fn read_with(
    bytes: impl AsRef<[u8]>,
    options: &TraceOptions,
) -> Result<(TraceSummary, Vec<Plain>)> {
    let trace = Trace::from_stream(Box::new(bytes.as_ref()), options)?;
    let plain = |r: Request| {
        (
            (r.time_ms * 1e6).round() / 1e6,
            r.op == Op::Read,
            r.offset / 512,
            r.bytes / 512,
        )
    };
    Ok((
        trace.summary.clone(),
        trace
            .requests()
            .map(|request| plain(request.unwrap()))
            .collect(),
    ))
}

fn read(bytes: impl AsRef<[u8]>) -> Result<(TraceSummary, Vec<Plain>)> {
    read_with(bytes, &TraceOptions::default())
}

/// Reads with the options that `change` sets.
fn read_as(
    bytes: impl AsRef<[u8]>,
    change: impl FnOnce(&mut TraceOptions),
) -> Result<(TraceSummary, Vec<Plain>)> {
    let mut options = TraceOptions::default();
    change(&mut options);
    read_with(bytes, &options)
}

#[track_caller]
fn assert_refused(result: Result<(TraceSummary, Vec<Plain>)>, words: &[&str]) {
    let error = result.unwrap_err().for_command().to_owned();
    assert!(
        words.iter().all(|word| error.contains(word)),
        "{words:?}: {error}"
    );
}

fn columns(names: &str) -> Option<Vec<Column>> {
    Some(names.split(',').map(|name| name.parse().unwrap()).collect())
}

/// A record of blktrace's version 7 on the device 8,0. The action 7 is a dispatch, and 8 a completion.
fn blktrace_record(ns: u64, action: u32, (is_read, sector, sectors): (bool, u64, u64)) -> Vec<u8> {
    let action = action | (1 << 6 | if is_read { 1 } else { 2 }) << 16;
    let words = [sectors as u32 * 512, action, 812, 8 << 20, 0, 0];
    let start = [0x6561_7407, ns, sector]
        .into_iter()
        .flat_map(u64::to_le_bytes);
    start
        .chain(words.into_iter().flat_map(u32::to_le_bytes))
        .collect()
}

/// A record of SRT with the layout of version 7. The type 1 is a request.
fn srt_record(
    (version, kind): (u32, u32),
    us: u64,
    (is_read, sector, sectors): (bool, u64, u64),
) -> Vec<u8> {
    let mut words = [0; 22];
    words[..4].copy_from_slice(&[
        88,
        version << 16 | kind,
        1_053_281_044 + (us / 1_000_000) as u32,
        (us % 1_000_000) as u32,
    ]);
    words[5] = 700;
    words[6] = sectors as u32 * 512;
    words[11] = is_read.into();
    words[16] = (sector >> 23) as u32;
    words[17] = (sector * 512) as u32;
    words.into_iter().flat_map(u32::to_be_bytes).collect()
}

const SRT_HEADER: &[u8] = b"$$TR_IOREC-1.7\n\x0c";

/// The same three requests in a format.
fn sample(format: &str) -> Vec<u8> {
    std::fs::read(format!(
        "{}/tests/traces/{format}",
        env!("CARGO_MANIFEST_DIR")
    ))
    .unwrap()
}

fn sample_text(format: &str) -> String {
    String::from_utf8(sample(format)).unwrap()
}

/// Each format that is text, with its sample.
fn texts() -> Vec<(&'static str, String)> {
    let names = FORMATS
        .iter()
        .map(|format| format.name)
        .filter(|&name| name != "blktrace" && name != "srt");
    names.map(|name| (name, sample_text(name))).collect()
}
