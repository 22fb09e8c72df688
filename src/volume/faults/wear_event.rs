//! What has happened in years of wear, and the turning points among that.

use serde::{Deserialize, Serialize};

use crate::{
    array::BackingDevice,
    device::Health,
    error::Result,
    text::{named, printable},
    volume::{contents::Contents, losses::damaged_paths},
};

/// The kinds of [`WearEvent`]. The last four come at most once.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum WearEventKind {
    /// The state before the wear.
    Start,
    /// Tips have crashed.
    Crash,
    /// Spares have taken over from all tips that they can.
    Rebuilt,
    /// A scrub has ended.
    Scrub,
    /// The state after the wear.
    End,
    /// Health has left green, if only for a rebuild.
    LeftGreen,
    /// A device has used its last spare.
    SparesOut,
    /// Health has turned red.
    TurnedRed,
    /// The first file has lost data.
    DataLost,
}

named!(WearEventKind, "event", {
    Start => "start", Crash => "crash", Rebuilt => "rebuilt", Scrub => "scrub", End => "end",
    LeftGreen => "left-green", SparesOut => "spares-out", TurnedRed => "turned-red", DataLost => "data-lost",
});

impl WearEventKind {
    pub(crate) fn is_turning_point(self) -> bool {
        matches!(
            self,
            Self::LeftGreen | Self::SparesOut | Self::TurnedRed | Self::DataLost
        )
    }
}

/// One moment in years of wear, with the device's state after it. The counts are of all members together.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct WearEvent {
    /// Since the start.
    pub years: f64,
    /// What has happened.
    pub kind: WearEventKind,
    /// The same in words.
    pub description: String,
    /// As `status` would give it.
    pub health: Health,
    /// With those that the controller does not know of.
    pub dead_tips: u64,
    /// The spares that can still take over a whole tip.
    pub spares_free: u64,
    /// The sectors that are known to be lost.
    pub lost_sectors: u64,
}

/// Its time is always a number.
impl Eq for WearEvent {}

pub(super) struct History {
    events: Vec<WearEvent>,
    turning_points: Vec<WearEventKind>,
    dead_at_first: usize,
    /// The members that had spares at the start.
    with_spares: Vec<usize>,
}

impl History {
    pub fn new(device: &mut BackingDevice) -> Self {
        let dead_at_first = device.tips().failed.len();
        let sleds = device.numbered_controllers();
        Self {
            events: Vec::new(),
            turning_points: Vec::new(),
            dead_at_first,
            with_spares: Vec::from_iter(
                sleds
                    .filter(|it| it.1.tips().spares_free > 0)
                    .map(|it| it.0),
            ),
        }
    }

    pub fn has_lost_data(&self) -> bool {
        self.turning_points.contains(&WearEventKind::DataLost)
    }

    pub fn into_events(self) -> Vec<WearEvent> {
        self.events
    }

    /// Adds an event, and the turning points that it brings. `crashed` counts the tips since the start.
    pub fn note(
        &mut self,
        contents: &mut Contents,
        years: f64,
        crashed: usize,
        (kind, description): (WearEventKind, String),
    ) -> Result<()> {
        let device = contents.device()?;
        let event = WearEvent {
            years,
            kind,
            description,
            health: device.health(),
            dead_tips: (self.dead_at_first + crashed) as u64,
            spares_free: device.tips().spares_free.into(),
            lost_sectors: device.errors().lost_sectors,
        };
        let has_run_out = device.numbered_controllers().any(|(member, sled)| {
            self.with_spares.contains(&member) && sled.tips().spares_free == 0
        });
        let lost_before = self.events.last().map_or(0, |last| last.lost_sectors);
        self.events.push(event.clone());
        if event.health != Health::Green {
            self.add_once(
                &event,
                WearEventKind::LeftGreen,
                format!("health first leaves green, for {}", event.health),
            );
        }
        if has_run_out {
            self.add_once(
                &event,
                WearEventKind::SparesOut,
                "the spares run out".to_owned(),
            );
        }
        if event.health == Health::Red {
            self.add_once(
                &event,
                WearEventKind::TurnedRed,
                "health turns red".to_owned(),
            );
        }
        if event.lost_sectors > lost_before
            && !self.has_lost_data()
            && let [first, others @ ..] = &damaged_paths(contents)?[..]
        {
            let others = match others.len() {
                0 => String::new(),
                count => format!(", and {count} more"),
            };
            let description = match &**first {
                "/" => "the whole filesystem is lost".to_owned(),
                path => format!(
                    "the first file is lost: {}{others}",
                    printable(path.as_bytes())
                ),
            };
            self.add_once(&event, WearEventKind::DataLost, description);
        }
        Ok(())
    }

    fn add_once(&mut self, cause: &WearEvent, kind: WearEventKind, description: String) {
        if !self.turning_points.contains(&kind) {
            self.turning_points.push(kind);
            // What is so at the start is not the work of this wear.
            let is_new = cause.kind != WearEventKind::Start;
            self.events.extend(is_new.then(|| WearEvent {
                kind,
                description,
                ..cause.clone()
            }));
        }
    }
}
