//! The zone that a user has chosen for a file, or for a directory's new files.

use super::key::{Ino, ItemKind, Key};
use crate::text::named;

/// Where a file's data goes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum ZoneChoice {
    /// Its size decides.
    #[default]
    Auto,
    /// To the center, however large it is.
    Center,
    /// To the outer zone, however small it is.
    Outer,
}

named!(ZoneChoice, "zone", { Center => "center", Outer => "outer", Auto => "auto" });

/// The choices sort together, so that one look tells whether there is any.
pub(in crate::fs) fn zone_choice_key(ino: Ino) -> Key {
    ItemKind::ZONE_CHOICE.key(Ino::NONE, ino.0)
}

impl ZoneChoice {
    /// `Auto` has no item.
    pub(in crate::fs) fn encode(self) -> Option<[u8; 1]> {
        match self {
            Self::Auto => None,
            Self::Center => Some([1]),
            Self::Outer => Some([2]),
        }
    }

    pub(in crate::fs) fn decode(value: &[u8]) -> Option<Self> {
        match value {
            [1] => Some(Self::Center),
            [2] => Some(Self::Outer),
            _ => None,
        }
    }
}
