//! A device's status as text.

use std::path::Path;

use super::{
    color::{health_color, paint},
    costs::notes,
    table::{row, table},
};
use crate::{
    array::{MemberState, ReplacementDue, Traffic},
    device::Health,
    text::{printable, show_path},
    timing::{Accuracy, Io, Summary},
    units::{show_count, show_size},
    volume::{FaultStatus, MountType, Status},
};

const MAX_TIPS_NAMED: usize = 12;
const MAX_STRIKES_SHOWN: usize = 5;

/// Why the health is what it is.
pub(super) fn health_reason(status: &Status) -> String {
    let tips = &status.tips;
    let has = |state| {
        status
            .members
            .iter()
            .flatten()
            .any(|member| member.state == state)
    };
    match status.health {
        Health::Green if status.is_disk => "a disk, without redundancy".to_owned(),
        _ if status.is_disk => "the disk cannot be used".to_owned(),
        Health::Green => "full redundancy".to_owned(),
        _ if status.errors.lost_sectors > 0 => "data is lost".to_owned(),
        _ if has(MemberState::Rebuilding) && status.rebuild_progress < 1.0 => format!(
            "a member is being rebuilt, {:.0}% done",
            (100.0 * status.rebuild_progress).floor()
        ),
        _ if status.replacement == Some(ReplacementDue::Mandatory) => {
            "no spare member is left; mandatory replacement is due (`memsfs restock`)".to_owned()
        }
        Health::Amber
            if status.replacement == Some(ReplacementDue::Preventive)
                && status.rebuild_progress == 1.0 =>
        {
            "the last spare member is used; preventive replacement is due".to_owned()
        }
        Health::Red if status.traffic.is_some() && has(MemberState::Failed) => {
            match status
                .members
                .iter()
                .flatten()
                .last()
                .map(|disk| disk.state)
            {
                Some(MemberState::Failed) => "the disk cannot be used".to_owned(),
                _ => "the MEMS device is dead, and the disk works alone".to_owned(),
            }
        }
        _ if tips.rebuild_pending > 0 && tips.unreplaced == 0 => {
            format!(
                "spares are taking over from {}, {:.0}% rebuilt",
                show_count(tips.rebuild_pending, "tip"),
                (100.0 * tips.rebuild_progress).floor()
            )
        }
        Health::Amber if tips.spares_free == 0 => "the last spare is used".to_owned(),
        Health::Amber => "a rebuild is due".to_owned(),
        Health::Red if tips.spares_free == 0 => {
            "redundancy is reduced, and no spare is left".to_owned()
        }
        Health::Red => "the image cannot be used".to_owned(),
    }
}

pub(super) fn health_line(status: &Status) -> String {
    format!(
        "{}: {}",
        paint(
            health_color(status.health).on_default().bold(),
            status.health
        ),
        health_reason(status)
    )
}

fn size_and_layout(status: &Status) -> String {
    let layout = status
        .layout
        .map_or("raw".to_owned(), |layout| format!("{layout} layout"));
    format!("{}, {layout}", show_size(status.capacity_bytes))
}

/// What `mkfs` prints.
pub(crate) fn made(image: &Path, status: &Status) -> String {
    format!("made {}: {}", show_path(image), size_and_layout(status))
}

/// What `restock` prints.
pub(crate) fn restocked(count: usize, status: &Status) -> String {
    format!(
        "added {}; health is {}",
        show_count(count, "spare member"),
        health_line(status)
    )
}

fn mount_line(status: &Status) -> Option<&'static str> {
    Some(match (status.mount_type?, status.sync_commits) {
        (MountType::Fuseblk, true) => "fuseblk: sync commits, and umount waits for the image",
        (MountType::Fuseblk, false) => {
            "fuseblk: umount waits for the image, but this kernel does not pass sync on; use fsync"
        }
        (MountType::Fuse, _) => {
            "fuse: sync commits nothing and umount does not wait; use fsync and `memsfs unmount`"
        }
    })
}

fn timing_line(accuracy: &Accuracy) -> String {
    let priority = priority(accuracy.has_priority);
    if accuracy.replies == 0 {
        return format!("no replies yet, {priority}");
    }
    format!(
        "{:.1}% of replies within 2%, mean off by {:+.1}%, {priority}",
        100.0 * accuracy.within_2_percent,
        100.0 * accuracy.mean_error
    )
}

/// Says so if most of the lateness is known only up to the daemon's reply.
pub(super) fn unmeasured_trips(accuracy: &Accuracy) -> Option<String> {
    (accuracy.replies > 0 && accuracy.trips_measured < 0.5).then(|| {
        format!(
            "callers may see more: the kernel's delay is unknown for {:.0}% of replies",
            100.0 * (1.0 - accuracy.trips_measured)
        )
    })
}

pub(super) fn priority(has_priority: bool) -> &'static str {
    if has_priority {
        "real-time priority"
    } else {
        "normal priority"
    }
}

/// Of those that are over, only the last few.
fn fault_rows(faults: &[FaultStatus]) -> impl Iterator<Item = Vec<String>> {
    let over = faults.iter().filter(|fault| fault.at_ms.is_some()).count();
    faults
        .iter()
        .skip(over.saturating_sub(MAX_STRIKES_SHOWN))
        .map(|fault| {
            let when = fault.at_ms.map_or(String::new(), |at_ms| {
                format!("{:.3} s after the mount: ", at_ms / 1e3)
            });
            row![fault.state, format!("{when}{}", fault.description)]
        })
}

