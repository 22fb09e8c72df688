//! Years of wear on a virtual clock. The tips really crash, and the controller really rebuilds and scrubs in between.

use std::{
    cmp::Reverse,
    collections::{BTreeSet, BinaryHeap},
    time::Duration,
};

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::{
    fault::Fault,
    struck::Struck,
    wear_event::{History, WearEventKind},
};
use crate::{
    array::BackingDevice,
    error::{Error, Result},
    media::TipId,
    model::{TipWear, Weibull, years, years_in_ms},
    timing::{Plan, Stopwatch},
    units::{show_count, show_years},
    volume::{contents::Contents, losses::damaged_paths},
};

/// Once data is lost and no spare is left, the crashes of this share of the whole time come together. That bounds the work.
const BATCH_SHARE: f64 = 0.005;

/// A member and one of its tips.
type Tip = (usize, TipId);

pub(in crate::volume) struct Life {
    wear: TipWear,
    lifetime: Weibull,
    member: Option<usize>,
    now_years: f64,
    end_years: f64,
    random: Pcg64Mcg,
    /// The tips that have been in use, and so have a time.
    started: BTreeSet<Tip>,
    /// By the bits of their times, which are not negative.
    failures: BinaryHeap<Reverse<(u64, Tip)>>,
    /// Infinite if there is nothing for a scrub to find. One that would find nothing is left out.
    scrub_years: f64,
    /// The silent crashes since the last scrub.
    unknown: Vec<Tip>,
    has_scrubbed: bool,
    stopwatch: Stopwatch,
    crashed: Vec<TipId>,
    history: History,
}

impl Life {
    pub fn new(contents: &mut Contents, fault: &Fault, seed: u64) -> Result<Self> {
        let (wear, time) = fault
            .years_of_wear()
            .ok_or_else(|| Error::invalid("this fault is no wear"))?;
        let end_years = years(time);
        let member = fault.member;
        let device = contents.device()?;
        let first_scrub = wear.scrub_interval.map(years);
        let mut life = Self {
            wear,
            lifetime: wear.lifetime(),
            member,
            now_years: 0.0,
            end_years,
            random: Pcg64Mcg::seed_from_u64(seed),
            started: BTreeSet::new(),
            failures: BinaryHeap::new(),
            scrub_years: first_scrub.unwrap_or(f64::INFINITY),
            unknown: Vec::new(),
            has_scrubbed: false,
            stopwatch: Stopwatch::new(device.drives()?),
            crashed: Vec::new(),
            history: History::new(device),
        };
        life.start_new_tips(device);
        life.note(contents, WearEventKind::Start, "the wear starts".to_owned())?;
        Ok(life)
    }

    /// For a fault that names no scrubs.
    pub fn default_to_scrubs(&mut self, interval: Option<Duration>) {
        self.wear.scrub_interval = self.wear.scrub_interval.or(interval);
        self.scrub_years = self.wear.scrub_interval.map_or(f64::INFINITY, years);
    }

    /// From 0 to 1.
    pub fn progress(&self) -> f64 {
        (self.now_years / self.end_years).min(1.0)
    }

    /// Goes on to the next crash or scrub, and carries it out. False once the time is up.
    pub fn step(&mut self, contents: &mut Contents) -> Result<bool> {
        let next_years = self.next_crash_years().min(self.scrub_years);
        self.rebuild_until(contents, next_years)?;
        // The rebuild may have put a spare to use that fails sooner.
        let crash_years = self.next_crash_years();
        if crash_years.min(self.scrub_years) > self.end_years {
            return Ok(false);
        }
        self.now_years = self.now_years.max(crash_years.min(self.scrub_years));
        if crash_years < self.scrub_years {
            self.crash(contents)?;
        } else {
            self.scrub(contents)?;
        }
        let next_years = self.next_crash_years().min(self.scrub_years);
        self.rebuild_until(contents, next_years).map(|()| true)
    }

    /// Crashes that nobody knows of may have lost data, so a last scrub looks for them.
    pub fn finish(mut self, contents: &mut Contents) -> Result<Struck> {
        self.now_years = self.end_years;
        if !self.unknown.is_empty() {
            self.scrub(contents)?;
        }
        self.rebuild_until(contents, f64::INFINITY)?;
        self.now_years = self.end_years;
        self.note(contents, WearEventKind::End, "the wear ends".to_owned())?;
        self.crashed.sort_unstable();
        Ok(Struck {
            description: format!(
                "{} crashed in {}{}",
                show_count(self.crashed.len(), "tip"),
                show_years(self.end_years),
                // An image does not record how old its tips are, which matters only with such a shape.
                if self.lifetime.shape == 1.0 {
                    ""
                } else {
                    ", with all tips new at the start"
                }
            ),
            tips: self.crashed,
            events: self.history.into_events(),
            damaged_files: damaged_paths(contents)?,
        })
    }

    fn next_crash_years(&self) -> f64 {
        let next = self.failures.peek();
        next.map_or(f64::INFINITY, |next| f64::from_bits(next.0.0))
    }

