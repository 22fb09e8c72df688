//! The question that the calculator for tips is asked, and the search for the cheapest design.

use std::time::Duration;

use rayon::prelude::*;

use super::{
    bound::{LEAST_BOUND, LifeBound, LossTable},
    chip::Chip,
    report::{Estimate, TipsReport},
    sampling::{Outcome, Sampler},
};
use crate::{
    error::{Error, Result},
    model::{Parameters, Sled, Span, TipWear, check_cluster, years, years_in_ms},
};

/// Sampling ends after so many crashes or samples, but not before the least number of samples.
const MAX_CRASHES: u64 = 4_000_000;
const MAX_SAMPLES: usize = 40_000;
const MIN_SAMPLES: usize = 400;

/// Below this target, a search goes by the bound alone.
const LEAST_SAMPLED_TARGET: f64 = 0.02;

const MAX_PARITY_TIPS: u32 = 8;
const MAX_SPARE_TIPS: u32 = 1 << 14;

/// So many of the cylinders stand for all in the time of a rebuild.
const TIMED_CYLINDERS: u64 = 2500;

#[derive(Debug, Clone, Copy)]
enum Failures {
    OverTime(TipWear, Duration),
    AtOnce { crashes: u64, cluster: u32 },
}

/// How likely a device is to lose data when its tips fail.
///
/// ```
/// use memsfs::reliability::TipsCalculator;
///
/// let report = TipsCalculator::crashes(100).calculate()?;
/// assert!((0.45..0.49).contains(&report.loss_probability));
/// # Ok::<(), memsfs::Error>(())
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct TipsCalculator {
    device: Parameters,
    failures: Failures,
    converted_groups: u64,
    seed: u64,
}

impl TipsCalculator {
    fn new(failures: Failures) -> Self {
        Self {
            device: Parameters::default(),
            failures,
            converted_groups: 0,
            seed: 1,
        }
    }

    /// Tips fail like this for `time`, and the controller rebuilds them onto spares.
    pub fn over_time(wear: TipWear, time: Duration) -> Self {
        Self::new(Failures::OverTime(wear, time))
    }

    /// So many tips crash at once, with no rebuild between them.
    pub fn crashes(crashes: u64) -> Self {
        Self::crashes_in_clusters(crashes, 1)
    }

    /// The same, in clusters of so many neighbors. The last one may be smaller.
    pub fn crashes_in_clusters(crashes: u64, cluster: u32) -> Self {
        Self::new(Failures::AtOnce { crashes, cluster })
    }

    /// The device: `g2` unless set.
    pub fn device(self, device: Parameters) -> Self {
        Self { device, ..self }
    }

    /// So many tip groups are converted to spares from the start.
    pub fn converted_groups(self, converted_groups: u64) -> Self {
        Self {
            converted_groups,
            ..self
        }
    }

    /// The seed of the samples: 1 unless set.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// That takes a fraction of a second.
    pub fn calculate(&self) -> Result<TipsReport> {
        self.with_curve(0).map(|both| both.0)
    }

    pub(crate) fn parameters(&self) -> &Parameters {
        &self.device
    }

