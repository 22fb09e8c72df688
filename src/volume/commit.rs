//! Committing while the volume is in use. A commit lets go of the filesystem while the host flushes.

use super::{contents::Contents, losses::report_failed_files, open::Volume};
use crate::{
    error::Result,
    fs::{CommitKind, FsResult},
    timing::Plan,
};

/// Commits what has been done so far, and returns when the sled has written it. It takes a
/// second commit for the device to hear of the blocks that the first has freed.
pub(crate) fn commit_until_clean(volume: &Volume) -> Result<()> {
    let mut plan = Plan::default();
    plan.wait_for_write_back();
    let committed =
        (0..2).try_for_each(|_| commit_if_due(volume, &mut plan, CommitKind::Clean).map(drop));
    volume.timer.wait(plan);
    Ok(committed?)
}

/// Puts everything into the image, as a close does.
pub(crate) fn commit_all(volume: &Volume) -> Result<()> {
    commit_until_clean(volume)?;
    volume.flush()?;
    volume.with(|contents| contents.files().map_or(Ok(()), report_failed_files))?;
    volume.timer.flush_log()
}

pub(super) fn commit_if_due(volume: &Volume, plan: &mut Plan, kind: CommitKind) -> FsResult<bool> {
    commit_with(volume, plan, kind, |_| {})
}

/// Commits if there is anything to do, and says whether it did. `before_flush` gets the plan as far as it goes then.
pub(super) fn commit_with(
    volume: &Volume,
    plan: &mut Plan,
    kind: CommitKind,
    before_flush: impl FnOnce(&mut Plan),
) -> FsResult<bool> {
    let _only_commit = volume.exclude_commits();
    // Requests go in between the steps, and so keep to their time.
    let steps = volume.with(|contents| match contents {
        Contents::Files(fs) if volume.timer.is_real() && fs.is_due(kind) => fs.steps_to_commit(),
        _ => 0,
    });
    for _ in 0..steps {
        if !volume.with_files(plan, |fs| fs.prepare_commit(kind))? {
            break;
        }
    }
    let begun = volume.with(|contents| match contents {
        Contents::Files(fs) if fs.is_due(kind) => {
            fs.planning(plan, |fs| fs.begin_commit(kind)).map(Some)
        }
        _ => Ok(None),
    });
    let Some((commit, flush)) = begun? else {
        return Ok(false);
    };
    before_flush(plan);
    let flushed = flush();
    if commit.is_only_flush() {
        return volume.note_flush(flushed).map(|()| true);
    }
    let flushed = volume.with_files(plan, |fs| fs.publish(&commit, flushed))?();
    volume
        .with_files(plan, |fs| fs.end_commit(&commit, flushed))
        .map(|()| true)
}
