//! A device's parameters, and where a sector lies on it.

use super::table::{row, table};
use crate::{
    device::Location,
    model::DISK_NAME,
    text::printable,
    units::show_size,
    volume::{DeviceSummary, DiskSummary},
};

/// A device file, with the figures as comments.
pub(crate) fn describe(summary: &DeviceSummary) -> String {
    format!(
        "{}\n# {} in {} sectors, on {} tips, of which {:.1}% hold parity and {:.1}% are spares\n\
                 # {} cylinders of {} tracks, each {} rows of {} sectors\n\
                 # {:.1} MB/s along a track{}",
        summary.parameters.to_toml(),
        show_size(summary.capacity_bytes),
        summary.sectors,
        summary.physical_tips,
        100.0 * summary.parity_tip_share,
        100.0 * summary.spare_tip_share,
        summary.cylinders,
        summary.tracks_per_cylinder,
        summary.rows_per_track,
        summary.sectors_per_row,
        summary.streaming_mb_per_s,
        String::from_iter(summary.notes.iter().map(|note| format!("\n# note: {note}"))),
    )
}

pub(crate) fn describe_disk(summary: &DiskSummary) -> String {
    let entries = summary.parameters.entries();
    format!(
        "{}\n# the disk {DISK_NAME}, with {} in {} sectors",
        String::from_iter(entries.map(|(key, value)| format!("{key} = {value}\n"))),
        show_size(summary.capacity_bytes),
        summary.sectors
    )
}

pub(crate) fn location(lbn: u64, at: &Location) -> String {
    let subsectors = at.subsectors.iter().enumerate().map(|(nth, s)| {
        row![
            nth,
            s.role,
            s.tip,
            s.data_offset,
            if s.is_unused { "unused" } else { "" }
        ]
    });
    let subsectors = table(
        "><>><",
        [row!["subsector", "role", "tip", "offset in the image"]]
            .into_iter()
            .chain(subsectors),
    );
    let member = at
        .member
        .zip(at.file.as_ref())
        .map_or(String::new(), |(member, file)| {
            format!("member {member} ({file}), ")
        });
    let path = at.path.as_ref().map_or(String::new(), |path| {
        format!(", and belongs to {}", printable(path.as_bytes()))
    });
    format!(
        "sector {lbn} is on {member}cylinder {}, track {}, row {}{path}\n\n{subsectors}",
        at.cylinder, at.track, at.row
    )
}
