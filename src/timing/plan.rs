//! Plans: what the drives would have had to do for bytes that have already been moved.

use std::time::Duration;

use super::attribution::{AccessCause, Attribution};
use crate::model::{Op, Span};

/// One pass of one sled over consecutive sectors.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Access {
    pub sled: usize,
    pub op: Op,
    pub span: Span,
}

/// An access's priority, which says whether the plan's reply waits for it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Priority {
    #[default]
    Foreground,
    /// It starts when the foreground accesses are done, and yields to other requests.
    WriteBack,
}

/// The sectors of an access that have one attribution.
#[derive(Debug, Clone, Copy)]
pub(super) struct Part {
    step: usize,
    pub access: Access,
    pub attribution: Attribution,
}

impl Part {
    fn continues_in(&self, next: &Self) -> bool {
        let [own, other] = [self.access, next.access];
        (self.step, own.sled, own.op, own.span.end())
            == (next.step, other.sled, other.op, other.span.start)
    }
}

/// Joins the parts that continue each other. Each access comes with the index of its first part.
fn accesses_of(parts: &[Part], mut index: usize) -> impl Iterator<Item = (Access, usize)> {
    parts.chunk_by(Part::continues_in).map(move |parts| {
        let mut access = parts[0].access;
        access.span = Span::between(access.span.start, parts[parts.len() - 1].access.span.end());
        index += parts.len();
        (access, index - parts.len())
    })
}

/// Steps in order. The accesses of one step may run together.
#[derive(Debug, Clone, Default)]
pub(super) struct Steps {
    parts: Vec<Part>,
    current: usize,
    /// The last step that has accesses. Plans that run alongside take it past the current one.
    deepest: usize,
    is_shuffled: bool,
    taken: usize,
}

impl Steps {
    /// Hands out the accesses of the next step, each with the index of its first part.
    pub fn take_step(&mut self) -> impl Iterator<Item = (Access, usize)> + '_ {
        let first = self.taken;
        accesses_of(self.take_parts(), first)
    }

    fn take_parts(&mut self) -> &[Part] {
        if std::mem::take(&mut self.is_shuffled) {
            self.parts.sort_by_key(|Part { step, access, .. }| {
                (*step, access.sled, access.op, access.span.start)
            });
        }
        let rest = &self.parts[self.taken..];
        let step = rest.chunk_by(|a, b| a.step == b.step).next();
        self.taken += step.map_or(0, <[_]>::len);
        step.unwrap_or_default()
    }

    fn push(&mut self, part: Part) {
        self.deepest = self.deepest.max(part.step);
        match self.parts.last_mut() {
            _ if part.access.span.sectors == 0 => {}
            Some(last) if last.continues_in(&part) && last.attribution == part.attribution => {
                last.access.span.sectors += part.access.span.sectors;
            }
            _ => self.parts.push(part),
        }
    }

    /// Adds steps from the current one on, leaving out those that are empty.
    fn overlay(&mut self, mut other: Self, first_sled: usize) {
        let mut step = self.current;
        while !other.is_done() {
            for mut part in other.take_parts().iter().copied() {
                part.step = step;
                part.access.sled += first_sled;
                self.push(part);
            }
            step += 1;
            self.is_shuffled = true;
        }
    }

    pub fn is_done(&self) -> bool {
        self.taken == self.parts.len()
    }

    pub fn sectors(&self) -> u64 {
        self.parts.iter().map(|part| part.access.span.sectors).sum()
    }
}

/// What a caller has asked of an enclosure or a hybrid, whose members' accesses do not show that.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct ArrayRequest {
    pub read_bytes: u64,
    pub written_bytes: u64,
}

/// An `fsync` that a plan answers.
#[derive(Debug, Clone, Copy)]
pub(crate) struct AnsweredSync {
    pub attribution: Attribution,
    /// How long before the plan it arrived.
    pub head_start: Duration,
}

