//! The kernel's table of mounts, as far as it concerns memsfs.

use std::{
    ffi::OsString,
    fs::File,
    os::unix::ffi::OsStringExt,
    path::{Path, PathBuf},
};

use crate::{Error, ErrorKind, Result, array::lock_file, text::show_path};

/// One mounted image.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Mounted {
    pub directory: PathBuf,
    pub image: PathBuf,
    /// `major:minor`, which no other mounted filesystem has.
    pub device: String,
    pub owner: u32,
    pub is_read_only: bool,
}

/// The table writes a space as `\040`.
fn unescape(field: &[u8]) -> PathBuf {
    let (mut bytes, mut rest) = (Vec::new(), field);
    while let Some((&byte, after)) = rest.split_first() {
        let code = after
            .get(..3)
            .filter(|_| byte == b'\\')
            .and_then(|digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok());
        bytes.push(code.unwrap_or(byte));
        rest = &after[if code.is_some() { 3 } else { 0 }..];
    }
    OsString::from_vec(bytes).into()
}

/// A line's mount point, and the rest if it is ours.
fn parse(line: &[u8]) -> Option<(PathBuf, Option<Mounted>)> {
    let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
    let directory = unescape(fields.get(4)?);
    let [_, b"fuse.memsfs", image, options] =
        fields[fields.iter().position(|field| *field == b"-")?..]
    else {
        return Some((directory, None));
    };
    let options = String::from_utf8_lossy(options);
    let mounted = Mounted {
        directory: directory.clone(),
        image: unescape(image),
        device: String::from_utf8_lossy(fields[2]).into_owned(),
        owner: options
            .split(',')
            .find_map(|option| option.strip_prefix("user_id="))?
            .parse()
            .ok()?,
        is_read_only: options.starts_with("ro,"),
    };
    Some((directory, Some(mounted)))
}

fn table() -> Vec<(PathBuf, Option<Mounted>)> {
    let table = std::fs::read("/proc/self/mountinfo").unwrap_or_default();
    table
        .split(|&byte| byte == b'\n')
        .filter_map(parse)
        .collect()
}

/// The path as the table would have it, also where a dead mount cannot be asked.
pub(super) fn absolute(path: &Path) -> PathBuf {
    let path = std::path::absolute(path).unwrap_or(path.to_owned());
    let by_parent = || Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?));
    path.canonicalize().ok().or_else(by_parent).unwrap_or(path)
}

/// The mount that a path lies in, if that is one of ours.
pub(super) fn around(path: &Path) -> Option<Mounted> {
    let path = absolute(path);
    let above = table()
        .into_iter()
        .filter(|entry| path.starts_with(&entry.0));
    above.max_by_key(|entry| entry.0.as_os_str().len())?.1
}

pub(super) fn at(directory: &Path) -> Option<Mounted> {
    around(directory).filter(|mounted| mounted.directory == absolute(directory))
}

pub(super) fn of_image(image: &Path) -> Option<Mounted> {
    let image = absolute(image);
    table()
        .into_iter()
        .filter_map(|entry| entry.1)
        .find(|mounted| mounted.image == image)
}

/// Says where an image is mounted, without the wait that its lock would allow for a daemon that is
/// on its way out.
pub(crate) fn refuse_if_mounted(image: &Path, to_change: bool) -> Result<()> {
    if let Some(mounted) = at(image) {
        let message = format!(
            "{} is a mount point; unmount it, and name its image {}",
            show_path(image),
            show_path(&mounted.image)
        );
        return Err(Error::new(ErrorKind::InUse, message));
    }
    let is_held = || {
        lock_file(image).is_file()
            && File::open(lock_file(image)).is_ok_and(|file| file.try_lock().is_err())
    };
    match of_image(image)
        .filter(|mounted| (to_change || !mounted.is_read_only) && mounted.is_alive() && is_held())
    {
        None => Ok(()),
        Some(mounted) => Err(Error::new(
            ErrorKind::InUse,
            format!(
                "{} is in use: it is mounted at {}; unmount it first",
                show_path(image),
                show_path(&mounted.directory)
            ),
        )),
    }
}

impl Mounted {
    /// Whether its daemon still answers. A mount that keeps us out counts as alive.
    pub fn is_alive(&self) -> bool {
        use nix::errno::Errno::{ECONNABORTED, ENOTCONN};
        !matches!(
            nix::sys::statfs::statfs(&self.directory),
            Err(ENOTCONN | ECONNABORTED)
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_with_spaces_commas_and_optional_fields_are_understood() {
        let line = br"9 1 0:52 / /a\040b rw shared:1 - fuse.memsfs /c,d\134e.img ro,user_id=1000,group_id=5";
        let mounted = parse(line).unwrap().1.unwrap();
        assert_eq!(
            (mounted.directory.to_str(), mounted.image.to_str()),
            (Some("/a b"), Some(r"/c,d\e.img"))
        );
        assert_eq!(
            (&*mounted.device, mounted.owner, mounted.is_read_only),
            ("0:52", 1000, true)
        );
        assert_eq!(
            parse(b"9 1 8:1 / / rw - ext4 /dev/sda1 rw"),
            Some(("/".into(), None))
        );
    }
}
