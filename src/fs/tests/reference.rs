//! A slow and obvious filesystem, and random operations that run on it and on the real one.

use std::{collections::BTreeMap, sync::Arc};

use rand::{RngExt, seq::IndexedRandom};

use super::*;

/// A disagreement, or a failure that the caller must judge.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("{0}")]
    Wrong(String),
    #[error(transparent)]
    Failed(#[from] FsError),
}

pub type Checked<T = ()> = Result<T, Failure>;

pub fn ensure(holds: bool, what: impl FnOnce() -> String) -> Checked {
    if holds {
        Ok(())
    } else {
        Err(Failure::Wrong(what()))
    }
}

type Name = (Ino, Vec<u8>);

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Reference {
    names: BTreeMap<Name, Ino>,
    pub files: BTreeMap<Ino, Arc<Vec<u8>>>,
    notes: BTreeMap<Ino, Vec<u8>>,
    /// What the last operation would have made of a file, had it not failed. A crash may show it.
    attempt: BTreeMap<Ino, Vec<u8>>,
}

/// What the reference holds in place of a sector that cannot be read.
pub const LOST_BYTE: u8 = 0xee;

/// The fewest free blocks with which nothing small may be refused.
const NEARLY_FULL: u64 = 8;

impl Reference {
    fn is_directory(&self, ino: Ino) -> bool {
        !self.files.contains_key(&ino)
    }

    fn children(&self, directory: Ino) -> impl Iterator<Item = (&Vec<u8>, Ino)> {
        self.names
            .iter()
            .filter(move |entry| entry.0.0 == directory)
            .map(|(name, ino)| (&name.1, *ino))
    }

    fn contains(&self, top: Ino, ino: Ino) -> bool {
        top == ino || self.children(top).any(|child| self.contains(child.1, ino))
    }

    fn inodes(&self) -> Vec<Ino> {
        [Ino::ROOT]
            .into_iter()
            .chain(self.names.values().copied())
            .collect()
    }

    fn any_name(&self, random: &mut Pcg64Mcg) -> Name {
        let directories: Vec<Ino> = self
            .inodes()
            .into_iter()
            .filter(|&ino| self.is_directory(ino))
            .collect();
        let nth = random.random_range(0..6);
        let directory = *directories[..directories.len().min(5)]
            .choose(random)
            .unwrap();
        (directory, vec![0xf8 + nth as u8; 1 + nth * 50])
    }

    fn forget_nameless(&mut self) {
        let alive = self.inodes();
        self.files.retain(|ino, _| alive.contains(ino));
        self.notes.retain(|ino, _| alive.contains(ino));
    }

    fn may_remove(&self, ino: Ino, as_directory: bool) -> FsResult<()> {
        match (self.is_directory(ino), as_directory) {
            (true, false) => Err(FsError::IsDirectory),
            (false, true) => Err(FsError::NotDirectory),
            _ if self.children(ino).next().is_some() => Err(FsError::NotEmpty),
            _ => Ok(()),
        }
    }

    fn rename(&mut self, from: &Name, to: &Name, rename_mode: RenameMode) -> FsResult<()> {
        let moved = *self.names.get(from).ok_or(FsError::NotFound)?;
        let other = self.names.get(to).copied();
        match (other, rename_mode) {
            (None, RenameMode::Exchange) => return Err(FsError::NotFound),
            (Some(_), RenameMode::NoReplace) => return Err(FsError::Exists),
            (Some(other), _) if other == moved => return Ok(()),
            _ if self.contains(moved, to.0) => return Err(FsError::Invalid),
            (Some(other), RenameMode::Exchange) if self.contains(other, from.0) => {
                return Err(FsError::Invalid);
            }
            (Some(other), RenameMode::Exchange) => _ = self.names.insert(from.clone(), other),
            _ => {
                other.map_or(Ok(()), |other| {
                    self.may_remove(other, self.is_directory(moved))
                })?;
                self.names.remove(from);
            }
        }
        self.names.insert(to.clone(), moved);
        Ok(())
    }

    fn add(&mut self, name: &Name, ino: Ino) -> FsResult<()> {
        if self.names.contains_key(name) {
            return Err(FsError::Exists);
        }
        self.names.insert(name.clone(), ino);
        Ok(())
    }

