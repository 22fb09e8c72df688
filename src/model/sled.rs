//! The sled: where it is, and what each request costs it in time and energy.

use super::{
    address::{Lbn, Span},
    energy::Energy,
    geometry::Geometry,
    motion::Axis,
    parameters::Parameters,
    power::Power,
};
use crate::error::{Error, Result};

/// A request this soon after an event still comes before it. Requests often start just as a row or
/// the idle timeout ends, and the request log's rounded times must not change their side in a replay.
pub(crate) const SAME_MOMENT_MS: f64 = 1e-5;

/// Seeks that differ by less than a picosecond are equally good.
const TIE_MS: f64 = 1e-9;

/// A seek is repeated at most this often, so that an error rate of 1 still makes progress.
const MAX_SEEK_ERRORS: u64 = 16;

/// The state of a sled that is ready to transfer: at rest in X, and at the access speed in Y.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Position {
    /// In bits from the center.
    pub x: i64,
    /// In bits from the center.
    pub y: i64,
    /// 1 for upward, −1 for downward.
    pub direction: i64,
}

const START: Position = Position {
    x: 0,
    y: 0,
    direction: 1,
};

/// What one request cost.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Service {
    /// The seek to the first track, with its repeats.
    pub seek_ms: f64,
    /// Everything: start-up, overhead, seeks, turnarounds and transfer.
    pub service_ms: f64,
    pub seek_errors: u64,
}

/// One pass over some rows of one track.
struct Sweep {
    entry: Position,
    seek_ms: f64,
    rows: u64,
}

#[derive(Debug, Clone)]
pub(crate) struct Sled {
    parameters: Parameters,
    geometry: Geometry,
    axis: Axis,
    power: Power,
    bit_m: f64,
    access_m_per_s: f64,
    settle_ms: f64,
    row_ms: f64,
    position: Position,
    /// When the last request ended. Before the first there is none, and the sled is ready.
    idle_since_ms: Option<f64>,
    spent: Energy,
}

impl Sled {
    pub fn new(p: &Parameters) -> Result<Self> {
        let geometry = Geometry::new(p)?;
        Ok(Self {
            parameters: p.clone(),
            geometry,
            axis: Axis::new(p),
            power: Power::new(p, &geometry),
            bit_m: p.bit_nm * 1e-9,
            access_m_per_s: p.bit_nm * 1e-9 * p.tip_kbit_per_s * 1e3,
            settle_ms: 1e3 * p.settle_constants / (std::f64::consts::TAU * p.resonance_hz),
            row_ms: geometry.pitch_bits as f64 / p.tip_kbit_per_s,
            position: START,
            idle_since_ms: None,
            spent: Energy::default(),
        })
    }

    pub fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    pub fn position(&self) -> Position {
        self.position
    }

    pub fn command_overhead_ms(&self) -> f64 {
        self.parameters.command_overhead_ms
    }

    /// The data rate along one track.
    pub fn streaming_mb_per_s(&self) -> f64 {
        (self.geometry.sectors_per_row * self.geometry.sector_bytes) as f64 / self.row_ms / 1e3
    }

    /// Both axes move at once, so the slower one decides.
    pub fn seek_ms(&self, from: Position, to: Position) -> f64 {
        self.x_seek_ms(from.x, to.x).max(self.y_seek_ms(from, to))
    }

    /// From rest to rest, and then the sled must stop ringing.
    pub fn x_seek_ms(&self, from: i64, to: i64) -> f64 {
        if from == to {
            return 0.0;
        }
        1e3 * self.axis.travel_s(self.meters(from), self.meters(to), 0.0) + self.settle_ms
    }

    fn y_seek_ms(&self, from: Position, to: Position) -> f64 {
        let turn_s = |y: i64, before: i64, after: i64| {
            if before == after {
                return 0.0;
            }
            let velocity = before as f64 * self.access_m_per_s;
            self.axis.turnaround_s(self.meters(y), velocity)
        };
        let heading = (to.y - from.y).signum();
        if heading == 0 {
            return 1e3 * turn_s(from.y, from.direction, to.direction);
        }
        let start = self.meters(from.y);
        let end = self.meters(to.y);
        1e3 * (turn_s(from.y, from.direction, heading)
            + self.axis.travel_s(start, end, self.access_m_per_s)
            + turn_s(to.y, heading, to.direction))
    }

    fn meters(&self, bits: i64) -> f64 {
        bits as f64 * self.bit_m
    }

    fn is_parked(&self, now_ms: f64) -> bool {
        let timeout_ms = self.parameters.idle_timeout_ms;
        self.idle_since_ms
            .is_some_and(|since| now_ms - since > timeout_ms + SAME_MOMENT_MS)
    }

