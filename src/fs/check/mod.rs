//! The checker. A survey finds faults in stages, each with its remedy. A repair applies the remedies
//! of the earliest stage and surveys again, so that each stage can rely on those before it.

mod names;
mod scan;

use serde::{Deserialize, Serialize};

use self::scan::Scan;
use super::{
    core::{Counters, Fs, space::Purpose},
    error::{FsError, FsResult},
    format::{
        block::BlockRange,
        extent::{Extent, ExtentState},
        inode::{FileKind, Inode},
        key::{Ino, Key},
        superblock::Superblock,
    },
    tree::{Bounds, Visit, WalkDepth},
};
use crate::device::BlockDevice;

/// More than any image has needed: a few for the stages, and for remedies that uncover faults.
const MAX_ROUNDS: usize = 32;

const LOST_AND_FOUND: &str = "lost+found";

/// One thing that is wrong with a filesystem.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Problem {
    /// What is wrong, in a sentence.
    pub description: String,
    /// Whether a repair has dealt with it.
    pub repaired: bool,
}

/// The result of a check or a repair.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CheckReport {
    /// Files of all kinds, directories too.
    pub inodes: u64,
    /// Blocks that hold data or metadata.
    pub used_blocks: u64,
    /// All 4 KiB blocks of the device.
    pub blocks: u64,
    /// Empty if the filesystem is clean.
    pub problems: Vec<Problem>,
    /// Whether the root of the tree or every superblock is lost, so that nothing can be recovered.
    pub is_beyond_repair: bool,
    /// Files that cannot be read in full. That is no fault of the filesystem's structure.
    pub damaged_files: Vec<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Stage {
    Tree,
    Items,
    Names,
    Counts,
    /// Copies that cannot be mended stand in nothing's way.
    Copies,
}

enum Fix {
    Prune(Bounds),
    Put(Key, Vec<u8>),
    Remove(Key),
    Reconnect(Ino),
    Recount(Counters),
}

struct Finding {
    stage: Stage,
    description: String,
    fixes: Vec<Fix>,
}

impl Finding {
    /// The first two stages give up what is damaged. The later ones only add names, and correct counts
    /// and copies.
    fn loses_nothing(&self) -> bool {
        let recounts = |fix: &Fix| matches!(fix, Fix::Recount(_));
        self.stage > Stage::Items || (self.stage == Stage::Items && self.fixes.iter().all(recounts))
    }

    fn problem(&self, repaired: bool) -> Problem {
        Problem {
            description: self.description.clone(),
            repaired,
        }
    }
}

