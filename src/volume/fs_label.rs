//! The filesystem's label, which the image's header stores beside the filesystem's parameters.

use serde::Deserialize;
use serde_json::Value;

use crate::{
    array::BackingDevice,
    device::BlockDevice,
    error::{Error, Result},
    media::Feature,
    text::printable,
};

/// As on ext4.
pub(crate) const MAX_LABEL_BYTES: usize = 16;

/// Empty if there is none.
pub(crate) fn fs_label(device: &BackingDevice) -> Vec<u8> {
    let stored = &device.description().1["filesystem"]["label"];
    let mut label = Vec::deserialize(stored).unwrap_or_default();
    label.truncate(MAX_LABEL_BYTES);
    label
}

pub(super) fn check_fs_label(label: &[u8]) -> Result<()> {
    if label.len() > MAX_LABEL_BYTES || label.contains(&0) {
        return Err(Error::invalid(format!(
            "the label \"{}\" does not fit; choose one of at most {MAX_LABEL_BYTES} bytes, without NUL",
            printable(label)
        )));
    }
    Ok(())
}

/// The label is durable when this returns.
pub(crate) fn set_fs_label(device: &mut BackingDevice, label: &[u8]) -> Result<()> {
    check_fs_label(label)?;
    if label == fs_label(device) {
        return Ok(());
    }
    let mut contents = device.description().1;
    if let Some(parameters) = contents
        .get_mut("filesystem")
        .and_then(Value::as_object_mut)
    {
        parameters.insert("label".to_owned(), label.into());
    }
    device.set_feature(Feature::Label, true)?;
    device.set_label(contents)?;
    device.flush()()
}
