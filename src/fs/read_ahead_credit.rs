//! How much may be read ahead on trust. What was read ahead and then asked for earns it.

/// A program keeps its credit if it asks for half of what is read ahead.
const CREDIT_PER_HIT: usize = 2;

/// At most so much is read in vain when a walk ends.
const MAX_CREDIT: usize = 256;

/// In files, or in leaves of the tree.
#[derive(Default)]
pub(super) struct ReadAheadCredit(usize);

impl ReadAheadCredit {
    pub fn get(&self) -> usize {
        self.0
    }

    pub fn note_hit(&mut self) {
        self.0 = MAX_CREDIT.min(self.0 + CREDIT_PER_HIT);
    }

    /// Spends nothing, and returns false, if it has too little.
    pub fn spend(&mut self, price: usize) -> bool {
        let left = self.0.checked_sub(price);
        self.0 = left.unwrap_or(self.0);
        left.is_some()
    }
}
