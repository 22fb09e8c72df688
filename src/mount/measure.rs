//! Measuring from a caller's side how closely a raw mount keeps to the model.

use std::{
    fs::File,
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::Path,
    time::{Duration, Instant},
};

use rand::RngExt;
use serde::{Deserialize, Serialize};

use super::target::Target;
use crate::{
    error::{Error, Result},
    model::Op,
    timing::TOLERANCE,
};

const REQUEST_BYTES: usize = 4096;

/// Reads and writes each go on for this long, or for this many requests.
const SPAN: Duration = Duration::from_millis(1500);
const MAX_REQUESTS: usize = 5000;

const SYNCS: usize = 9;

/// The host's delays are longer at a larger scale, so the scale that just covers the measured ones is too small.
const MARGIN: f64 = 3.0;

/// How exact a host is for a device.
#[derive(Debug, Clone, Serialize)]
pub(crate) struct Calibration {
    pub has_priority: bool,
    pub time_scale: f64,
    pub reads: Deviation,
    pub writes: Deviation,
    /// The median time of an `fsync` after one write. The model's is zero.
    pub host_flush_ms: f64,
    /// What should put 99% of the reads and of the writes within 2%.
    pub suggested_time_scale: f64,
}

/// The caller's latencies against the model's, in real time.
#[derive(Debug, Clone, Copy, Serialize)]
pub(crate) struct Deviation {
    pub requests: usize,
    pub modeled_ms: f64,
    pub measured_ms: f64,
    /// As a share of the modeled mean.
    pub mean_error: f64,
    pub within_2_percent: f64,
    /// The median and the 99th percentile of the error's size.
    pub error_p50_us: f64,
    pub error_p99_us: f64,
    #[serde(skip)]
    needed_slowdown: f64,
}

/// The columns of the request log that give a request's time.
#[derive(Deserialize)]
struct Row {
    arrival_ms: f64,
    done_ms: f64,
}

fn quantile(values: impl Iterator<Item = f64>, share: f64) -> f64 {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    values[((share * values.len() as f64).ceil() as usize).max(1) - 1]
}

impl Deviation {
    /// Takes the same requests in both, at least one.
    fn new(measured_ms: &[f64], modeled_ms: &[f64]) -> Self {
        let requests = measured_ms.len();
        let errors = || {
            measured_ms
                .iter()
                .zip(modeled_ms)
                .map(|(measured, modeled)| ((measured - modeled).abs(), modeled))
        };
        // A request that the model answers at once, from its read-ahead, is beyond the help of any scale.
        let shares =
            || errors().map(|(error, &modeled)| if modeled > 0.0 { error / modeled } else { 0.0 });
        let [measured, modeled] =
            [measured_ms, modeled_ms].map(|times| times.iter().sum::<f64>() / requests as f64);
        let on_time = errors().filter(|&(error, modeled)| error <= TOLERANCE * modeled);
        Self {
            requests,
            modeled_ms: modeled,
            measured_ms: measured,
            mean_error: measured / modeled - 1.0,
            within_2_percent: on_time.count() as f64 / requests as f64,
            error_p50_us: 1e3 * quantile(errors().map(|error| error.0), 0.5),
            error_p99_us: 1e3 * quantile(errors().map(|error| error.0), 0.99),
            needed_slowdown: quantile(shares(), 0.99) / TOLERANCE,
        }
    }
}