pub(crate) fn describe(status: &Status) -> String {
    let tips = &status.tips;
    let errors = &status.errors;
    let io = &status.io;
    let energy = &status.energy_mj;
    let mut failed: Vec<String> = tips
        .failed
        .iter()
        .take(MAX_TIPS_NAMED)
        .map(u32::to_string)
        .collect();
    failed.extend((tips.failed.len() > MAX_TIPS_NAMED).then(|| "...".to_owned()));
    let failed = if failed.is_empty() {
        String::new()
    } else {
        format!(" ({})", failed.join(", "))
    };
    let served = status.pid.map_or("not mounted".to_owned(), |pid| {
        format!("served by process {pid}")
    });
    let mut rows = vec![
        row!["health", health_line(status)],
        row!["device", format!("{}, {served}", size_and_layout(status))],
        row![
            "tips",
            format!(
                "{} failed{failed}, {} free, {} remapped",
                tips.failed.len(),
                show_count(tips.spares_free, "spare"),
                show_count(tips.remapped_subsectors, "single subsector")
            )
        ],
        row![
            "errors",
            format!(
                "{} corrected, {} lost, {}, {}",
                show_count(errors.corrected_sectors, "sector"),
                errors.lost_sectors,
                show_count(errors.rereads, "reread"),
                show_count(errors.seek_errors, "seek error")
            )
        ],
    ];
    rows.truncate(if status.is_disk { 2 } else { rows.len() });
    rows.extend(
        status
            .label
            .iter()
            .map(|label| row!["label", printable(label.as_bytes())]),
    );
    rows.extend((tips.converted_groups > 0).then(|| {
        row![
            "converted",
            format!(
                "{} to spares",
                show_count(tips.converted_groups, "tip group")
            )
        ]
    }));
    rows.extend(mount_line(status).map(|line| row!["mount", line]));
    rows.extend(
        status
            .traffic
            .iter()
            .map(|figures| row!["hybrid", traffic(figures)]),
    );
    rows.extend(
        status
            .warnings
            .iter()
            .filter(|warning| !status.notes.contains(warning))
            .map(|warning| row!["warning", warning]),
    );
    rows.extend(fault_rows(&status.faults));
    if status.pid.is_none() {
        return table("<<", rows) + &members(status);
    }
    let busy = format!("busy for {:.3} s", io.busy_ms / 1e3);
    match &status.member_io {
        None => rows.push(row!["requests", format!("{}, {busy}", counts(io))]),
        Some(members) => rows.extend([
            row!["requests", counts(io)],
            row![
                "accesses",
                format!("{}, {busy} over all members", counts(members))
            ],
        ]),
    }
    rows.extend(
        status
            .timing
            .iter()
            .map(|accuracy| row!["timing", timing_line(accuracy)]),
    );
    let unmeasured = status.timing.as_ref().and_then(unmeasured_trips);
    rows.extend(unmeasured.map(|note| row!["", note]));
    rows.extend((!status.is_disk).then(|| {
        row![
            "energy",
            format!(
                "{:.1} mJ: {:.1} seek, {:.1} transfer, {:.1} idle, {:.1} inactive",
                energy.total, energy.seek, energy.transfer, energy.idle, energy.inactive
            )
        ]
    }));
    rows.extend((energy.saved_by_compression > 0.0).then(|| {
        let saved = energy.saved_by_compression;
        let share = 100.0 * saved / (saved + energy.transfer);
        row![
            "compression",
            format!("saved {saved:.1} mJ, {share:.1}% of the transfers' energy")
        ]
    }));

    let times = |name: &str, s: Summary| {
        [name.to_owned()]
            .into_iter()
            .chain([s.mean, s.p50, s.p99, s.max].map(|ms| format!("{ms:.3}")))
            .collect()
    };
    let modeled = match status.member_io {
        None => vec![
            times("service", io.service_ms),
            times("response", io.response_ms),
        ],
        Some(members) => vec![
            times("member's service", members.service_ms),
            times("member's response", members.response_ms),
            times("caller's response", io.response_ms),
        ],
    };
    let head = row!["ms", "mean", "p50", "p99", "max"];
    let late = status.timing.map(|_| times("late", io.late_ms));
    format!(
        "{}\n{}{}{}",
        table("<<", rows),
        table("<>>>>", [head].into_iter().chain(modeled).chain(late)),
        notes(status),
        members(status)
    )
}

fn counts(io: &Io) -> String {
    format!(
        "{} of {}, {} of {}",
        show_count(io.reads, "read"),
        show_size(io.read_bytes),
        show_count(io.writes, "write"),
        show_size(io.written_bytes)
    )
}

pub(super) fn traffic(traffic: &Traffic) -> String {
    let [dirty, read, written] = [
        traffic.dirty_bytes,
        traffic.disk_read_bytes,
        traffic.disk_written_bytes,
    ]
    .map(show_size);
    let hits = match traffic.hits + traffic.misses {
        0 => "no reads".to_owned(),
        reads => format!(
            "{:.1}% hits in {}",
            100.0 * traffic.hit_rate,
            show_count(reads, "read")
        ),
    };
    format!("{hits}, {dirty} dirty, disk read {read} and wrote {written}")
}

fn members(status: &Status) -> String {
    let rows = status.members.iter().flatten().map(|member| {
        row![
            member.index,
            member.file,
            member.state,
            member
                .tips
                .as_ref()
                .map_or("-".to_owned(), |tips| tips.failed.len().to_string())
        ]
    });
    status.members.as_ref().map_or(String::new(), |_| {
        format!(
            "\n{}",
            table(
                "><<>",
                [row!["member", "file", "state", "failed tips"]]
                    .into_iter()
                    .chain(rows)
            )
        )
    })
}