    /// One random operation on both. Files grow to about `scale` bytes.
    pub fn step<D: BlockDevice + 'static>(
        &mut self,
        fs: &mut Fs<D>,
        random: &mut Pcg64Mcg,
        scale: usize,
    ) -> Checked {
        self.attempt.clear();
        let files: Vec<Ino> = self.files.keys().copied().collect();
        match files.choose(random) {
            Some(&ino) if random.random_bool(0.65) => self.step_in_file(fs, ino, random, scale),
            file => self.step_in_names(fs, file.copied(), random),
        }
    }

    fn step_in_names<D: BlockDevice + 'static>(
        &mut self,
        fs: &mut Fs<D>,
        file: Option<Ino>,
        random: &mut Pcg64Mcg,
    ) -> Checked {
        let mut next = self.clone();
        let name = self.any_name(random);
        let other = self.any_name(random);
        let place = (name.0, &name.1[..]);
        let (got, expected) = match (random.random_range(0..12), file) {
            (0, Some(file)) => (fs.link(file, place).map(drop), next.add(&name, file)),
            (1, _) => {
                let note = random_bytes(random.random(), 1 << random.random_range(0..13));
                let got = fs.set_xattr(name.0, b"user.note", Some(&note), None);
                next.notes.insert(name.0, note);
                (got, Ok(()))
            }
            (2..=4, _) => {
                let as_directory = random.random_bool(0.3);
                let removed = next.names.remove(&name).ok_or(FsError::NotFound);
                (
                    fs.unlink(place, as_directory),
                    removed.and_then(|ino| self.may_remove(ino, as_directory)),
                )
            }
            (5..=7, _) => {
                let rename_mode = *[
                    RenameMode::Replace,
                    RenameMode::NoReplace,
                    RenameMode::Exchange,
                ]
                .choose(random)
                .unwrap();
                (
                    fs.rename(place, (other.0, &other.1), rename_mode),
                    next.rename(&name, &other, rename_mode),
                )
            }
            (choice, _) => {
                let kind = if choice == 8 {
                    FileKind::Directory
                } else {
                    FileKind::Regular
                };
                let made = fs.create(
                    name.0,
                    Some(&name.1),
                    NewFile::new(kind, 0o644, Owner::default()),
                );
                let ino = made.as_ref().map_or(Ino::NONE, |inode| inode.ino);
                next.files
                    .extend((kind == FileKind::Regular).then(|| (ino, Arc::default())));
                (made.map(drop), next.add(&name, ino))
            }
        };
        match got {
            Err(FsError::NoSpace) => return ensure_full(fs, 0),
            Err(error @ (FsError::Damaged(_) | FsError::Lost | FsError::Device(_))) => {
                return Err(error.into());
            }
            _ => ensure(got == expected, || {
                format!("{got:?} instead of {expected:?}")
            })?,
        }
        if got.is_ok() {
            next.forget_nameless();
            *self = next;
        }
        Ok(())
    }

    fn step_in_file<D: BlockDevice + 'static>(
        &mut self,
        fs: &mut Fs<D>,
        ino: Ino,
        random: &mut Pcg64Mcg,
        scale: usize,
    ) -> Checked {
        let old = Arc::clone(&self.files[&ino]);
        let unit = *[1, 1, 512, 4096].choose(random).unwrap();
        let most = scale >> random.random_range(0..6);
        let offset = if random.random_bool(0.3) {
            old.len()
        } else {
            random.random_range(0..most) / unit * unit
        };
        let end = offset + (random.random_range(0..most) / unit + 1) * unit;
        let io_mode = if random.random_bool(0.25) {
            IoMode::Direct
        } else {
            IoMode::Buffered
        };
        let mut new = old.to_vec();
        let keep_size = random.random();
        let done = match random.random_range(0..12) {
            0 if keep_size => fs.close(ino, false),
            0 => {
                let choices = [ZoneChoice::Auto, ZoneChoice::Center, ZoneChoice::Outer];
                let choice = *choices.choose(random).unwrap();
                move_file(fs, ino, choice)
            }
            1 | 2 => {
                let got = fs.read(ino, offset as u64, end - offset, io_mode)?;
                return ensure(
                    got == old[offset.min(old.len())..end.min(old.len())],
                    || format!("wrong bytes in {ino:?}"),
                );
            }
            3 | 4 => {
                new.resize(offset, 0);
                fs.truncate(ino, offset as u64)
            }
            choice @ 5..=7 => {
                let how = [
                    Fallocate::Punch,
                    Fallocate::Zero { keep_size },
                    Fallocate::Reserve { keep_size },
                ][choice - 5];
                new.resize(
                    if keep_size || choice == 5 {
                        old.len()
                    } else {
                        old.len().max(end)
                    },
                    0,
                );
                new.iter_mut()
                    .take(end)
                    .skip(offset)
                    .filter(|_| choice != 7)
                    .for_each(|byte| *byte = 0);
                fs.fallocate(ino, offset as u64, (end - offset) as u64, how)
            }
            _ => {
                let data = random_bytes(random.random(), end - offset);
                new.resize(old.len().max(end), 0);
                new[offset..end].copy_from_slice(&data);
                let mut done = 0;
                let mut write = || {
                    fs.write(ino, (offset + done) as u64, &data[done..], io_mode)
                        .map(|bytes| {
                            done += bytes;
                            done
                        })
                };
                std::iter::repeat_with(&mut write)
                    .find(|done| !matches!(done, Ok(done) if *done < data.len()))
                    .unwrap()
                    .map(drop)
            }
        };
        let Err(error) = done else {
            self.files.insert(ino, new.into());
            return Ok(());
        };
        self.attempt.insert(ino, new.clone());
        let size = fs.attributes(ino)?.size as usize;
        ensure(
            size >= old.len().min(new.len()) && size <= old.len().max(new.len()),
            || format!("{ino:?} has size {size}"),
        )?;
        self.files
            .insert(ino, observe(fs, ino, size, &[&old, &new])?.into());
        if error == FsError::NoSpace {
            ensure_full(fs, end - offset)
        } else {
            Err(error.into())
        }
    }

    /// Compares everything but the files' bytes.
    pub fn compare_tree<D: BlockDevice + 'static>(&self, fs: &mut Fs<D>) -> Checked {
        for ino in self.inodes() {
            let inode = fs.attributes(ino);
            ensure(
                !matches!(&inode, Err(FsError::Damaged(why)) if why.ends_with("is missing")),
                || format!("{ino:?} is missing"),
            )?;
            let inode = inode?;
            let note = fs.xattrs(ino)?.remove(&b"user.note"[..]);
            let expected = match self.files.get(&ino) {
                Some(data) => (
                    self.names.values().filter(|&&other| other == ino).count(),
                    data.len(),
                ),
                None => (
                    2 + self
                        .children(ino)
                        .filter(|child| self.is_directory(child.1))
                        .count(),
                    0,
                ),
            };
            let same = (inode.links as usize, inode.size as usize) == expected
                && note.as_ref() == self.notes.get(&ino);
            ensure(same, || {
                format!("{inode:?} should have links and size {expected:?}")
            })?;
            if self.is_directory(ino) {
                let mut listed: Vec<_> = fs
                    .list(ino, 2, usize::MAX)?
                    .into_iter()
                    .map(|e| (e.name, e.ino))
                    .collect();
                listed.sort();
                ensure(
                    listed.iter().map(|e| (&e.0, e.1)).eq(self.children(ino)),
                    || format!("wrong entries in {ino:?}"),
                )?;
            }
        }
        Ok(())
    }

    /// What a filesystem holds after a crash. `history` starts at the last commit that is known to
    /// have ended: the tree must be that of one of `commits`, and each byte one that the file had.
    pub fn recovered<D: BlockDevice + 'static>(
        fs: &mut Fs<D>,
        commits: &[&Self],
        history: &[Self],
    ) -> Checked<Self> {
        let results: Vec<_> = commits
            .iter()
            .map(|commit| commit.compare_tree(fs).map(|()| *commit))
            .collect();
        let mut found = results
            .into_iter()
            .reduce(|one, other| one.or(other))
            .unwrap()?
            .clone();
        for (ino, data) in &mut found.files {
            let versions = history.iter().flat_map(|past| {
                [
                    past.files.get(ino).map(|data| &**data),
                    past.attempt.get(ino),
                ]
            });
            let versions: Vec<&[u8]> = versions.flatten().map(Vec::as_slice).collect();
            *data = observe(fs, *ino, data.len(), &versions)?.into();
        }
        Ok(found)
    }
}