/// A small read or write with `O_DIRECT`, by which the timer calibrates itself.
#[derive(Debug, Clone, Copy)]
pub(crate) struct DirectTransfer {
    /// The thread that waits for it.
    pub caller: u32,
    pub op: Op,
    /// Whether it is the daemon's own, which touches no device.
    pub is_probe: bool,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Plan {
    pub(super) foreground: Steps,
    pub(super) write_back: Steps,
    priority: Priority,
    /// Whether the write-back has data that is not on the device yet, which an `fsync` waits for.
    /// What a device does after its own reply is safe already.
    pub(super) has_unsynced_data: bool,
    /// The plan starts only when all earlier write-back of unsynced data is done.
    pub(super) after_write_back: bool,
    /// The reply is held while much write-back is waiting, which slows its producer.
    pub(super) throttled: bool,
    /// The foreground accesses, too, yield to other requests.
    pub(super) background: bool,
    /// The plan is the first part of a commit, which later plans wait for as for write-back.
    pub(super) begins_commit: bool,
    /// The subsectors of its accesses whose tips stay off, because their sectors are compressed.
    pub unused_subsectors: u64,
    pub direct_transfer: Option<DirectTransfer>,
    /// The reply leaves as soon as the bytes have moved, so that is worth a second processor.
    pub is_untimed: bool,
    /// Of the accesses that are added from now on.
    pub attribution: Attribution,
    pub array_request: Option<ArrayRequest>,
    pub syncs: Vec<AnsweredSync>,
}

impl Plan {
    /// A plan for rebuilding or scrubbing: its maker waits for it, but no user does.
    pub fn background() -> Self {
        Self {
            background: true,
            ..Self::default()
        }
    }

    pub fn caused_by(mut self, cause: AccessCause) -> Self {
        self.attribution.cause = cause;
        self
    }

    fn steps(&mut self) -> &mut Steps {
        match self.priority {
            Priority::Foreground => &mut self.foreground,
            Priority::WriteBack => &mut self.write_back,
        }
    }

    /// Adds an access to the current step, joining it to one that it continues.
    pub fn add(&mut self, access: Access) {
        let attribution = self.attribution;
        let steps = self.steps();
        steps.push(Part {
            step: steps.current,
            access,
            attribution,
        });
    }

    /// The same for a device with one drive.
    pub fn access(&mut self, op: Op, span: Span) {
        self.add(Access { sled: 0, op, span });
    }

    /// Lets the accesses of each step run in the order of their sectors, and joins those that touch.
    pub fn sort(&mut self) {
        self.steps().is_shuffled = true;
    }

    /// What is added from now on waits for what was added so far.
    pub fn then(&mut self) {
        let steps = self.steps();
        steps.current = steps.current.max(steps.deepest) + 1;
    }

    /// Plans `work` to run beside the current step, whatever steps it has of its own. Its sled 0 is
    /// `first_sled` here.
    pub fn alongside<T>(&mut self, first_sled: usize, work: impl FnOnce(&mut Self) -> T) -> T {
        let mut other = Self {
            attribution: self.attribution,
            ..Self::default()
        };
        let result = work(&mut other);
        self.steps().overlay(other.foreground, first_sled);
        self.write_back.overlay(other.write_back, first_sled);
        self.throttled |= other.throttled;
        self.unused_subsectors += other.unused_subsectors;
        result
    }

    /// Plans `work` as the device's own: no reply waits for it, unless there is too much of it.
    pub fn write_behind<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let priority = std::mem::replace(&mut self.priority, Priority::WriteBack);
        let result = self.alongside(0, work);
        self.priority = priority;
        self.throttled = true;
        result
    }

    /// Chooses the priority of what is added from now on, and returns the one before.
    pub fn switch_to(&mut self, priority: Priority) -> Priority {
        self.has_unsynced_data |= priority == Priority::WriteBack;
        std::mem::replace(&mut self.priority, priority)
    }

    pub fn wait_for_write_back(&mut self) {
        self.after_write_back = true;
    }

    /// Takes what the plan of an `fsync` has so far, so that the sled can start on it. The rest waits for it.
    pub fn split_off_start(&mut self) -> Self {
        let rest = Self {
            after_write_back: true,
            attribution: self.attribution,
            ..Self::default()
        };
        Self {
            begins_commit: true,
            ..std::mem::replace(self, rest)
        }
    }

    pub fn throttle(&mut self) {
        self.throttled = true;
    }

    /// Whether it asks anything of the device.
    pub fn uses_device(&self) -> bool {
        !self.foreground.is_done() || !self.write_back.is_done() || self.after_write_back
    }

    /// Whether the reply can leave at once, and nothing remains to do.
    pub fn is_empty(&self) -> bool {
        !self.uses_device() && !self.throttled && self.array_request.is_none()
    }

    /// The parts of the steps that are under way, from an index that `take_step` has given.
    pub(super) fn parts_from(&self, first: usize) -> &[Part] {
        let steps = match self.write_back.taken {
            0 => &self.foreground,
            _ => &self.write_back,
        };
        &steps.parts[first..]
    }

    #[cfg(test)]
    pub fn accesses(&self) -> Vec<(usize, Access)> {
        let lists = [&self.foreground.parts, &self.write_back.parts].into_iter();
        Vec::from_iter(lists.flat_map(|parts| {
            accesses_of(parts, 0).map(|(access, first)| (parts[first].step, access))
        }))
    }
}
