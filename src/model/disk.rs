//! The Quantum Atlas 10K: the papers' baseline, and the slow tier of the hybrids.
//!
//! The zones and the seek curve were measured on the real drive by Carnegie Mellon's Parallel Data
//! Lab, and published with DiskSim.

use std::{collections::VecDeque, sync::LazyLock};

use super::{
    address::{Lbn, Op, Span},
    disk_parameters::DiskParameters,
    sled::{SAME_MOMENT_MS, Service},
};

pub(crate) const DISK_SECTORS: u64 = 17_938_986;
const SURFACES: u64 = 6;
const ROTATION_MS: f64 = 60_000.0 / 10_025.0;
const HEAD_SWITCH_MS: f64 = 0.176;
const WRITE_SETTLE_MS: f64 = 0.487;

/// The drive's cache of 2 MB has this many segments of this many sectors.
const SEGMENTS: usize = 10;
const SEGMENT_SECTORS: u64 = 374;

/// A sector that has begun to pass by less than this share of a turn is still caught.
const ROUNDING_TURNS: f64 = 1e-6;

struct RecordingZone {
    first_lbn: u64,
    first_cylinder: u64,
    sectors_per_track: u64,
    track_skew: u64,
    cylinder_skew: u64,
}

fn rows<const N: usize>(table: &str) -> impl Iterator<Item = [f64; N]> {
    let cells = |line: &str| {
        line.split(',')
            .filter_map(|cell| cell.parse().ok())
            .collect::<Vec<f64>>()
    };
    table
        .lines()
        .filter_map(move |line| cells(line).try_into().ok())
}

static ZONES: LazyLock<Vec<RecordingZone>> = LazyLock::new(|| {
    let mut next_lbn = 0;
    let zone = |row: [f64; 5]| {
        let [
            first_cylinder,
            last,
            sectors_per_track,
            track_skew,
            cylinder_skew,
        ] = row.map(|cell| cell as u64);
        let first_lbn = next_lbn;
        next_lbn += (last + 1 - first_cylinder) * SURFACES * sectors_per_track;
        RecordingZone {
            first_lbn,
            first_cylinder,
            sectors_per_track,
            track_skew,
            cylinder_skew,
        }
    };
    rows(include_str!("atlas10k-zones.csv")).map(zone).collect()
});

/// For each distance in cylinders: its seek, and the shortest seek that far or farther. The two
/// differ because the measured curve is noisy.
static SEEKS_MS: LazyLock<Vec<(f64, f64)>> = LazyLock::new(|| {
    let mut seeks = vec![(0.0, 0.0)];
    for [cylinders, ms] in rows(include_str!("atlas10k-seeks.csv")) {
        let steps = cylinders as usize + 1 - seeks.len();
        let before = seeks[seeks.len() - 1].0;
        seeks.extend(
            (1..=steps).map(|step| (before + (ms - before) * step as f64 / steps as f64, 0.0)),
        );
    }
    seeks.iter_mut().rfold(f64::INFINITY, |least, seek| {
        seek.1 = least.min(seek.0);
        seek.1
    });
    seeks
});

fn seek_over(cylinders: u64) -> (f64, f64) {
    SEEKS_MS[(cylinders as usize).min(SEEKS_MS.len() - 1)]
}

/// Where a sector lies.
struct DiskAddress {
    /// Cylinder and surface.
    track: (u64, u64),
    turns: f64,
    sectors_per_track: u64,
    left_in_track: u64,
}