    /// Also gives the probability of a loss up to each of so many times.
    pub(crate) fn with_curve(&self, points: u32) -> Result<(TipsReport, Vec<(f64, f64)>)> {
        let chip = self.chip()?;
        let outcomes = self.sample(&chip, true)?;
        let rebuild_years = self.rebuild_years()?;
        let loss_until = |years| {
            let bound = || self.bound(&chip, rebuild_years, years)(self.device.spare_tips);
            Estimate::loss(&outcomes, years, bound)
        };
        let loss = loss_until(self.end_years());
        let is_timed = matches!(self.failures, Failures::OverTime(..));
        let mttdl = Estimate::mean_of(outcomes.iter().filter_map(|it| it.first_loss_years))
            .filter(|_| is_timed);
        let spares_out = Estimate::mean_of(outcomes.iter().filter_map(|it| it.spares_out_years));
        // A rare loss is that of one group. Without parity it is that of both groups of a tip, or of all tips of a cluster.
        let least_loss = match chip.parity_tips() {
            0 => 2 * self.cluster() as usize,
            _ => 1,
        };
        let least_share =
            ((least_loss * chip.groups_per_sector()) as f64 / chip.data_groups() as f64).min(1.0);
        let share =
            Estimate::mean_of(outcomes.iter().map(|it| it.lost_share)).filter(|_| !loss.is_bound);
        let tips = self.device.tip_counts();
        let extra_tips = tips.parity
            + tips.spare
            + (self.converted_groups * (chip.tips_per_group() - chip.parity_tips()) as u64);
        let report = TipsReport {
            loss_probability: loss.value,
            is_bound: loss.is_bound,
            loss_probability_interval: loss.interval,
            samples: outcomes.len() as u64,
            mttdl_years: mttdl.map(|it| it.value),
            mttdl_years_interval: mttdl.map(|it| it.interval),
            spares_out_years: spares_out.map(|it| it.value),
            spares_out_years_interval: spares_out.map(|it| it.interval),
            lost_sector_share: share.map_or(loss.value * least_share, |it| it.value),
            lost_sector_share_interval: share
                .map_or(loss.interval.map(|end| end * least_share), |it| it.interval),
            rebuild_s: rebuild_years / years_in_ms(1e3),
            parity_tips: self.device.parity_tips,
            spare_tips: self.device.spare_tips,
            extra_tips,
            extra_tip_share: extra_tips as f64 / tips.all() as f64,
            energy_mj_per_gb: self.energy_mj_per_gb()?,
        };
        let times = (1..=points).map(|nth| self.end_years() * f64::from(nth) / f64::from(points));
        let curve = times
            .filter(|_| is_timed)
            .map(|years| (years, loss_until(years).value));
        Ok((report, curve.collect()))
    }

    /// The same question for the device with the fewest parity tips and spares that keeps the probability of a loss below `target`.
    pub fn cheapest(&self, target: f64) -> Result<Self> {
        self.cheapest_with(target, [true; 2])
    }

    /// The two flags say whether the parity and whether the spares may be changed.
    pub(crate) fn cheapest_with(
        &self,
        target: f64,
        [varies_parity, varies_spares]: [bool; 2],
    ) -> Result<Self> {
        if !(LEAST_BOUND.next_up()..1.0).contains(&target) {
            return Err(Error::invalid_option(format!(
                "--target is out of range; choose above {LEAST_BOUND:e} and below 1"
            )));
        }
        self.chip()?;
        let choices = |varies: bool, most: u32, own: u32| if varies { 0..=most } else { own..=own };
        let spares = choices(varies_spares, MAX_SPARE_TIPS, self.device.spare_tips);
        let designs: Vec<Result<Option<Self>>> =
            choices(varies_parity, MAX_PARITY_TIPS, self.device.parity_tips)
                .into_par_iter()
                .map(|parity| {
                    self.with_tips(parity, *spares.start())
                        .fewest_spares(target, *spares.end())
                })
                .collect();
        let designs: Vec<Option<Self>> = designs.into_iter().collect::<Result<_>>()?;
        let cheapest = designs
            .into_iter()
            .flatten()
            .min_by_key(|it| it.device.tip_counts().all());
        cheapest.ok_or_else(|| {
            Error::failed(format!(
                "no design keeps the probability of a loss below {target:e}, with {} parity tips and {} spares at most",
                if varies_parity { MAX_PARITY_TIPS } else { self.device.parity_tips },
                spares.end()
            ))
        })
    }

    fn with_tips(&self, parity_tips: u32, spare_tips: u32) -> Self {
        self.clone().device(Parameters {
            parity_tips,
            spare_tips,
            ..self.device.clone()
        })
    }

    /// From its own number of spares up to `most`. Samples can only show that fewer are enough than the bound asks for.
    fn fewest_spares(&self, target: f64, most: u32) -> Result<Option<Self>> {
        let chip = self.chip()?;
        let bound = self.bound(&chip, self.rebuild_years()?, self.end_years());
        let design = |spares: u32| self.with_tips(self.device.parity_tips, spares);
        let is_enough = |spares: u32| -> Result<bool> {
            let bound = bound(spares);
            if bound < target || target < LEAST_SAMPLED_TARGET {
                return Ok(bound < target);
            }
            let design = design(spares);
            let outcomes = design.sample(&design.chip()?, false)?;
            Ok(Estimate::loss(&outcomes, self.end_years(), || bound).interval[1] < target)
        };
        let mut too_few = self.device.spare_tips;
        if is_enough(too_few)? {
            return Ok(Some(design(too_few)));
        }
        let mut enough = most;
        if !is_enough(enough)? {
            return Ok(None);
        }
        while enough - too_few > 1 {
            let middle = too_few.midpoint(enough);
            *if is_enough(middle)? {
                &mut enough
            } else {
                &mut too_few
            } = middle;
        }
        Ok(Some(design(enough)))
    }

