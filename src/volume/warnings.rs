//! Trouble that has no caller to be told. It goes to the log and into the status.

use parking_lot::Mutex;

const MAX_WARNINGS: usize = 8;

#[derive(Default)]
pub(super) struct Warnings(Mutex<Vec<String>>);

impl Warnings {
    pub fn add(&self, warning: String) {
        let mut warnings = self.0.lock();
        if warnings.contains(&warning) {
            return;
        }
        log::error!("{warning}");
        if warnings.len() == MAX_WARNINGS {
            warnings.remove(0);
        }
        warnings.push(warning);
    }

    /// Oldest first.
    pub fn latest(&self) -> Vec<String> {
        self.0.lock().clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_keeps_the_last_eight_that_differ() {
        let warnings = Warnings::default();
        (0..20).for_each(|nth| warnings.add((nth / 2).to_string()));
        assert_eq!(warnings.latest().concat(), "23456789");
    }
}
