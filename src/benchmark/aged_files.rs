//! The two places where aging keeps its files: a mounted filesystem of any kind, and an image of memsfs.

use std::{
    fs::File,
    io::{self, ErrorKind},
    path::{Path, PathBuf},
};

use nix::fcntl::{FallocateFlags, fallocate};

use crate::{
    error::Error,
    fs::{
        Applied, BLOCK_BYTES, Fallocate, FileKind, FsError, Ino, IoMode, NewFile, Operation, Owner,
    },
    timing::Plan,
    volume::{Volume, commit_until_clean},
};

#[derive(Clone, Copy)]
pub(super) enum Content {
    Reserved(u64),
    Written(u64),
}

pub(super) trait AgedFiles {
    type Directory: Clone;

    fn available_bytes(&self) -> io::Result<u64>;
    fn add_directory(&self, parent: &Self::Directory, name: &str) -> io::Result<Self::Directory>;
    fn add_file(&self, directory: &Self::Directory, name: &str, content: Content)
    -> io::Result<()>;
    fn remove(&self, directory: &Self::Directory, name: &str) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
}

/// The path is a mount point.
impl AgedFiles for Path {
    type Directory = PathBuf;

    fn available_bytes(&self) -> io::Result<u64> {
        let space = nix::sys::statvfs::statvfs(self)?;
        Ok(space.blocks_available() * space.fragment_size())
    }

    fn add_directory(&self, parent: &PathBuf, name: &str) -> io::Result<PathBuf> {
        std::fs::create_dir(parent.join(name)).map(|()| parent.join(name))
    }

    fn add_file(&self, directory: &PathBuf, name: &str, content: Content) -> io::Result<()> {
        let path = directory.join(name);
        match content {
            Content::Written(bytes) => std::fs::write(path, vec![b'x'; bytes as usize]),
            Content::Reserved(bytes) => {
                let file = File::create(path)?;
                Ok(fallocate(file, FallocateFlags::empty(), 0, bytes as i64)?)
            }
        }
    }

    fn remove(&self, directory: &PathBuf, name: &str) -> io::Result<()> {
        std::fs::remove_file(directory.join(name))
    }

    fn sync(&self) -> io::Result<()> {
        Ok(nix::unistd::syncfs(File::open(self)?)?)
    }
}

fn io_error(error: FsError) -> io::Error {
    match error {
        FsError::NoSpace => ErrorKind::StorageFull.into(),
        error => io::Error::other(Error::from(error)),
    }
}

fn apply(volume: &Volume, operation: Operation<'_>) -> io::Result<Applied> {
    let applied = volume.with_files(&mut Plan::default(), |fs| fs.apply(operation));
    applied.map_err(io_error)
}

fn create(volume: &Volume, directory: Ino, name: &str, kind: FileKind) -> io::Result<Ino> {
    let operation = Operation::Create {
        directory,
        name: Some(name.as_bytes()),
        new: NewFile::new(kind, 0o755, Owner::of_this_process()),
    };
    let inode = apply(volume, operation)?.inode();
    inode.map(|inode| inode.ino).map_err(io_error)
}

/// It is not mounted, so no thread commits at a moment that the host chooses, and each file gets the same blocks every time.
impl AgedFiles for Volume {
    type Directory = Ino;

    fn available_bytes(&self) -> io::Result<u64> {
        let capacity = self.with_files(&mut Plan::default(), |fs| Ok(fs.capacity()));
        Ok(capacity.map_err(io_error)?.available_blocks * BLOCK_BYTES)
    }

    fn add_directory(&self, parent: &Ino, name: &str) -> io::Result<Ino> {
        create(self, *parent, name, FileKind::Directory)
    }

    fn add_file(&self, directory: &Ino, name: &str, content: Content) -> io::Result<()> {
        let ino = create(self, *directory, name, FileKind::Regular)?;
        let operation = match content {
            Content::Written(bytes) => Operation::Write {
                ino,
                offset: 0,
                data: &vec![b'x'; bytes as usize],
                io_mode: IoMode::Buffered,
            },
            Content::Reserved(bytes) => Operation::Fallocate {
                ino,
                offset: 0,
                bytes,
                how: Fallocate::Reserve { keep_size: false },
            },
        };
        apply(self, operation)?;
        let closed = self.with_files(&mut Plan::default(), |fs| fs.close(ino, false));
        closed.map_err(io_error)
    }

    fn remove(&self, directory: &Ino, name: &str) -> io::Result<()> {
        apply(self, Operation::Unlink((*directory, name.as_bytes()))).map(drop)
    }

    fn sync(&self) -> io::Result<()> {
        commit_until_clean(self).map_err(io::Error::other)
    }
}