    fn cluster(&self) -> u32 {
        match self.failures {
            Failures::OverTime(wear, _) => wear.cluster,
            Failures::AtOnce { cluster, .. } => cluster,
        }
    }

    fn end_years(&self) -> f64 {
        match self.failures {
            Failures::OverTime(_, time) => years(time),
            Failures::AtOnce { .. } => 0.0,
        }
    }

    /// Also checks the question.
    fn chip(&self) -> Result<Chip> {
        let chip = Chip::new(&self.device, self.converted_groups)?;
        match self.failures {
            Failures::OverTime(wear, time) => wear.check(("--years", time))?,
            Failures::AtOnce { crashes, .. } if !(1..=chip.grouped() as u64).contains(&crashes) => {
                return Err(Error::invalid_option(format!(
                    "--crashes {crashes} is out of range; choose from 1 to the {} tips in use",
                    chip.grouped()
                )));
            }
            Failures::AtOnce { cluster, .. } => check_cluster(cluster)?,
        }
        Ok(if self.cluster() > 1 {
            chip.with_neighbors()
        } else {
            chip
        })
    }

    /// With `goes_on`, each life lasts until its first loss.
    fn sample(&self, chip: &Chip, goes_on: bool) -> Result<Vec<Outcome>> {
        let rebuild_years = self.rebuild_years()?;
        let mut sampler = Sampler::new(chip, self.seed);
        let mut outcomes = Vec::new();
        let most_crashes = if goes_on {
            MAX_CRASHES
        } else {
            MAX_CRASHES / 4
        };
        while outcomes.len() < MIN_SAMPLES
            || (outcomes.len() < MAX_SAMPLES && sampler.crashes < most_crashes)
        {
            outcomes.push(match self.failures {
                Failures::OverTime(wear, time) => {
                    sampler.life(&wear, rebuild_years, years(time), goes_on)
                }
                Failures::AtOnce { crashes, cluster } => {
                    sampler.crashes_at_once(crashes as usize, cluster as usize)
                }
            });
        }
        Ok(outcomes)
    }

    /// Up to a time, for any number of spares.
    fn bound(&self, chip: &Chip, rebuild_years: f64, end_years: f64) -> Box<dyn Fn(u32) -> f64> {
        match self.failures {
            Failures::OverTime(wear, _) => {
                let bound = LifeBound::new(chip, &wear, rebuild_years, end_years);
                Box::new(move |spares| bound.with_spares(spares as usize))
            }
            Failures::AtOnce { crashes, .. } if crashes as usize <= chip.parity_tips() => {
                Box::new(|_| 0.0)
            }
            Failures::AtOnce { crashes, cluster } => {
                let cluster = crashes.min(cluster.into());
                let table = LossTable::new(chip, cluster as usize, false);
                let bound = table
                    .at(crashes.div_ceil(cluster) as usize)
                    .max(LEAST_BOUND);
                Box::new(move |_| bound)
            }
        }
    }

    /// On each cylinder the sled sweeps the tip's track to read, and again for the spare to write.
    fn rebuild_years(&self) -> Result<f64> {
        let mut sled = Sled::new(&self.device)?;
        let geometry = *sled.geometry();
        let timed = geometry.cylinders.min(TIMED_CYLINDERS);
        let first = (geometry.cylinders - timed) / 2;
        let mut took_ms = 0.0;
        for cylinder in (first..first + timed).flat_map(|cylinder| [cylinder; 2]) {
            let track = Span::new(
                geometry.cylinder(cylinder).start,
                geometry.sectors_per_track(),
            );
            took_ms += sled.serve(took_ms, track, || false).service_ms;
        }
        Ok(years_in_ms(
            took_ms * geometry.cylinders as f64 / timed as f64,
        ))
    }

    fn energy_mj_per_gb(&self) -> Result<f64> {
        let mut sled = Sled::new(&self.device)?;
        let geometry = *sled.geometry();
        let track = Span::new(
            geometry.cylinder(geometry.cylinders / 2).start,
            geometry.sectors_per_track(),
        );
        let took_ms = sled.serve(0.0, track, || false).service_ms;
        Ok(sled.energy_at(took_ms).transfer * 1e9 / (track.sectors * geometry.sector_bytes) as f64)
    }
}
