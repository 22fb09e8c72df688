//! When the space of deleted data goes back to the host.

use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Discard {
    /// Only on `fstrim`.
    Never,
    /// Large runs within seconds, and the rest at the unmount.
    #[default]
    InBackground,
    /// Also before each `sync` or `fsync` returns.
    AtSync,
}