/// With a `density` above 1 the tracks are longer, and each zone leaves its last cylinders unused.
fn address(lbn: Lbn, density: f64) -> DiskAddress {
    let zone = &ZONES[ZONES.partition_point(|zone| zone.first_lbn <= lbn.0) - 1];
    let [per_track, track_skew, cylinder_skew] =
        [zone.sectors_per_track, zone.track_skew, zone.cylinder_skew]
            .map(|sectors| (sectors as f64 * density).ceil() as u64);
    let within = lbn.0 - zone.first_lbn;
    let cylinder = within / per_track / SURFACES;
    let surface = within / per_track % SURFACES;
    let sector = within % per_track;
    let skew = cylinder * ((SURFACES - 1) * track_skew + cylinder_skew) + surface * track_skew;
    DiskAddress {
        track: (zone.first_cylinder + cylinder, surface),
        turns: ((skew + sector) % per_track) as f64 / per_track as f64,
        sectors_per_track: per_track,
        left_in_track: per_track - sector,
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Disk {
    parameters: DiskParameters,
    /// Whether a write is done only when it is on the medium, although there is a cache.
    writes_through: bool,
    /// How many times as many sectors a track has as on the real drive.
    density: f64,
    /// The last sector under the head, and when the mechanism is free.
    head: Lbn,
    free_ms: f64,
    /// The most recently used is last.
    segments: VecDeque<Span>,
    /// How far the drive means to read on, into the segment that ends at the head.
    reading_until: Option<Lbn>,
    /// When each cached write will be on the medium.
    destaged_ms: VecDeque<f64>,
}

impl Default for Disk {
    fn default() -> Self {
        Self::new(DiskParameters::default())
    }
}

impl Disk {
    pub fn new(parameters: DiskParameters) -> Self {
        let real_mb_per_s = 0.512 * ZONES[0].sectors_per_track as f64 / ROTATION_MS;
        Self {
            parameters,
            writes_through: false,
            density: parameters
                .media_mb_per_s
                .map_or(1.0, |rate| rate / real_mb_per_s),
            head: Lbn(0),
            free_ms: 0.0,
            segments: VecDeque::new(),
            reading_until: None,
            destaged_ms: VecDeque::new(),
        }
    }

    /// For a disk that gets no flushes, and must not lose what it has acknowledged.
    pub fn writing_through(self) -> Self {
        Self {
            writes_through: true,
            ..self
        }
    }

    pub fn head(&self) -> Lbn {
        self.head
    }

    /// No request at `lbn`, or farther from the head, is reached sooner.
    pub fn least_positioning_ms(&self, lbn: Lbn) -> f64 {
        seek_over(
            address(self.head, self.density)
                .track
                .0
                .abs_diff(address(lbn, self.density).track.0),
        )
        .1
    }

    /// The seek to a sector, and the whole time until it is under the head.
    pub fn positioning_ms(&self, now_ms: f64, op: Op, lbn: Lbn) -> (f64, f64) {
        let from = address(self.head, self.density).track;
        let to = address(lbn, self.density);
        let seek_ms = match from.0.abs_diff(to.track.0) {
            0 if from == to.track => 0.0,
            0 => HEAD_SWITCH_MS,
            cylinders => seek_over(cylinders).0,
        };
        let seek_ms = seek_ms
            + if op == Op::Write && seek_ms > 0.0 {
                WRITE_SETTLE_MS
            } else {
                0.0
            };
        let turns = (to.turns - (now_ms + seek_ms) / ROTATION_MS + ROUNDING_TURNS).rem_euclid(1.0)
            - ROUNDING_TURNS;
        (seek_ms, seek_ms + turns * ROTATION_MS)
    }

    /// Passes over sectors as soon as the mechanism is free. Returns the first seek, and when the
    /// first sector began.
    fn pass(&mut self, earliest_ms: f64, op: Op, mut span: Span) -> (f64, f64) {
        let mut first = None;
        self.free_ms = self.free_ms.max(earliest_ms);
        while span.sectors > 0 {
            let (seek_ms, reached_ms) = self.positioning_ms(self.free_ms, op, span.start);
            let at = address(span.start, self.density);
            let sectors = span.sectors.min(at.left_in_track);
            first.get_or_insert((seek_ms, self.free_ms + reached_ms));
            self.free_ms += reached_ms + ROTATION_MS * sectors as f64 / at.sectors_per_track as f64;
            self.head = span.start + (sectors - 1);
            span = Span::between(span.start + sectors, span.end());
        }
        first.unwrap_or((0.0, earliest_ms))
    }

    /// The bus carries data while the medium does, so the slower one decides.
    pub fn serve(&mut self, now_ms: f64, op: Op, span: Span) -> Service {
        let begun_ms = now_ms + self.parameters.command_overhead_ms;
        let bus_ms = 0.512 * span.sectors as f64 / self.parameters.bus_mb_per_s;
        self.advance_read_ahead(begun_ms);
        let (seek_ms, done_ms) = match op {
            Op::Read => self.read(begun_ms, bus_ms, span),
            Op::Write => self.write(begun_ms, bus_ms, span),
        };
        let done_ms = match op {
            Op::Write if self.writes_through => done_ms.max(self.free_ms),
            _ => done_ms,
        };
        Service {
            seek_ms,
            service_ms: done_ms - now_ms,
            seek_errors: 0,
        }
    }

    /// Like `serve`, but a write is done only when it is on the medium.
    pub fn serve_through(&mut self, now_ms: f64, op: Op, span: Span) -> Service {
        let mut service = self.serve(now_ms, op, span);
        if op == Op::Write {
            service.service_ms = service.service_ms.max(self.free_ms - now_ms);
        }
        service
    }

    fn read(&mut self, begun_ms: f64, bus_ms: f64, span: Span) -> (f64, f64) {
        let found = self
            .segments
            .iter()
            .rposition(|segment| segment.contains(span.start) || segment.end() == span.start);
        let cached = found
            .and_then(|nth| self.segments.remove(nth))
            .unwrap_or(Span::new(span.start, 0));
        let missing = Span::between(cached.end(), span.end());
        let is_stream = self.reading_until.is_some() && cached.end() == self.head + 1;
        let is_running = is_stream && self.reading_until > Some(cached.end());
        if is_stream && !is_running {
            self.free_ms = self.free_ms.max(begun_ms);
        }
        if self.parameters.cache && (is_stream || missing.sectors > 0) {
            self.reading_until = Some((span.end() + SEGMENT_SECTORS).min(Lbn(DISK_SECTORS)));
        }
        self.add_segment(Span::between(cached.start, cached.end().max(span.end())));
        if missing.sectors == 0 {
            return (0.0, begun_ms + bus_ms);
        }
        let (seek_ms, first_ms) = self.pass(begun_ms, Op::Read, missing);
        (
            seek_ms,
            self.free_ms
                .max(bus_ms + if missing == span { first_ms } else { begun_ms }),
        )
    }

    /// A write is done when it is in the cache, which takes it once there is a free segment.
    fn write(&mut self, begun_ms: f64, bus_ms: f64, span: Span) -> (f64, f64) {
        let mut seek_ms = None;
        let mut taken_ms = begun_ms + bus_ms;
        self.reading_until = None;
        for piece in (0..span.sectors).step_by(SEGMENT_SECTORS as usize) {
            let piece = Span::new(span.start + piece, SEGMENT_SECTORS).overlap(span);
            seek_ms.get_or_insert(self.pass(begun_ms, Op::Write, piece).0);
            self.destaged_ms.push_back(self.free_ms);
            if self.destaged_ms.len() > SEGMENTS * usize::from(self.parameters.cache) {
                taken_ms = self
                    .destaged_ms
                    .pop_front()
                    .map_or(taken_ms, |freed_ms| freed_ms.max(taken_ms));
            }
        }
        self.add_segment(span);
        (seek_ms.unwrap_or(0.0), taken_ms)
    }

    fn add_segment(&mut self, span: Span) {
        let start = span
            .start
            .max(Lbn(span.end().0.saturating_sub(2 * SEGMENT_SECTORS)));
        self.segments.extend(
            self.parameters
                .cache
                .then_some(Span::between(start, span.end())),
        );
        if self.segments.len() > SEGMENTS {
            self.segments.pop_front();
        }
    }

    /// Accounts for what the drive has read ahead up to `now_ms`.
    fn advance_read_ahead(&mut self, now_ms: f64) {
        const STRIDE: u64 = 8;
        while let Some(until) = self
            .reading_until
            .filter(|_| self.free_ms + SAME_MOMENT_MS < now_ms)
            && let next = Span::between(self.head + 1, until.min(self.head + 1 + STRIDE))
            && let Some(nth) = self
                .segments
                .iter()
                .rposition(|segment| segment.end() == next.start && next.sectors > 0)
        {
            self.segments[nth].sectors += next.sectors;
            self.pass(self.free_ms, Op::Read, next);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn in_a_row(mut disk: Disk, requests: impl IntoIterator<Item = (Op, u64, u64)>) -> f64 {
        let serve = |now_ms, (op, lbn, sectors)| {
            now_ms
                + disk
                    .serve(now_ms, op, Span::new(Lbn(lbn), sectors))
                    .service_ms
        };
        requests.into_iter().fold(0.0, serve)
    }

    fn bare() -> Disk {
        Disk::new(DiskParameters::default().set("cache", "false").unwrap())
    }

    /// Griffin's Table 2 has 6.26 ms for 8 sectors: it waits a whole turn after the read, where the
    /// first sector is back a turn after the read *began*.
    #[test]
    fn a_read_modify_write_takes_a_turn_and_the_transfer() {
        for (sectors, expected_ms) in [(8, 5.985 + 0.143), (334, 2.0 * 5.985)] {
            let took_ms = in_a_row(bare(), [(Op::Read, 0, sectors), (Op::Write, 0, sectors)]);
            assert!((took_ms - expected_ms).abs() < 0.001, "{took_ms}");
        }
    }

    #[test]
    fn the_tables_make_the_whole_disk() {
        assert_eq!(
            (ZONES.len(), seek_over(1).0, seek_over(10_041).0),
            (24, 1.245, 10.828)
        );
        assert!((seek_over(11).0 - 1.523).abs() < 1e-9 && seek_over(4700).1 < 6.8);
        assert!((9900..=10_041).contains(&address(Lbn(DISK_SECTORS - 1), 1.0).track.0));
    }

    #[test]
    fn the_skews_let_a_stream_run_on_across_tracks() {
        let sectors = 100 * 6 * 334;
        let expected_ms = 100.0 * ROTATION_MS * (6.0 + (5.0 * 63.0 + 113.0) / 334.0);
        for op in [Op::Read, Op::Write] {
            assert!((in_a_row(bare(), [(op, 0, sectors)]) / expected_ms - 1.0).abs() < 0.001);
        }
        let slow_host =
            |disk: Disk| Disk::new(disk.parameters.set("command_overhead_ms", "0.5").unwrap());
        let pieces = || (0..sectors).step_by(64).map(|lbn| (Op::Read, lbn, 64));
        assert!(in_a_row(slow_host(Disk::default()), pieces()) < 1.01 * expected_ms);
        assert!(in_a_row(slow_host(bare()), pieces()) > 4.0 * expected_ms);
    }

    #[test]
    fn the_cache_takes_a_short_burst_of_writes_but_not_a_long_one() {
        let burst = |writes: u64| {
            in_a_row(
                Disk::default(),
                (0..writes).map(|nth| (Op::Write, nth * 7_654_321 % 17_000_000, 8)),
            )
        };
        let one = [(Op::Write, 9_000_000, 8)];
        assert!(in_a_row(Disk::default().writing_through(), one) > 5.0);
        assert!(burst(10) < 1.0 && burst(110) > 100.0 * 5.0);
    }
}
