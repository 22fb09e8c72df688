//! Carrying out a user's choice of a zone: moving files there, and putting a directory's files side by side again.
//!
//! Data is copied to new blocks, and the old ones stay until a commit no longer needs them. So a crash at any
//! moment leaves each block in its old place or in its new one.

use rustc_hash::FxHashSet;

use crate::{
    device::BlockDevice,
    fs::{
        alloc::{placement::PlacementHint, reserve::Purpose, zones::Zone},
        core::Fs,
        error::FsResult,
        format::{
            block::BlockRange,
            dir_entry::DirEntry,
            extent::{END_INDEX, Extent},
            inode::FileKind,
            key::{Ino, ItemKind},
            parameters::Layout,
            zone_choice::ZoneChoice,
        },
    },
};

/// One step moves about so many blocks, or does so many tasks.
const STEP: u64 = 64;

/// The files of a larger directory are arranged in several groups.
const MAX_GROUP_FILES: usize = 1024;

/// Blocks count as scattered if reading them takes more than one seek, and one more for every so many of them.
const BLOCKS_PER_SEEK: u64 = 128;

enum Task {
    /// Store the choice for a file, or for a directory and all that is below it.
    Choose(Ino),
    /// Decide which blocks of these files move. Siblings should lie together.
    Arrange { files: Vec<Ino>, are_siblings: bool },
    /// Move a file's blocks from `index` on: `all` of them, or those in the wrong zone.
    Move { ino: Ino, index: u64, all: bool },
}

/// One run over some files and directories, in steps between which they may change.
pub(crate) struct Relocation {
    choice: ZoneChoice,
    /// The last one comes next.
    tasks: Vec<Task>,
    seen: FxHashSet<Ino>,
    pub files: u64,
    pub moved_blocks: u64,
    /// Those that stay outside their zone, because it is full.
    pub misplaced_blocks: u64,
}

impl Relocation {
    pub fn new(targets: &[(Ino, FileKind)], choice: ZoneChoice) -> Self {
        let mut relocation = Self {
            choice,
            tasks: Vec::new(),
            seen: FxHashSet::default(),
            files: 0,
            moved_blocks: 0,
            misplaced_blocks: 0,
        };
        relocation.add(targets, false);
        relocation
    }

    /// The files and directories that it knows of so far.
    pub fn files_found(&self) -> u64 {
        self.seen.len() as u64
    }

    fn add(&mut self, targets: &[(Ino, FileKind)], are_siblings: bool) {
        let mut unseen = |wanted: FileKind| {
            let of_kind = targets.iter().filter(|target| target.1 == wanted);
            let inos = of_kind.map(|target| target.0);
            Vec::from_iter(inos.filter(|&ino| self.seen.insert(ino)))
        };
        let directories = unseen(FileKind::Directory);
        let files = unseen(FileKind::Regular);
        self.tasks
            .extend(directories.into_iter().rev().map(Task::Choose));
        for group in files.chunks(MAX_GROUP_FILES).rev() {
            self.tasks.push(Task::Arrange {
                files: group.to_vec(),
                are_siblings,
            });
            self.tasks.extend(group.iter().copied().map(Task::Choose));
        }
    }
}

