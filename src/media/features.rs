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
}

named!(Feature, "feature", { InodeFlags => "inode-flags", Label => "label", MapLog => "map-log" });

/// The first flag in a header's `features` that this release does not know.
pub(crate) fn unknown_feature(header: &serde_json::Value) -> Option<&serde_json::Value> {
    let mut flags = header.get("features")?.as_array()?.iter();
    flags.find(|&flag| <Feature as serde::Deserialize>::deserialize(flag).is_err())
}
