//! Plans: what the hardware would have had to do for bytes that have already been moved.

use crate::{model::Span, text::named};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Op {
    Read,
    Write,
}

named!(Op, "operation", { Read => "read", Write => "write" });

/// One pass of one sled over consecutive sectors.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Access {
    pub sled: usize,
    pub op: Op,
    pub span: Span,
}

/// Whether a plan's reply waits for an access.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Lane {
    #[default]
    Front,
    /// Write-back: it starts once the front is done, and yields to other requests.
    Behind,
}

/// Steps in order. The accesses of one step may run together.
#[derive(Debug, Clone, Default)]
pub(super) struct Steps {
    accesses: Vec<(usize, Access)>,
    current: usize,
    taken: usize,
}

impl Steps {
    /// Hands out the accesses of the next step.
    pub fn take_step(&mut self) -> impl ExactSizeIterator<Item = Access> + '_ {
        let rest = &self.accesses[self.taken..];
        let step = rest.chunk_by(|a, b| a.0 == b.0).next().unwrap_or_default();
        self.taken += step.len();
        step.iter().map(|entry| entry.1)
    }

    pub fn is_done(&self) -> bool {
        self.taken == self.accesses.len()
    }

    pub fn sectors(&self) -> u64 {
        self.accesses.iter().map(|entry| entry.1.span.sectors).sum()
    }
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Plan {
    pub(super) front: Steps,
    pub(super) behind: Steps,
    lane: Lane,
    /// The front starts only when all earlier write-back is done.
    pub(super) after_write_back: bool,
    /// The reply is held while much write-back is waiting, which slows its producer.
    pub(super) throttled: bool,
    /// The front, too, yields to other requests.
    pub(super) background: bool,
}

impl Plan {
    /// A plan for rebuilding or scrubbing: its maker waits for it, but no user does.
    pub fn background() -> Self {
        Self {
            background: true,
            ..Self::default()
        }
    }

    fn steps(&mut self) -> &mut Steps {
        match self.lane {
            Lane::Front => &mut self.front,
            Lane::Behind => &mut self.behind,
        }
    }

    /// Adds an access to the current step, joining it to one that it continues.
    pub fn add(&mut self, access: Access) {
        let steps = self.steps();
        match steps.accesses.last_mut() {
            _ if access.span.sectors == 0 => {}
            Some((step, last))
                if (*step, last.sled, last.op) == (steps.current, access.sled, access.op)
                    && last.span.end() == access.span.start =>
            {
                last.span.sectors += access.span.sectors;
            }
            _ => steps.accesses.push((steps.current, access)),
        }
    }

    /// What is added from now on waits for what was added so far.
    pub fn then(&mut self) {
        self.steps().current += 1;
    }

    /// Chooses the lane of what is added from now on, and returns the lane before.
    pub fn switch_to(&mut self, lane: Lane) -> Lane {
        std::mem::replace(&mut self.lane, lane)
    }

    pub fn wait_for_write_back(&mut self) {
        self.after_write_back = true;
    }

    pub fn throttle(&mut self) {
        self.throttled = true;
    }

    /// Whether the reply can leave at once, and nothing remains to do.
    pub fn is_empty(&self) -> bool {
        self.front.is_done() && self.behind.is_done() && !self.after_write_back && !self.throttled
    }

    #[cfg(test)]
    pub fn accesses(&self) -> Vec<(usize, Access)> {
        [&self.front.accesses[..], &self.behind.accesses[..]].concat()
    }
}