impl<D: BlockDevice + 'static> Fs<D> {
    /// Checks a filesystem that was just opened, and changes nothing.
    pub fn check(&mut self) -> FsResult<CheckReport> {
        Ok(self.scan()?.report(Vec::new()))
    }

    /// Repairs if that loses nothing, and otherwise only checks.
    pub fn repair_without_loss(&mut self) -> FsResult<CheckReport> {
        let scan = self.scan()?;
        if scan.findings.iter().all(Finding::loses_nothing) {
            return self.repair();
        }
        Ok(scan.report(Vec::new()))
    }

    /// Mends what can be mended, in one commit.
    pub fn repair(&mut self) -> FsResult<CheckReport> {
        let mut scan = self.scan()?;
        if scan.findings.is_empty() || scan.is_beyond_repair {
            return Ok(scan.report(Vec::new()));
        }
        let copies: Vec<_> = scan
            .findings
            .extract_if(.., |finding| finding.stage == Stage::Copies)
            .collect();
        scan.used_blocks()
            .for_each(|block| self.allocator.claim(BlockRange::one(block)));
        self.take_over_slots()?;
        let mut repaired = Vec::new();
        for _ in 0..MAX_ROUNDS {
            let stages = scan.findings.iter().map(|finding| finding.stage);
            let Some(stage) = stages.min().filter(|&stage| stage < Stage::Copies) else {
                break;
            };
            for finding in scan
                .findings
                .iter()
                .filter(|finding| finding.stage == stage)
            {
                finding.fixes.iter().try_for_each(|fix| self.apply(fix))?;
                repaired.push(finding.problem(true));
            }
            scan = self.scan()?;
        }
        // Tips that are dead and have no spare hold no copy, however often it is written.
        self.scan()?
            .moves
            .iter()
            .try_for_each(|fix| self.apply(fix))?;
        // A damaged image may have had the blocks that were let go in use twice.
        self.tree.take_retired();
        self.commit_state.forget_freed_after(0);
        self.commit_until_clean()?;
        let scan = self.scan()?;
        let remains = |copy: &&Finding| {
            scan.findings
                .iter()
                .any(|left| left.description == copy.description)
        };
        repaired.extend(
            copies
                .iter()
                .filter(|copy| !remains(copy))
                .map(|copy| copy.problem(true)),
        );
        Ok(scan.report(repaired))
    }

    fn apply(&mut self, fix: &Fix) -> FsResult<()> {
        if self.available_blocks(Purpose::Delete).is_none() {
            return Err(FsError::NoSpace);
        }
        self.commit_state.note_change();
        match *fix {
            Fix::Prune(gap) => self.tree.prune(&mut self.io, gap),
            Fix::Put(key, ref value) => self.put(key, value),
            Fix::Remove(key) => self.remove(key),
            Fix::Reconnect(ino) => self.reconnect(ino),
            Fix::Recount(counters) => {
                self.counters = counters;
                // A commit must have a changed tree to be worth making.
                self.update(Ino::ROOT, |_| {}).map(drop)
            }
        }
    }

    /// Gives a file without a name one in lost+found.
    fn reconnect(&mut self, ino: Ino) -> FsResult<()> {
        let home = self.lost_and_found()?;
        let mut name = format!("#{}", ino.0);
        while self.entry(home, name.as_bytes())?.is_some() {
            name.push('_');
        }
        self.give_name(ino, (home, name.as_bytes()))
    }

    fn lost_and_found(&mut self) -> FsResult<Ino> {
        let mut name = LOST_AND_FOUND.to_owned();
        while let Some(entry) = self.entry(Ino::ROOT, name.as_bytes())? {
            if entry.kind == FileKind::Directory {
                return Ok(entry.ino);
            }
            name.push('_');
        }
        let owner = self.inode(Ino::ROOT)?.owner;
        let inode = Inode::new(
            Ino(self.counters.next_ino),
            FileKind::Directory,
            0o700,
            owner,
        );
        self.counters = Counters {
            next_ino: self.counters.next_ino + 1,
            inodes: self.counters.inodes + 1,
        };
        self.store(&inode)?;
        self.give_name(inode.ino, (Ino::ROOT, name.as_bytes()))
            .map(|()| inode.ino)
    }

    fn scan(&mut self) -> FsResult<Scan> {
        let mut scan = Scan::new(self.io.blocks(), self.parameters, self.counters);
        for &block in self.parameters.slots.as_flattened() {
            let sound = Superblock::read(&mut self.io, block)?.is_some();
            scan.visit(Visit::Block(block));
            if !sound {
                scan.visit(Visit::DamagedCopy {
                    block,
                    repaired: false,
                });
            }
        }
        self.tree
            .walk(&mut self.io, WalkDepth::Copies, &mut |visit| {
                scan.visit(visit)
            })?;
        // Nobody takes this plan, and it would grow with the tree.
        self.take_plan();
        scan.conclude();
        Ok(scan)
    }

    /// Rewrites the damaged copies of nodes and superblocks from their sound ones.
    pub fn repair_copies(&mut self) -> FsResult<()> {
        self.tree
            .walk(&mut self.io, WalkDepth::Copies, &mut |_| {})?;
        Superblock::repair(&mut self.io, self.parameters.slots)
    }
}

/// The remedy that makes some blocks of a file read as lost.
fn lose(ino: Ino, indexes: std::ops::Range<u64>) -> Vec<Fix> {
    // An item counts its blocks in 32 bits. A sparse file of petabytes loses only their start.
    let starts = indexes.clone().step_by(u32::MAX as usize).take(1024);
    let extents = starts.map(|first| {
        Extent::new(
            first..indexes.end.min(first + u64::from(u32::MAX)),
            ExtentState::Lost,
        )
    });
    extents
        .map(|extent| Fix::Put(extent.key(ino), extent.encode().to_vec()))
        .collect()
}
