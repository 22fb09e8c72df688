//! The names under which files were last seen. They give an access its path without a read of the device, and also after
//! the file is deleted. Inode numbers are not used again.

use std::num::NonZeroUsize;

use lru::LruCache;
use priority_inheriting_lock::PriorityInheritingLock;
use rustc_hash::FxBuildHasher;

use crate::text::unicode;

const ROOT: u64 = 1;

/// Of files, and as many of directories.
const MAX_NAMES: NonZeroUsize = NonZeroUsize::new(1 << 15).unwrap();
const MAX_NAMES_WITH_LOG: NonZeroUsize = NonZeroUsize::new(1 << 20).unwrap();

/// A deeper path is given by its end.
const MAX_PATH_BYTES: usize = 4096;

/// A directory and a name in it.
type Names = LruCache<u64, (u64, Box<[u8]>), FxBuildHasher>;

pub(crate) struct FileNames(PriorityInheritingLock<Tables>);

/// Directories have their own, so that the many files cannot push them out.
struct Tables {
    files: Names,
    directories: Names,
}

impl FileNames {
    pub fn new(has_log: bool) -> Self {
        let table = || {
            let mut names = Names::unbounded_with_hasher(FxBuildHasher);
            names.resize(if has_log {
                MAX_NAMES_WITH_LOG
            } else {
                MAX_NAMES
            });
            names
        };
        Self(PriorityInheritingLock::new(Tables {
            files: table(),
            directories: table(),
        }))
    }

    pub fn note(&self, file: u64, is_directory: bool, (directory, name): (u64, &[u8])) {
        let tables = &mut *self.0.lock();
        tables.directories.promote(&directory);
        let names = if is_directory {
            &mut tables.directories
        } else {
            &mut tables.files
        };
        names.put(file, (directory, name.into()));
    }

    /// From the root, and escaped as in JSON. None if its name is forgotten.
    pub fn path(&self, file: u64) -> Option<String> {
        let tables = &mut *self.0.lock();
        let mut path = Vec::new();
        let mut next = file;
        while next != ROOT {
            let named = match tables.files.get(&next) {
                None => tables.directories.get(&next),
                found => found,
            };
            match named.filter(|_| path.len() < MAX_PATH_BYTES) {
                Some((directory, name)) => {
                    path = [b"/", &name[..], &path].concat();
                    next = *directory;
                }
                None if path.is_empty() => return None,
                None => return Some(format!("/...{}", unicode(&path))),
            }
        }
        Some(unicode(if path.is_empty() { b"/" } else { &path }))
    }

    pub fn path_or_number(&self, file: u64) -> String {
        self.path(file).unwrap_or_else(|| format!("(inode {file})"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_follows_a_renamed_directory_and_old_names_make_way() {
        let names = FileNames::new(false);
        names.note(2, true, (ROOT, b"old"));
        names.note(3, false, (2, b"first"));
        names.note(2, true, (ROOT, b"new"));
        assert_eq!(names.path_or_number(3), "/new/first");
        let last = 3 + MAX_NAMES.get() as u64;
        (4..=last).for_each(|file| names.note(file, false, (2, b"f")));
        let paths = [3, last, ROOT].map(|file| names.path_or_number(file));
        assert_eq!(paths, ["(inode 3)", "/new/f", "/"]);
    }
}
