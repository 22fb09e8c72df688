//! What converting tip groups costs and gains.

use crate::{
    units::{show_count, show_size},
    volume::Converted,
};

pub(crate) fn cost(plan: &Converted) -> String {
    let before = plan.size_bytes_before;
    let after = plan.size_bytes;
    let moves = match plan.moved_bytes {
        0 => String::new(),
        bytes => format!(", and {} have to move", show_size(bytes)),
    };
    format!(
        "this {} {} ({:.1}% of the filesystem){moves}; the free spares go from {} to {}",
        if plan.spares_free < plan.spares_free_before {
            "gives back"
        } else {
            "costs"
        },
        show_size(before.abs_diff(after)),
        100.0 * before.abs_diff(after) as f64 / before.max(1) as f64,
        plan.spares_free_before,
        plan.spares_free
    )
}

pub(crate) fn done(converted: &Converted) -> String {
    format!(
        "done: {} converted in all, and the filesystem has {}",
        show_count(converted.converted_groups, "tip group"),
        show_size(converted.size_bytes)
    )
}