    /// Where a request that starts at `now_ms` finds the sled.
    pub fn position_at(&self, now_ms: f64) -> Position {
        if self.is_parked(now_ms) {
            START
        } else {
            self.position
        }
    }

    /// The seek from `from` to the first track of `span`.
    pub fn positioning_ms(&self, from: Position, span: Span) -> f64 {
        let first = span.cut_at(self.geometry.sectors_per_track()).next();
        first.map_or(0.0, |piece| self.sweep(from, piece).seek_ms)
    }

    /// Enters a piece of one track at the nearer end; on a tie, where its sector numbers begin.
    fn sweep(&self, from: Position, piece: Span) -> Sweep {
        let g = &self.geometry;
        let first = g.place(piece.start);
        let last = g.place(Lbn(piece.end().0 - 1));
        let low = first.row.min(last.row);
        let high = first.row.max(last.row);
        let x = g.x_of(first.cylinder);
        let x_ms = self.x_seek_ms(from.x, x);
        let entering = |(y, direction): (i64, i64)| {
            let entry = Position { x, y, direction };
            Sweep {
                entry,
                seek_ms: x_ms.max(self.y_seek_ms(from, entry)),
                rows: high - low + 1,
            }
        };
        let up = (g.y_of(low), 1);
        let down = (g.y_of(high + 1) + g.servo_bits as i64, -1);
        let (rising, falling) = if first.backward {
            (down, up)
        } else {
            (up, down)
        };
        let rising = entering(rising);
        // Where X decides, the other end is no nearer.
        if !g.bidirectional || rising.seek_ms == x_ms {
            return rising;
        }
        let falling = entering(falling);
        if falling.seek_ms < rising.seek_ms - TIE_MS {
            falling
        } else {
            rising
        }
    }

    /// After a seek error the servo field shows the neighboring cylinder, and the sled goes back.
    fn reseek_ms(&self, entry: Position) -> f64 {
        let noticed = Position {
            x: entry.x + if entry.x > 0 { -1 } else { 1 },
            y: entry.y + entry.direction * self.geometry.servo_bits.max(1) as i64,
            direction: entry.direction,
        };
        self.seek_ms(noticed, entry)
    }

    /// Serves a request that starts at `now_ms`. `seek_fails` is asked once for each seek.
    pub fn serve(&mut self, now_ms: f64, span: Span, seek_fails: impl FnMut() -> bool) -> Service {
        self.access(now_ms, span, self.command_overhead_ms(), seek_fails)
    }

    /// Reads on by the device's own choice, which takes no command.
    pub fn read_ahead(&mut self, now_ms: f64, span: Span) -> Service {
        self.access(now_ms, span, 0.0, || false)
    }

    fn access(
        &mut self,
        now_ms: f64,
        span: Span,
        overhead_ms: f64,
        mut seek_fails: impl FnMut() -> bool,
    ) -> Service {
        let mut service = Service::default();
        let mut moving_ms = 0.0;
        let spent = self.energy_at(now_ms);
        if self.is_parked(now_ms) {
            self.position = START;
            moving_ms = self.parameters.startup_ms;
        }
        let waiting_uj = self.holding_mw() * overhead_ms;
        let mut rows = 0;
        let mut sweeping_uj = 0.0;
        for piece in span.cut_at(self.geometry.sectors_per_track()) {
            let mut sweep = self.sweep(self.position, piece);
            let mut errors = 0;
            while sweep.seek_ms > 0.0 && errors < MAX_SEEK_ERRORS && seek_fails() {
                sweep.seek_ms += self.reseek_ms(sweep.entry);
                errors += 1;
            }
            if rows == 0 {
                service.seek_ms = sweep.seek_ms;
            }
            service.seek_errors += errors;
            moving_ms += sweep.seek_ms;
            rows += sweep.rows;
            self.position = sweep.entry;
            self.position.y +=
                sweep.entry.direction * (sweep.rows * self.geometry.pitch_bits) as i64;
            let actuation_mw = self
                .power
                .actuation_mw(sweep.entry.x, (sweep.entry.y, self.position.y));
            sweeping_uj += actuation_mw * sweep.rows as f64 * self.row_ms;
        }
        service.service_ms = overhead_ms + moving_ms + rows as f64 * self.row_ms;
        let transfer_uj = sweeping_uj + self.tips_uj(rows, span.sectors);
        let seek_uj = self.parameters.seek_mw * moving_ms;
        self.spent = spent + Energy::from_microjoules(seek_uj, transfer_uj, waiting_uj, 0.0);
        self.idle_since_ms = Some(now_ms + service.service_ms);
        service
    }

