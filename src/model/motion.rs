//! One axis of the sled: a mass on a spring, pushed with full force one way and then the other.
//!
//! It obeys `p'' = ±a − ω²p`. In the plane of position and `speed / ω`, each of the two phases is
//! an arc of a circle around the point where actuator and spring balance, traveled at `ω`.

use super::parameters::Parameters;

/// Below this share of the actuator's force, the spring changes no digit of a seek.
const NEGLIGIBLE_SPRING: f64 = 1e-12;

/// Positions are in meters from the center, speeds in meters a second, and times in seconds.
#[derive(Debug, Clone, Copy)]
pub(super) struct Axis {
    acceleration: f64,
    omega_squared: f64,
    omega: f64,
}

/// A position and a speed.
type Phase = (f64, f64);

impl Axis {
    pub fn new(p: &Parameters) -> Self {
        let acceleration = p.acceleration_m_per_s2;
        let omega_squared = if p.spring_factor < NEGLIGIBLE_SPRING {
            0.0
        } else {
            p.spring_factor * acceleration / (p.travel_um * 1e-6 / 2.0)
        };
        Self {
            acceleration,
            omega_squared,
            omega: omega_squared.sqrt(),
        }
    }

    /// The shortest time between two positions, leaving and arriving at `speed`.
    pub fn travel_s(&self, from: f64, to: f64, speed: f64) -> f64 {
        // The spring is symmetric, so every move is the mirror image of one upward.
        let (from, to) = if from <= to { (from, to) } else { (-from, -to) };
        let a = self.acceleration;
        let omega_squared = self.omega_squared;
        // The force reverses where the work of the two phases cancels.
        let switch = (from + to) / 2.0 + omega_squared * (to * to - from * from) / (4.0 * a);
        let work = (switch - from) * (2.0 * a - omega_squared * (switch + from));
        let fastest = (switch, (speed * speed + work).sqrt());
        if self.omega == 0.0 {
            return 2.0 * (fastest.1 - speed) / a;
        }
        let (cos_push, sin_push) = self.arc(1.0, (from, speed), fastest);
        let (cos_brake, sin_brake) = self.arc(-1.0, fastest, (to, speed));
        // An arctangent is the simulator's dearest step, so the angles are added first. Neither
        // reaches a right angle, because the sled stays between the two points of balance.
        let sin = sin_push * cos_brake + cos_push * sin_brake;
        let cos = cos_push * cos_brake - sin_push * sin_brake;
        sin.atan2(cos) / self.omega
    }

    /// The time to reverse `velocity` at `position`. The spring helps a sled that is moving outward.
    pub fn turnaround_s(&self, position: f64, velocity: f64) -> f64 {
        let spring = velocity.signum() * self.omega_squared * position;
        2.0 * velocity.abs() / (self.acceleration + spring)
    }

    /// The cosine and the sine of one phase's angle, both times the same positive factor.
    fn arc(&self, direction: f64, (p0, v0): Phase, (p1, v1): Phase) -> (f64, f64) {
        let balance = direction * self.acceleration / self.omega;
        let u0 = self.omega * p0 - balance;
        let u1 = self.omega * p1 - balance;
        (u0 * u1 + v0 * v1, u1 * v0 - u0 * v1)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Integrates in small steps: full force up to `switch`, then against until `to` is reached or
    /// the sled stops. Returns the time, position and speed at the end.
    fn integrate(axis: &Axis, from: f64, to: f64, speed: f64, switch_s: f64) -> (f64, f64, f64) {
        let dt = switch_s / 2000.0;
        let mut t = 0.0;
        let mut p = from;
        let mut v = speed;
        for step in 0.. {
            let force = axis.acceleration * if step < 2000 { 1.0 } else { -1.0 };
            let a0 = force - axis.omega_squared * p;
            let next_p = p + v * dt + a0 * dt * dt / 2.0;
            let next_v = v + (a0 + force - axis.omega_squared * next_p) * dt / 2.0;
            if step >= 2000 && next_v <= speed {
                let share = (v - speed) / (v - next_v);
                return (t + share * dt, p + share * dt * (v + speed) / 2.0, speed);
            }
            (t, p, v) = (t + dt, next_p, next_v);
            if p > to + (to - from) {
                break;
            }
        }
        (t, p, v)
    }

    proptest! {
        #[test]
        fn the_closed_form_is_the_integral_of_the_equation_of_motion(
            from in -50e-6..49e-6, share in 0.01..1.0, moving: bool,
            spring in prop_oneof![Just(0.0), Just(1e-9), 0.0..0.95],
        ) {
            let axis = Axis::new(&Parameters::default().set("spring_factor", spring).unwrap());
            let to: f64 = from + share * (50e-6 - from);
            let speed = if moving { 0.028 } else { 0.0 };
            // Bisect for the moment of reversal at which the sled is back at `speed` on target.
            let mut early = 0.0;
            let mut late = 1e-6;
            while integrate(&axis, from, to, speed, late).1 < to {
                late *= 1.2;
            }
            for _ in 0..40 {
                let middle = (early + late) / 2.0;
                if integrate(&axis, from, to, speed, middle).1 < to { early = middle } else { late = middle }
            }
            let integrated = integrate(&axis, from, to, speed, early).0;
            for closed in [axis.travel_s(from, to, speed), axis.travel_s(-from, -to, speed)] {
                prop_assert!((closed / integrated - 1.0).abs() < 1e-4, "{closed} against {integrated}");
            }
        }
    }
}