    /// Draws the lives of the tips that have come into use.
    fn start_new_tips(&mut self, device: &mut BackingDevice) {
        for (member, sled) in device.numbered_controllers() {
            if self.member.is_some_and(|chosen| chosen != member) {
                continue;
            }
            for tip in sled.live_tips().into_iter().map(|tip| (member, tip)) {
                if self.started.insert(tip) {
                    let hazard = -(1.0 - self.random.random::<f64>()).ln();
                    let years = self.now_years + self.lifetime.years_at(hazard.abs());
                    self.failures.push(Reverse((years.to_bits(), tip)));
                }
            }
        }
    }

    fn crash(&mut self, contents: &mut Contents) -> Result<()> {
        let device = contents.device()?;
        let is_past_saving = self.history.has_lost_data() && device.tips().spares_free == 0;
        let span_years = f64::from(is_past_saving) * BATCH_SHARE * self.end_years;
        let until_years = (self.now_years + span_years).min(self.end_years.min(self.scrub_years));
        let before = self.crashed.len();
        let mut due = Vec::new();
        while due.is_empty() || self.next_crash_years() <= until_years {
            let Some(Reverse((years, tip))) = self.failures.pop() else {
                break;
            };
            self.now_years = self.now_years.max(f64::from_bits(years));
            due.push(tip);
        }
        due.sort_by_key(|tip| tip.0);
        for (member, sled) in device.numbered_controllers() {
            let own = due.iter().filter(|tip| tip.0 == member).map(|tip| tip.1);
            let mut tips = Vec::new();
            for tip in own.filter(|&tip| !sled.has_crashed(tip)) {
                let around = match self.wear.cluster {
                    _ if tips.contains(&tip) => Vec::new(),
                    1 => vec![tip],
                    _ => sled.live_tips_around(sled.layout().tips.on_chip(tip)),
                };
                let fresh = around.into_iter().filter(|tip| !tips.contains(tip));
                tips.extend(Vec::from_iter(fresh.take(self.wear.cluster as usize)));
            }
            if !tips.is_empty() {
                sled.crash_tips(&tips, self.wear.is_silent)?;
            }
            if self.wear.is_silent {
                self.unknown.extend(tips.iter().map(|&tip| (member, tip)));
            }
            self.crashed.extend(tips);
        }
        let count = self.crashed.len() - before;
        if count == 0 {
            return Ok(());
        }
        if self.wear.is_silent {
            self.scrub_years = self
                .scrub_years
                .min(self.wear.discovery_years(self.now_years));
        }
        self.start_new_tips(device);
        let description = format!("{} crashed", show_count(count, "tip"));
        self.note(contents, WearEventKind::Crash, description)
    }

    /// After the first scrub, the only damage is that of the new crashes. So later ones end when they have found those.
    fn scrub(&mut self, contents: &mut Contents) -> Result<()> {
        let device = contents.device()?;
        let known = device.tips().failed.len();
        for track in device.written_tracks() {
            device.scrub_track(track, &mut Plan::background())?;
            for (member, sled) in device.numbered_controllers() {
                self.unknown
                    .retain(|&(of, tip)| of != member || !sled.knows_of_crash(tip));
            }
            if self.has_scrubbed && self.unknown.is_empty() {
                break;
            }
        }
        self.scrub_years = f64::INFINITY;
        self.unknown.clear();
        self.has_scrubbed = true;
        self.start_new_tips(device);
        let found = show_count(device.tips().failed.len() - known, "dead tip");
        restore(contents)?;
        self.note(
            contents,
            WearEventKind::Scrub,
            format!("a scrub found {found}"),
        )
    }

    /// The rebuild takes the sled's time, so a crash can come before it is done.
    fn rebuild_until(&mut self, contents: &mut Contents, until_years: f64) -> Result<()> {
        let device = contents.device()?;
        if !device.needs_rebuild() {
            return Ok(());
        }
        while device.needs_rebuild() {
            if self.now_years >= until_years {
                return Ok(());
            }
            let mut plan = Plan::background();
            device.rebuild_step(&mut plan)?;
            self.now_years += years_in_ms(self.stopwatch.time_ms(plan));
        }
        self.start_new_tips(device);
        restore(contents)?;
        self.note(
            contents,
            WearEventKind::Rebuilt,
            "the rebuild is done".to_owned(),
        )
    }

    fn note(
        &mut self,
        contents: &mut Contents,
        kind: WearEventKind,
        description: String,
    ) -> Result<()> {
        let years = self.now_years.min(self.end_years);
        self.history
            .note(contents, years, self.crashed.len(), (kind, description))
    }
}

/// As a mount does after a rebuild or a scrub: members get back what the others know, and the tree its second copies.
fn restore(contents: &mut Contents) -> Result<()> {
    let device = contents.device()?;
    for place in device.places_to_restore() {
        device.restore_lost(place, &mut Plan::background())?;
    }
    let has_losses = !device.lost_runs().is_empty();
    if let Some(fs) = contents.files().ok().filter(|_| has_losses) {
        // What cannot be repaired shows in the list of damaged files.
        let _ = fs.planning(&mut Plan::background(), |fs| fs.repair_copies());
    }
    Ok(())
}
