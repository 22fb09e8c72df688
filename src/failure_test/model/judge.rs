//! The check's verdicts. It sees each state once, however often the search or the shrinking comes by.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use parking_lot::Mutex;

use super::{
    state::{Fingerprint, Recording, State},
    workspace::Workspace,
};
use crate::{error::Result, harness::Complaint};

/// None for a pass.
pub(super) type Verdict = Option<Arc<Complaint>>;

#[derive(Default)]
pub(super) struct Judge {
    verdicts: Mutex<HashMap<Fingerprint, Verdict>>,
    /// The states that count as tried, which those of the shrinking do not.
    tried: Mutex<HashSet<Fingerprint>>,
}

impl Judge {
    /// False if the state has been tried before.
    pub fn claim(&self, state: &State) -> bool {
        let fingerprint = state.fingerprint();
        self.tried.lock().insert(fingerprint)
    }

    pub fn verdict(&self, workspace: &mut Workspace<'_>, state: &State) -> Result<Verdict> {
        let fingerprint = state.fingerprint();
        let known = self.verdicts.lock().get(&fingerprint).cloned();
        known.map_or_else(|| Ok(self.check(workspace, state, false)?.0), Ok)
    }

    /// Runs the check in any case, and also returns its calls.
    pub fn check(
        &self,
        workspace: &mut Workspace<'_>,
        state: &State,
        keeps_data: bool,
    ) -> Result<(Verdict, Recording)> {
        let (complaint, recording) = workspace.check(state, keeps_data)?;
        let verdict = complaint.map(Arc::new);
        let fingerprint = state.fingerprint();
        self.verdicts.lock().insert(fingerprint, verdict.clone());
        Ok((verdict, recording))
    }
}
