//! Fuzzing the readers of traces and device files.

use crate::{
    model::Parameters,
    sim::{Simulation, Source, Workload},
    text::decode,
    trace::{Column, FORMATS, SizeUnit, Trace, TraceOptions},
};

/// The flags that the last two bytes stand for.
fn chosen_options(bytes: &[u8]) -> TraceOptions {
    let [format, flags] = bytes.last_chunk().copied().unwrap_or_default();
    let has = |bit: u8| flags >> bit & 1 == 1;
    let mut columns = Column::NAMED.map(|named| named.1);
    columns.rotate_left(usize::from(format) % Column::NAMED.len());
    TraceOptions {
        format: FORMATS.get(usize::from(format) % 32).filter(|_| !has(0)),
        columns: has(0).then(|| columns.to_vec()),
        op_codes: "0,1".parse().ok().filter(|_| has(1)),
        size_unit: has(2).then_some(SizeUnit::Bytes),
        offset_unit: has(3).then_some(SizeUnit::Sectors),
        device: has(4).then(|| "0".to_owned()),
        spreads: has(5),
        ..TraceOptions::default()
    }
}

fn simulate_trace(bytes: &[u8], options: &TraceOptions) {
    let trace = Trace::from_stream(Box::new(bytes), options);
    let by_arrival = trace
        .as_ref()
        .ok()
        .and_then(|trace| trace.by_arrival().ok());
    for trace in trace.into_iter().chain(by_arrival) {
        let _ = Simulation::new(Workload::new(Source::Trace(trace.into()))).run();
    }
}

/// Reads the bytes as a trace, without flags and with some, and as a device file. Simulates what comes of them.
pub fn fuzz_text(bytes: &[u8]) {
    simulate_trace(bytes, &TraceOptions::default());
    simulate_trace(
        &bytes[..bytes.len().saturating_sub(2)],
        &chosen_options(bytes),
    );
    if let Ok(device) = decode(bytes).and_then(|text| Parameters::from_toml(&text)) {
        let _ = Simulation::new(Workload::random().requests(20))
            .device(device)
            .run();
    }
}
