//! Feature flags: stored state that an older release would misread. An image lists a flag from the
//! moment that it first has such state, and a release refuses an image with a flag that it does not know.

use crate::text::named;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Feature {
    /// An inode may have the flags of `chattr`.
    InodeFlags,
    /// The filesystem has a label.
    Label,
    /// A hybrid's saved map is followed by a log of changes. A clean close clears this flag.
    MapLog,
    /// A stripe has fewer than 64 data tips, or a subsector fewer than 8 bytes.
    StripeShape,
    /// Sectors are stored compressed.
    Compression,
    /// Tip groups have been converted to spares. Converting the last one back clears this flag.
    ConvertedGroups,
    /// An enclosure's membership table lists lost sectors. Writing the last one clears this flag.
    LostSectors,
    /// The tree may name an intent log, whose records are newer than it. A clean unmount clears this flag.
    IntentLog,
    /// The tree may have zones that users chose. A clean unmount clears this flag if it has none.
    ZoneChoices,
    /// The directory holds a disk, and no MEMS device.
    Disk,
}

named!(Feature, "feature", {
    InodeFlags => "inode-flags", Label => "label", MapLog => "map-log",
    StripeShape => "stripe-shape", Compression => "compression", ConvertedGroups => "converted-groups",
    LostSectors => "lost-sectors", IntentLog => "intent-log", ZoneChoices => "zone-choices", Disk => "disk",
});

/// Refuses a header whose `features` has a flag that this release does not know. The error is a predicate
/// for the image's name.
pub(crate) fn check_features(header: &serde_json::Value) -> Result<(), String> {
    let mut flags = header["features"].as_array().into_iter().flatten();
    match flags.find(|&flag| <Feature as serde::Deserialize>::deserialize(flag).is_err()) {
        Some(flag) => Err(format!(
            "needs the feature {flag} of a newer version; upgrade memsfs"
        )),
        None => Ok(()),
    }
}