/// Measures the raw mount at `directory`, which must be new and must record its requests in `log`. It
/// overwrites parts of the device.
pub(crate) fn measure(
    directory: &Path,
    log: &Path,
    time_scale: f64,
    is_interrupted: &dyn Fn() -> bool,
) -> Result<Calibration> {
    let failed = |cause| Error::io("cannot use the scratch device", cause);
    let device = File::options()
        .read(true)
        .write(true)
        .custom_flags(libc::O_DIRECT)
        .open(directory.join("device"))
        .map_err(failed)?;
    let [reads, writes] =
        [Op::Read, Op::Write].map(|op| time_requests(&device, op, is_interrupted));
    let reads = reads.map_err(failed)?;
    let writes = writes.map_err(failed)?;
    if is_interrupted() {
        return Err(Error::failed("interrupted"));
    }
    // Asking for the status also writes out the log.
    let accuracy = Target::new(directory).status()?.timing;
    let modeled = modeled_ms(log, time_scale)?;
    if modeled.len() != reads.len() + writes.len() {
        return Err(Error::failed(
            "another program has used the scratch device; try again",
        ));
    }
    let (for_reads, for_writes) = modeled.split_at(reads.len());
    let reads = Deviation::new(&reads, for_reads);
    let writes = Deviation::new(&writes, for_writes);
    Ok(Calibration {
        has_priority: accuracy.is_some_and(|accuracy| accuracy.has_priority),
        time_scale,
        reads,
        writes,
        host_flush_ms: time_syncs(&device).map_err(failed)?,
        suggested_time_scale: suggest(
            time_scale,
            reads.needed_slowdown.max(writes.needed_slowdown),
        ),
    })
}

/// A scale that has been enough is never raised.
fn suggest(time_scale: f64, needed_slowdown: f64) -> f64 {
    let mut slowdown = MARGIN * needed_slowdown;
    if needed_slowdown <= 1.0 {
        slowdown = slowdown.min(1.0);
    }
    (time_scale * slowdown).ceil().max(1.0)
}

/// The latencies of requests at random places, one at a time, in milliseconds.
fn time_requests(
    device: &File,
    op: Op,
    is_interrupted: &dyn Fn() -> bool,
) -> std::io::Result<Vec<f64>> {
    let blocks = (device.metadata()?.len() / REQUEST_BYTES as u64).max(1);
    let end = Instant::now() + SPAN;
    let mut block = [1; REQUEST_BYTES];
    let mut latencies = Vec::with_capacity(MAX_REQUESTS);
    loop {
        let offset = rand::rng().random_range(0..blocks) * REQUEST_BYTES as u64;
        let start = Instant::now();
        match op {
            Op::Read => device.read_exact_at(&mut block, offset)?,
            Op::Write => device.write_all_at(&block, offset)?,
        }
        latencies.push(start.elapsed().as_secs_f64() * 1e3);
        if start >= end || latencies.len() == MAX_REQUESTS || is_interrupted() {
            return Ok(latencies);
        }
    }
}

fn time_syncs(device: &File) -> std::io::Result<f64> {
    let time = |_| {
        device.write_all_at(&[2; REQUEST_BYTES], 0)?;
        let start = Instant::now();
        device
            .sync_data()
            .map(|()| start.elapsed().as_secs_f64() * 1e3)
    };
    let times: Vec<f64> = (0..SYNCS).map(time).collect::<std::io::Result<_>>()?;
    Ok(quantile(times.into_iter(), 0.5))
}

fn modeled_ms(log: &Path, time_scale: f64) -> Result<Vec<f64>> {
    let failed = |cause: csv::Error| Error::io("cannot read the request log", cause);
    let rows = csv::Reader::from_path(log)
        .map_err(failed)?
        .into_deserialize::<Row>();
    rows.map(|row| {
        row.map(|row| (row.done_ms - row.arrival_ms) * time_scale)
            .map_err(failed)
    })
    .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_suggestion_has_a_margin_unless_the_scale_has_been_enough() {
        let cases = [
            (1.0, 0.9),
            (1.0, 2.1),
            (10.0, 0.9),
            (10.0, 0.11),
            (0.1, 2.0),
        ];
        assert_eq!(
            cases.map(|(scale, slowdown)| suggest(scale, slowdown)),
            [1.0, 7.0, 10.0, 4.0, 1.0]
        );
    }

    #[test]
    fn the_slowdown_covers_all_but_the_worst_hundredth() {
        let measured = [vec![0.505; 90], vec![0.47; 9], vec![9.0]].concat();
        let deviation = Deviation::new(&measured, &[0.5; 100]);
        assert_eq!(deviation.within_2_percent, 0.9);
        assert!(
            (deviation.needed_slowdown - 3.0).abs() < 1e-9,
            "{deviation:?}"
        );
        assert!(
            (deviation.mean_error - 0.1736).abs() < 1e-9,
            "{deviation:?}"
        );
    }
}