impl<D: BlockDevice + 'static> Fs<D> {
    /// Whether it has zones to choose from.
    pub fn uses_zones(&self) -> bool {
        self.parameters().layout != Layout::Simple && self.has_subregions()
    }

    /// False where the middle subregion has no whole block, as with few or short rows.
    pub fn has_center(&self) -> bool {
        self.zones().center_blocks() > 0
    }

    /// False once all is done.
    pub fn relocate_step(&mut self, relocation: &mut Relocation) -> FsResult<bool> {
        let enough = relocation.moved_blocks + STEP;
        for _ in 0..STEP {
            if relocation.moved_blocks >= enough {
                break;
            }
            match relocation.tasks.pop() {
                None => return Ok(false),
                Some(Task::Choose(ino) | Task::Move { ino, .. }) if !self.exists(ino)? => {}
                Some(Task::Choose(ino)) => self.choose(relocation, ino)?,
                Some(Task::Arrange {
                    files,
                    are_siblings,
                }) => self.arrange(relocation, files, are_siblings)?,
                Some(Task::Move { ino, index, all }) => {
                    self.move_some(relocation, ino, index, all)?
                }
            }
        }
        Ok(true)
    }

    fn choose(&mut self, relocation: &mut Relocation, ino: Ino) -> FsResult<()> {
        self.reserve_space(0, Purpose::Modify)?;
        self.atomically(|fs| fs.set_zone_choice(ino, relocation.choice))?;
        if !self.inode(ino)?.is_directory() {
            relocation.files += 1;
            return self.write_back(ino);
        }
        let entries =
            self.scan_items(ItemKind::ENTRY.from(ino, 0), usize::MAX, DirEntry::decode)?;
        let mut targets = Vec::from_iter(entries.iter().map(|entry| (entry.ino, entry.kind)));
        targets.sort_unstable_by_key(|target| target.0);
        relocation.add(&targets, true);
        Ok(())
    }

    /// The zone that a file belongs in. None if the layout knows no zones.
    fn zone_for(&mut self, ino: Ino) -> FsResult<Option<Zone>> {
        let size = self.inode(ino)?.size;
        let choice = self.zone_choice(ino)?;
        let zone = choice.zone(size, self.parameters().small_file_limit);
        Ok(self.uses_zones().then_some(zone))
    }

    fn arrange(
        &mut self,
        relocation: &mut Relocation,
        files: Vec<Ino>,
        are_siblings: bool,
    ) -> FsResult<()> {
        let regroups = are_siblings && relocation.choice == ZoneChoice::Auto;
        let mut small_runs = Vec::new();
        let mut moves = Vec::new();
        for ino in files {
            if !self.exists(ino)? {
                continue;
            }
            let inode = self.inode(ino)?;
            let runs = Vec::from_iter(self.all_extents(ino)?.into_iter().filter_map(Extent::run));
            if inode.size > self.parameters().small_file_limit {
                moves.push((ino, Some(regroups && self.is_scattered(&runs))));
            } else {
                small_runs.extend(runs);
                moves.push((ino, None));
            }
        }
        small_runs.sort_unstable_by_key(|run| run.start);
        let small_blocks = small_runs.iter().map(|run| run.blocks).sum();
        let moves_small = regroups
            && self.is_scattered(&small_runs)
            && self.start_group(small_blocks, self.has_subregions());
        let tasks = moves.into_iter().rev().map(|(ino, all)| Task::Move {
            ino,
            index: 0,
            all: all.unwrap_or(moves_small),
        });
        relocation.tasks.extend(tasks);
        Ok(())
    }

    fn is_scattered(&self, runs: &[BlockRange]) -> bool {
        let seeks = runs
            .windows(2)
            .filter(|pair| !self.zones().is_next(pair[0], pair[1]));
        let blocks: u64 = runs.iter().map(|run| run.blocks).sum();
        seeks.count() as u64 > 1 + blocks / BLOCKS_PER_SEEK
    }

    /// Looks at the next extent, and moves its start if that has to move.
    fn move_some(
        &mut self,
        relocation: &mut Relocation,
        ino: Ino,
        index: u64,
        all: bool,
    ) -> FsResult<()> {
        let zone = self.zone_for(ino)?;
        self.reserve_space(0, Purpose::Modify)?;
        let inode = self.inode(ino)?;
        let Some(extent) = self.next_extent(ino, index)? else {
            return self.release_window(&inode);
        };
        let mut extent = extent.clip(index..END_INDEX);
        let part = extent.run().and_then(|run| self.zones().split(run).next());
        if let Some((part, here)) = part {
            extent.blocks = part.blocks;
            let is_misplaced = zone.is_some_and(|zone| zone != here);
            if all || is_misplaced {
                extent.blocks = extent.blocks.min(STEP);
                if self.has_room_in(zone, extent.blocks) {
                    let hint = PlacementHint {
                        size: inode.size,
                        growing: zone != Some(Zone::Center) && inode.blocks > STEP,
                    };
                    extent.blocks = self.move_blocks(ino, extent, hint)?;
                    relocation.moved_blocks += extent.blocks;
                } else if self.held_back_blocks() > 0 {
                    extent.blocks = 0;
                    self.commit_until_clean()?;
                } else if is_misplaced {
                    relocation.misplaced_blocks += extent.blocks;
                }
            }
        }
        let index = extent.end();
        relocation.tasks.push(Task::Move { ino, index, all });
        Ok(())
    }
}
