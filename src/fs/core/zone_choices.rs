//! The zones that users have chosen for files and directories.

use super::Fs;
use crate::{
    device::BlockDevice,
    fs::{
        error::FsResult,
        format::{
            key::{Ino, ItemKind},
            zone_choice::{ZoneChoice, zone_choice_key},
        },
    },
    media::Feature,
};

impl<D: BlockDevice + 'static> Fs<D> {
    pub(super) fn has_zone_choices(&mut self) -> FsResult<bool> {
        self.has_item(ItemKind::ZONE_CHOICE.from(Ino::NONE, 0))
    }

    pub fn zone_choice(&mut self, ino: Ino) -> FsResult<ZoneChoice> {
        if !self.may_have_zone_choices {
            return Ok(ZoneChoice::Auto);
        }
        let key = zone_choice_key(ino);
        let choice = self.first_item(key..=key, |_, value| ZoneChoice::decode(value))?;
        Ok(choice.unwrap_or_default())
    }

    /// Moves no block.
    pub(in crate::fs) fn set_zone_choice(&mut self, ino: Ino, choice: ZoneChoice) -> FsResult<()> {
        if choice == self.zone_choice(ino)? {
            return Ok(());
        }
        let Some(value) = choice.encode() else {
            return self.remove_item(zone_choice_key(ino));
        };
        self.io.device.set_feature(Feature::ZoneChoices, true)?;
        self.may_have_zone_choices = true;
        self.put_item(zone_choice_key(ino), &value)
    }
}
