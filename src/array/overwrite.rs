//! Refuses to write a log or a picture over a file of an image.

use std::{fs::File, path::Path};

use super::files::{has_members, is_array_file};
use crate::{
    device::DiskImage,
    error::{Error, Result},
    media::Image,
    syscalls::get_xattr,
    text::show_path,
};

/// An extended attribute by which the `device` file of a raw mount is known.
pub(crate) const RAW_DEVICE_ATTRIBUTE: &str = "system.memsfs.device";

/// Symbolic links are followed this far, as the kernel does.
const MAX_LINKS: usize = 40;

/// Knows a file by its content, whatever it is called. In an array it also knows it by its name, because
/// a member may be damaged, emptied or away.
pub(crate) fn refuse_to_overwrite_image(path: &Path) -> Result<()> {
    let refuse = |why: &str| {
        Err(Error::invalid(format!(
            "{} {why}; choose another file",
            show_path(path)
        )))
    };
    // Only the one file of a raw mount answers to this name.
    if get_xattr(path, RAW_DEVICE_ATTRIBUTE.as_bytes(), &mut []).is_ok() {
        return refuse("is the device of a mounted image, and would be overwritten");
    }
    if path.is_file() {
        match File::open(path) {
            Ok(file) if Image::is_image(&file) || DiskImage::is_disk(&file) => {
                return refuse("is an image or a part of one, and would be overwritten");
            }
            Ok(_) => {}
            Err(_) => return refuse("cannot be read, so it might be an image"),
        }
    }
    let follow = |link: &std::path::PathBuf| Some(link.with_file_name(link.read_link().ok()?));
    let is_member =
        |file: std::path::PathBuf| is_array_file(&file) && has_members(&file.with_file_name("."));
    let mut links = std::iter::successors(Some(path.to_owned()), follow).take(MAX_LINKS);
    if links.any(is_member) {
        return refuse("is the name of a file of this enclosure or hybrid");
    }
    Ok(())
}
