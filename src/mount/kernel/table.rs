//! The kernel's table of mounts, as far as it concerns memsfs.
//!
//! The kernel says by its id which mount a path leads to. Comparing paths would not tell a mount from
//! one that covers it.
//!
//! The crate `procfs` reads it as UTF-8, and so fails on a mount point that is not.

use std::{
    ffi::OsString,
    fs::File,
    os::{fd::AsRawFd, unix::ffi::OsStringExt},
    path::{Path, PathBuf},
};

use crate::{
    error::{Error, Result},
    media::{open_path, path_of},
    text::show_path,
};

const OWN_TABLE: &str = "/proc/thread-self/mountinfo";

/// One mounted image.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(in crate::mount) struct Mounted {
    id: u64,
    pub directory: PathBuf,
    /// The directory of the filesystem that shows there: `/`, unless it is a bind mount.
    pub root: PathBuf,
    /// The path that the image had when it was mounted.
    pub image: PathBuf,
    /// `major:minor`, which no other mounted filesystem has.
    pub device: String,
    pub owner: u32,
    pub is_read_only: bool,
    /// Those of the filesystem, and then those of this mount of it.
    pub options: String,
}

/// Where a path leads.
pub(in crate::mount) struct Resolved {
    /// Absolute, and without symbolic links as far as it exists.
    pub path: PathBuf,
    /// The mount that it lies in, if that is one of ours.
    pub mounted: Option<Mounted>,
}

/// The table writes a space as `\040`.
fn unescape(field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    let mut rest = field;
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

/// None for the line of another filesystem.
fn parse(line: &[u8]) -> Option<Mounted> {
    let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
    let [
        id,
        _,
        device,
        root,
        directory,
        own_options,
        ..,
        b"-",
        kind,
        image,
        options,
    ] = fields[..]
    else {
        return None;
    };
    let options = String::from_utf8_lossy(options);
    let owner = options
        .split(',')
        .find_map(|option| option.strip_prefix("user_id="))
        .filter(|_| matches!(kind, b"fuse.memsfs" | b"fuseblk.memsfs"))?;
    Some(Mounted {
        id: str::from_utf8(id).ok()?.parse().ok()?,
        directory: unescape(directory),
        root: unescape(root),
        image: unescape(image),
        device: String::from_utf8_lossy(device).into_owned(),
        owner: owner.parse().ok()?,
        is_read_only: options.starts_with("ro,"),
        options: format!("{options},{}", String::from_utf8_lossy(own_options)),
    })
}

fn read(table: &Path) -> Vec<Mounted> {
    let table = std::fs::read(table).unwrap_or_default();
    table
        .split(|&byte| byte == b'\n')
        .filter_map(parse)
        .collect()
}

/// The mounts of memsfs in this mount namespace, the oldest first.
pub(in crate::mount) fn all() -> Vec<Mounted> {
    read(Path::new(OWN_TABLE))
}

/// Those of memsfs, the oldest first.
pub(crate) fn mount_points() -> Vec<PathBuf> {
    Vec::from_iter(all().into_iter().map(|mounted| mounted.directory))
}

/// The mount points of any filesystem at or below a directory, the oldest first.
pub(crate) fn mount_points_below(directory: &Path) -> std::io::Result<Vec<PathBuf>> {
    let table = std::fs::read(OWN_TABLE)?;
    let lines = table.split(|&byte| byte == b'\n');
    let points = lines.filter_map(|line| line.split(|&byte| byte == b' ').nth(4));
    Ok(Vec::from_iter(
        points
            .map(unescape)
            .filter(|point| point.starts_with(directory)),
    ))
}

fn mount_id(file: &File) -> Option<u64> {
    let info = format!("/proc/thread-self/fdinfo/{}", file.as_raw_fd());
    let info = std::fs::read_to_string(info).ok()?;
    let id = info.lines().find_map(|line| line.strip_prefix("mnt_id:"))?;
    id.trim().parse().ok()
}

/// The `/proc/PID/root` that a path starts with, which leads into that process's mount namespace.
fn process_root(path: &Path) -> Option<&Path> {
    let root = path.ancestors().find(|root| root.iter().count() == 4)?;
    (root.starts_with("/proc") && root.ends_with("root")).then_some(root)
}

/// Follows a path as far as it can be followed. That asks nothing of the daemon of a mount point.
pub(in crate::mount) fn resolve(path: &Path) -> Resolved {
    // The working directory may lie in a mount that is dead or covered.
    let whole = PathBuf::from_iter(&Path::new("/proc/thread-self/cwd").join(path));
    let reach = |above: &Path| {
        let file = open_path(above).ok()?;
        let mut reached = path_of(&file).read_link().ok()?;
        reached.extend(whole.strip_prefix(above).ok()?);
        Some((reached, mount_id(&file)?))
    };
    let Some((reached, id)) = whole.ancestors().find_map(reach) else {
        return Resolved {
            path: std::path::absolute(path).unwrap_or(path.to_owned()),
            mounted: None,
        };
    };
    let find = |table: &Path| read(table).into_iter().find(|mounted| mounted.id == id);
    let foreign = || {
        let root = process_root(path)?;
        let below = |path: &Path| PathBuf::from_iter(root.iter().chain(path.iter().skip(1)));
        let mut mounted = find(&root.with_file_name("mountinfo"))?;
        mounted.directory = below(&mounted.directory);
        Some((below(&reached), mounted))
    };
    let own = find(Path::new(OWN_TABLE)).map(|mounted| (reached.clone(), mounted));
    let (path, mounted) = own.or_else(foreign).unzip();
    Resolved {
        path: path.unwrap_or(reached),
        mounted,
    }
}

/// The mount that a path lies in, if that is one of ours.
pub(in crate::mount) fn around(path: &Path) -> Option<Mounted> {
    resolve(path).mounted
}

/// The mount whose mount point this is, if that is one of ours.
pub(in crate::mount) fn at(directory: &Path) -> Option<Mounted> {
    let Resolved { path, mounted } = resolve(directory);
    mounted.filter(|mounted| mounted.directory == path)
}

impl Mounted {
    /// A handle of its root, which keeps it busy. Fails if its path leads elsewhere now.
    pub fn open(&self) -> Result<File> {
        let name = show_path(&self.directory);
        let root = open_path(&self.directory).ok();
        root.filter(|root| mount_id(root) == Some(self.id))
            .ok_or_else(|| {
                Error::failed(if self.is_listed() {
                    format!("the mount at {name} cannot be reached: another mount covers it, or a directory above it is closed to you")
                } else {
                    format!("{name} has been unmounted")
                })
            })
    }

    pub fn is_listed(&self) -> bool {
        all()
            .iter()
            .any(|mounted| (mounted.id, &mounted.device) == (self.id, &self.device))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_with_spaces_commas_and_optional_fields_are_understood() {
        let line = br"9 1 0:52 /s /a\040b rw shared:1 - fuse.memsfs /c,d\134e.img ro,user_id=1000,group_id=5";
        let expected = Mounted {
            id: 9,
            directory: "/a b".into(),
            root: "/s".into(),
            image: r"/c,d\e.img".into(),
            device: "0:52".into(),
            owner: 1000,
            is_read_only: true,
            options: "ro,user_id=1000,group_id=5,rw".into(),
        };
        assert_eq!(parse(line), Some(expected));
        assert!(parse(b"9 1 7:0 / /m rw - fuseblk.memsfs /d.img rw,user_id=0").is_some());
        assert_eq!(
            parse(b"9 1 8:1 / / rw - fuseblk /dev/sda1 rw,user_id=0"),
            None
        );
    }
}
