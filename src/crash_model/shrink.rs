//! Making a crash that fails the check as early and as small as it can be.

use super::rules::{Crash, Remains, Rules};
use crate::error::Result;

type Fails<'a> = &'a mut dyn FnMut(&Crash) -> Result<bool>;

/// The result fails too. Unless `must_stop` ends the work, it passes one call earlier, and with any one of its losses kept
/// that the rules do not bring back.
pub(crate) fn shrink(
    rules: &Rules<'_>,
    mut crash: Crash,
    must_stop: &dyn Fn() -> bool,
    fails: Fails<'_>,
) -> Result<Crash> {
    let fails = &mut |crash: &Crash| Ok(!must_stop() && fails(crash)?);
    loop {
        let before = crash.clone();
        crash_earlier(rules, &mut crash, fails)?;
        keep_more(rules, &mut crash, must_stop, fails)?;
        if !must_stop() {
            lose_whole(rules, &mut crash, fails)?;
        }
        if crash == before {
            return Ok(crash);
        }
    }
}

/// Tries to do without all losses, then without each half, each quarter, and so on.
pub(crate) fn keep_more(
    rules: &Rules<'_>,
    crash: &mut Crash,
    must_stop: &dyn Fn() -> bool,
    fails: Fails<'_>,
) -> Result<()> {
    let mut count = crash.losses.len();
    while count > 0 {
        let mut start = 0;
        while start < crash.losses.len() && !must_stop() {
            let losses = crash.losses.clone().into_iter().enumerate();
            let rest = losses.filter(|(nth, _)| !(start..start + count).contains(nth));
            let smaller = rules.crash(crash.after, rest.map(|(_, loss)| loss));
            if smaller.losses.len() < crash.losses.len() && fails(&smaller)? {
                *crash = smaller;
            } else {
                start += count;
            }
        }
        count = if count == 1 { 0 } else { count.div_ceil(2) };
    }
    Ok(())
}

/// The steps double while it still fails, and then halve. So it stays with the same stretch of failing points.
fn crash_earlier(rules: &Rules<'_>, crash: &mut Crash, fails: Fails<'_>) -> Result<()> {
    let mut step = 1;
    let mut has_passed = false;
    while step > 0 && crash.after > rules.record.run.start {
        let after = crash.after.saturating_sub(step).max(rules.record.run.start);
        let earlier = rules.crash(after, crash.losses.clone());
        if fails(&earlier)? {
            *crash = earlier;
        } else {
            has_passed = true;
        }
        step = if has_passed { step / 2 } else { step * 2 };
    }
    Ok(())
}

/// A write that is lost is easier to understand than one that is torn.
fn lose_whole(rules: &Rules<'_>, crash: &mut Crash, fails: Fails<'_>) -> Result<()> {
    for (index, remains) in crash.losses.clone() {
        if remains != Remains::default() {
            let mut losses = crash.losses.clone();
            losses.insert(index, Remains::default());
            let simpler = rules.crash(crash.after, losses);
            if fails(&simpler)? {
                *crash = simpler;
            }
        }
    }
    Ok(())
}