    fn tips_uj(&self, rows: u64, sectors: u64) -> f64 {
        let powered_sectors = if self.parameters.power_gating {
            sectors
        } else {
            rows * self.geometry.sectors_per_row
        };
        powered_sectors as f64 * self.power.sector_mw * self.row_ms
    }

    /// What it saves if tips stay off for so many subsectors.
    pub fn saving(&self, subsectors: u64) -> Energy {
        Energy::saving(subsectors as f64 * self.parameters.tip_mw * self.row_ms)
    }

    fn holding_mw(&self) -> f64 {
        self.power
            .actuation_mw(self.position.x, (self.position.y, self.position.y))
    }

    /// A request that comes during this seek finds the sled at the center all the same.
    fn parking_ms(&self) -> f64 {
        let to_center_s = |bits| self.axis.travel_s(self.meters(bits), 0.0, 0.0);
        match self.parameters.parking_seeks {
            true => 1e3 * to_center_s(self.position.x.abs().max(self.position.y.abs())),
            false => 0.0,
        }
    }

    /// Everything spent up to `now_ms`, with the wait since the last request.
    pub fn energy_at(&self, now_ms: f64) -> Energy {
        let p = &self.parameters;
        let waited_ms = (now_ms - self.idle_since_ms.unwrap_or(0.0)).max(0.0);
        let idle_ms = waited_ms.min(p.idle_timeout_ms);
        let parking_ms = if waited_ms > idle_ms {
            self.parking_ms().min(waited_ms - idle_ms)
        } else {
            0.0
        };
        let inactive_uj = p.inactive_mw * (waited_ms - idle_ms - parking_ms);
        self.spent
            + Energy::from_microjoules(
                p.seek_mw * parking_ms,
                0.0,
                self.holding_mw() * idle_ms,
                inactive_uj,
            )
    }
}

