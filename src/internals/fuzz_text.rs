//! Fuzzing the readers of traces and device files.

use crate::{
    model::Parameters,
    sim::{Simulation, Source, Workload},
    text::decode,
    trace::{Trace, TraceOptions},
};

/// Reads the bytes as a trace and as a device file, and simulates what comes of them.
pub fn fuzz_text(bytes: &[u8]) {
    let trace = Trace::from_stream(Box::new(bytes), &TraceOptions::default());
    let by_arrival = trace
        .as_ref()
        .ok()
        .and_then(|trace| trace.by_arrival().ok());
    for trace in trace.into_iter().chain(by_arrival) {
        let _ = Simulation::new(Workload::new(Source::Trace(trace.into()))).run();
    }
    if let Ok(device) = decode(bytes).and_then(|text| Parameters::from_toml(&text)) {
        let _ = Simulation::new(Workload::random().requests(20))
            .device(device)
            .run();
    }
}
