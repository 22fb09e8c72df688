//! Between the model's files and the inodes of one mount. A file that is deleted there and made again gets a new inode.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use crate::{
    crash_model::{Attributes, File, FileId},
    fs::{DirEntry, FileKind, FsResult, Ino, Inode},
    text::unicode,
    volume::VolumeFs,
};

/// Deeper paths are shown by their end.
const MAX_PATH_DEPTH: usize = 64;

/// For a new file or a record. No two mounts give out the same.
pub(super) fn unique_number() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_add(1, Relaxed)
}

/// It lists only those that are not where the setup left them.
#[derive(Default)]
pub(super) struct Inodes {
    by_file: HashMap<FileId, Ino>,
    files: HashMap<Ino, FileId>,
}

impl Inodes {
    pub fn file_of(&self, ino: Ino) -> FileId {
        self.files.get(&ino).copied().unwrap_or(FileId(ino.0))
    }

    /// The last one that it has had, which may be gone.
    pub fn ino_of(&self, file: FileId) -> Ino {
        self.by_file.get(&file).copied().unwrap_or(Ino(file.0))
    }

    pub fn assign(&mut self, file: FileId, ino: Ino) {
        if let Some(old) = self.by_file.insert(file, ino) {
            self.files.remove(&old);
        }
        self.files.insert(ino, file);
    }
}

/// Its content stands for that of the setup.
pub(super) fn read_file(fs: &mut VolumeFs, ino: Ino) -> FsResult<File> {
    let inode = fs.attributes(ino)?;
    let is_link = inode.kind == FileKind::Symlink;
    let attributes = Attributes {
        mode: (inode.kind as u32) << 12 | inode.permissions,
        uid: inode.owner.uid,
        gid: inode.owner.gid,
        device: inode.device,
        target: if is_link { fs.target(ino)? } else { Vec::new() },
        xattrs: fs.xattrs(ino)?,
    };
    let size = inode.size * u64::from(inode.kind == FileKind::Regular);
    Ok(File::new(size, attributes, inode.modified.into()))
}

pub(super) fn read_entries(fs: &mut VolumeFs, directory: Ino) -> FsResult<Vec<DirEntry>> {
    let mut entries = fs.list(directory, 0, usize::MAX)?;
    entries.retain(|entry| !matches!(&entry.name[..], b"." | b".."));
    Ok(entries)
}

/// The last name that each inode was seen under, for the paths of a report.
#[derive(Default)]
pub(super) struct Paths(HashMap<Ino, (Ino, String)>);

impl Paths {
    pub fn note(&mut self, ino: Ino, (directory, name): (Ino, &[u8])) {
        self.0.insert(ino, (directory, unicode(name)));
    }

    pub fn of_name(&mut self, fs: &mut VolumeFs, (directory, name): (Ino, &[u8])) -> Arc<str> {
        match directory {
            Ino::ROOT => unicode(name).into(),
            _ => format!("{}/{}", self.of(fs, directory), unicode(name)).into(),
        }
    }

    pub fn of(&mut self, fs: &mut VolumeFs, mut ino: Ino) -> Arc<str> {
        let mut names = Vec::new();
        while ino != Ino::ROOT && names.len() < MAX_PATH_DEPTH {
            let (directory, name) = self.name_of(fs, ino);
            names.insert(0, name);
            ino = directory;
        }
        names.extend(names.is_empty().then(|| ".".to_owned()));
        names.join("/").into()
    }

    fn name_of(&mut self, fs: &mut VolumeFs, ino: Ino) -> (Ino, String) {
        if !self.0.contains_key(&ino)
            && let Ok(Inode { parent, .. }) = fs.attributes(ino)
        {
            for entry in read_entries(fs, parent).unwrap_or_default() {
                let name = (parent, unicode(&entry.name));
                self.0.entry(entry.ino).or_insert(name);
            }
        }
        let nameless = || (Ino::ROOT, "(the file without a name)".to_owned());
        self.0.entry(ino).or_insert_with(nameless).clone()
    }
}