impl Parameters {
    /// The model's time for a read or a write of `sectors` from `lbn` on, with its seek, just after an access to the sector `previous`.
    ///
    /// ```
    /// let device = memsfs::Parameters::default();
    /// assert!(device.access_ms(0, 6_000_000, 8)? > device.access_ms(0, 20, 8)?);
    /// # Ok::<(), memsfs::Error>(())
    /// ```
    pub fn access_ms(&self, previous: u64, lbn: u64, sectors: u64) -> Result<f64> {
        let mut sled = Sled::new(self)?;
        let all = sled.geometry.sectors();
        if sectors == 0 || previous >= all || lbn.saturating_add(sectors) > all {
            return Err(Error::invalid(format!(
                "an access needs at least one sector, and the device has sectors 0 to {}",
                all - 1
            )));
        }
        // It passes over that sector in the direction of the sectors' numbers, as a sequential reader would leave it.
        let place = sled.geometry.place(Lbn(previous));
        let geometry = &sled.geometry;
        let (y, direction) = match place.backward {
            true => (geometry.y_of(place.row) + geometry.servo_bits as i64, -1),
            false => (geometry.y_of(place.row + 1), 1),
        };
        let x = geometry.x_of(place.cylinder);
        sled.position = Position { x, y, direction };
        let span = Span::new(Lbn(lbn), sectors);
        Ok(sled.serve(0.0, span, || false).service_ms)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sled(name: &str) -> Sled {
        Sled::new(&Parameters::preset(name).unwrap()).unwrap()
    }

    fn rows(table: &'static str) -> Vec<Vec<&'static str>> {
        table
            .lines()
            .skip(1)
            .map(|l| l.split(',').collect())
            .collect()
    }

    fn position(cells: &[&str]) -> Position {
        let [x, y, direction] = [0, 1, 2].map(|i| cells[i].parse().unwrap());
        Position { x, y, direction }
    }

    #[test]
    fn every_reference_seek_holds_to_the_last_digit() {
        let rows = rows(include_str!("../../tests/reference/seeks.csv"));
        assert_eq!(rows.len(), 44);
        for row in rows {
            let ms = sled(row[0]).seek_ms(position(&row[1..]), position(&row[4..]));
            assert_eq!(format!("{ms:.6}"), row[7], "{row:?}");
        }
    }

    #[test]
    fn every_reference_request_holds_to_the_last_digit() {
        let rows = rows(include_str!("../../tests/reference/requests.csv"));
        assert_eq!(rows.len(), 90);
        for requests in rows.chunk_by(|a, b| a[0] == b[0]) {
            let mut sled = sled(requests[0][0]);
            let mut now_ms = 0.0;
            for row in requests {
                let span = Span::new(Lbn(row[1].parse().unwrap()), row[2].parse().unwrap());
                let service = sled.serve(now_ms, span, || false);
                now_ms += service.service_ms;
                assert_eq!(format!("{:.6}", service.seek_ms), row[3], "{row:?}");
                assert_eq!(format!("{:.6}", service.service_ms), row[4], "{row:?}");
                assert_eq!(sled.position(), position(&row[5..]), "{row:?}");
            }
        }
    }

    #[test]
    fn the_whole_device_streams_at_the_reference_rate() {
        for (name, rate) in [("g1", "20.2"), ("g2", "77.6"), ("g3", "276.0")] {
            let mut sled = sled(name);
            let g = *sled.geometry();
            let ms = sled
                .serve(0.0, Span::new(Lbn(0), g.sectors()), || false)
                .service_ms;
            assert_eq!(format!("{:.1}", g.capacity_bytes() as f64 / ms / 1e3), rate);
        }
    }

    #[test]
    fn an_idle_sled_parks_and_then_pays_for_starting() {
        let span = Span::new(Lbn(123_456), 8);
        let mut sled = sled("g2");
        let first_ms = sled.serve(0.0, span, || false).service_ms;
        let soon_ms = sled
            .clone()
            .serve(first_ms + 99.0, span, || false)
            .service_ms;
        let late_ms = sled.serve(first_ms + 101.0, span, || false).service_ms;
        assert!(soon_ms < first_ms / 2.0);
        assert!((late_ms - first_ms - 0.5).abs() < 1e-12);
    }

    #[test]
    fn energy_is_power_times_time_in_each_state() {
        let row_ms = 90.0 / 700.0;
        for (gating, tips) in [(true, 8.0 * 68.0), (false, 20.0 * 68.0)] {
            let parameters = Parameters::default().set("power_gating", gating).unwrap();
            let mut sled = Sled::new(&parameters).unwrap();
            let service = sled.serve(0.0, Span::new(Lbn(0), 8), || false);
            let energy = sled.energy_at(service.service_ms + 300.0);
            let expected = [
                0.1 * service.seek_ms,
                (100.0 + tips) * row_ms / 1e3,
                10.0,
                10.0,
            ];
            let parts = [energy.seek, energy.transfer, energy.idle, energy.inactive];
            assert!(
                parts
                    .iter()
                    .zip(expected)
                    .all(|(a, b)| (a - b).abs() < 1e-9),
                "{energy:?}"
            );
            assert!((energy.total - expected.iter().sum::<f64>()).abs() < 1e-9);
        }
    }

    #[test]
    fn holding_costs_by_the_square_of_the_springs_force_and_parking_is_a_seek() {
        let mut sled =
            Sled::new(&Parameters::preset("ibm").unwrap().with_data_tips_only()).unwrap();
        // The first row runs from 1249 to 1102 bits below the center, 1250 bits to its left.
        let done_ms = sled.serve(0.0, Span::new(Lbn(0), 16), || false).service_ms;
        let end = sled.position().y as f64;
        let mw = |bits: f64| 60.0 * (0.75 * bits / 1250.0).powi(2);
        let sweep_mw = (0..147).map(|bit| mw(1248.5 - f64::from(bit))).sum::<f64>() / 147.0;
        let served = sled.energy_at(done_ms);
        let parked = sled.energy_at(done_ms + 11.0);
        let close =
            |mj: f64, uj: f64| assert!((1e3 * mj / uj - 1.0).abs() < 1e-3, "{mj} mJ, {uj} µJ");
        close(
            served.transfer,
            (1024.0 + mw(1250.0) + sweep_mw) * 147.0 / 40.0,
        );
        close(parked.idle, mw(1250.0) + mw(end));
        // IBM's prototype takes 1.6 ms for these 50 µm.
        close(parked.seek - served.seek, 120.0 * 1.6);
        close(parked.inactive, 5.0 * (10.0 - 1.6));
    }

    #[test]
    fn a_seek_error_costs_a_seek_of_one_cylinder() {
        let span = Span::new(Lbn(123_456), 8);
        let clean = sled("g2").serve(0.0, span, || false);
        let mut fails = [true, false].into_iter();
        let once = sled("g2").serve(0.0, span, || fails.next().unwrap());
        assert_eq!(once.seek_errors, 1);
        assert!((0.22..0.25).contains(&(once.service_ms - clean.service_ms)));
        assert_eq!(sled("g2").serve(0.0, span, || true).seek_errors, 16);
    }
}