/// Only where there is room, because making room would be a commit that the reference does not know of.
fn move_file<D: BlockDevice + 'static>(
    fs: &mut Fs<D>,
    ino: Ino,
    choice: ZoneChoice,
) -> FsResult<()> {
    let blocks = fs.attributes(ino)?.blocks;
    let mut zones = [Zone::Center, Zone::Outer].into_iter();
    if !zones.all(|zone| fs.has_room_in(Some(zone), 2 * blocks)) {
        return Ok(());
    }
    let mut relocation = Relocation::new(&[(ino, FileKind::Regular)], choice);
    while fs.relocate_step(&mut relocation)? {}
    Ok(())
}

fn ensure_full<D: BlockDevice + 'static>(fs: &mut Fs<D>, bytes: usize) -> Checked {
    let free = fs.capacity().free_blocks;
    ensure(free < NEARLY_FULL + bytes as u64 / BLOCK_BYTES, || {
        format!("no space for {bytes} bytes in {free} blocks")
    })
}

/// Reads a file, each of whose bytes must be that of one of `versions`, unless it is lost.
fn observe<D: BlockDevice + 'static>(
    fs: &mut Fs<D>,
    ino: Ino,
    size: usize,
    versions: &[&[u8]],
) -> Checked<Vec<u8>> {
    let mut data = Vec::new();
    for offset in (0..size).step_by(512) {
        let sector = match fs.read(ino, offset as u64, 512, IoMode::Buffered) {
            Err(FsError::Lost) => {
                data.resize(size.min(offset + 512), LOST_BYTE);
                continue;
            }
            read => read?,
        };
        let whole = versions
            .iter()
            .any(|version| version.get(offset..offset + sector.len()) == Some(&sector));
        let known =
            |(at, byte): (usize, &u8)| versions.iter().any(|version| version.get(at) == Some(byte));
        ensure(whole || (offset..).zip(&sector).all(known), || {
            format!("wrong bytes at {offset} of {ino:?}")
        })?;
        data.extend(sector);
    }
    Ok(data)
}
