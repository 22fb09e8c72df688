//! The checker. A survey finds faults in stages, each with its remedy. A repair applies the remedies
//! of the earliest stage and surveys again, so that each stage can rely on those before it.

mod names;
mod scan;

use serde::{Deserialize, Serialize};

use self::scan::Survey;
use super::{
    core::{Fs, Tally, space::Purpose},
    error::{FsError, Outcome},
    format::{
        block::Run,
        extent::{Content, Extent},
        inode::{FileKind, Inode},
        key::{Ino, Key},
        superblock::Superblock,
    },
    tree::{Bounds, Depth, Sight},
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

enum Remedy {
    Prune(Bounds),
    Put(Key, Vec<u8>),
    Remove(Key),
    Adopt(Ino),
    Recount(Tally),
}

struct Finding {
    stage: Stage,
    description: String,
    remedies: Vec<Remedy>,
}

impl Finding {
    /// The first two stages give up what is damaged. The later ones only add names, and correct counts
    /// and copies.
    fn loses_nothing(&self) -> bool {
        let recounts = |remedy: &Remedy| matches!(remedy, Remedy::Recount(_));
        self.stage > Stage::Items
            || (self.stage == Stage::Items && self.remedies.iter().all(recounts))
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
    pub fn check(&mut self) -> Outcome<CheckReport> {
        Ok(self.survey()?.report(Vec::new()))
    }

    /// Repairs if that loses nothing, and otherwise only checks.
    pub fn repair_without_loss(&mut self) -> Outcome<CheckReport> {
        let survey = self.survey()?;
        if survey.findings.iter().all(Finding::loses_nothing) {
            return self.repair();
        }
        Ok(survey.report(Vec::new()))
    }

    /// Mends what can be mended, in one commit.
    pub fn repair(&mut self) -> Outcome<CheckReport> {
        let mut survey = self.survey()?;
        if survey.findings.is_empty() || survey.is_hopeless {
            return Ok(survey.report(Vec::new()));
        }
        let copies: Vec<_> = survey
            .findings
            .extract_if(.., |finding| finding.stage == Stage::Copies)
            .collect();
        survey
            .used_blocks()
            .for_each(|block| self.space.take(Run::one(block)));
        self.take_over_slots()?;
        let mut repaired = Vec::new();
        for _ in 0..MAX_ROUNDS {
            let stages = survey.findings.iter().map(|finding| finding.stage);
            let Some(stage) = stages.min().filter(|&stage| stage < Stage::Copies) else {
                break;
            };
            for finding in survey
                .findings
                .iter()
                .filter(|finding| finding.stage == stage)
            {
                finding
                    .remedies
                    .iter()
                    .try_for_each(|remedy| self.apply(remedy))?;
                repaired.push(finding.problem(true));
            }
            survey = self.survey()?;
        }
        // Tips that are dead and have no spare hold no copy, however often it is written.
        self.survey()?
            .moves
            .iter()
            .try_for_each(|remedy| self.apply(remedy))?;
        // A damaged image may have had the blocks that were let go in use twice.
        self.tree.take_retired();
        self.ledger.forget_freed_after(0);
        self.settle()?;
        let survey = self.survey()?;
        let remains = |copy: &&Finding| {
            survey
                .findings
                .iter()
                .any(|left| left.description == copy.description)
        };
        repaired.extend(
            copies
                .iter()
                .filter(|copy| !remains(copy))
                .map(|copy| copy.problem(true)),
        );
        Ok(survey.report(repaired))
    }

    fn apply(&mut self, remedy: &Remedy) -> Outcome<()> {
        if self.room(Purpose::Delete).is_none() {
            return Err(FsError::NoSpace);
        }
        self.ledger.note_change();
        match *remedy {
            Remedy::Prune(gap) => self.tree.prune(&mut self.disk, gap),
            Remedy::Put(key, ref value) => self.put(key, value),
            Remedy::Remove(key) => self.remove(key),
            Remedy::Adopt(ino) => self.adopt(ino),
            Remedy::Recount(tally) => {
                self.tally = tally;
                // A commit must have a changed tree to be worth making.
                self.update(Ino::ROOT, |_| {}).map(drop)
            }
        }
    }

    /// Gives a file without a name one in lost+found.
    fn adopt(&mut self, ino: Ino) -> Outcome<()> {
        let home = self.lost_and_found()?;
        let mut name = format!("#{}", ino.0);
        while self.entry(home, name.as_bytes())?.is_some() {
            name.push('_');
        }
        self.give_name(ino, (home, name.as_bytes()))
    }

    fn lost_and_found(&mut self) -> Outcome<Ino> {
        let mut name = LOST_AND_FOUND.to_owned();
        while let Some(entry) = self.entry(Ino::ROOT, name.as_bytes())? {
            if entry.kind == FileKind::Directory {
                return Ok(entry.ino);
            }
            name.push('_');
        }
        let owner = self.inode(Ino::ROOT)?.owner;
        let inode = Inode::new(Ino(self.tally.next_ino), FileKind::Directory, 0o700, owner);
        self.tally = Tally {
            next_ino: self.tally.next_ino + 1,
            inodes: self.tally.inodes + 1,
        };
        self.store(&inode)?;
        self.give_name(inode.ino, (Ino::ROOT, name.as_bytes()))
            .map(|()| inode.ino)
    }

    fn survey(&mut self) -> Outcome<Survey> {
        let mut survey = Survey::new(self.disk.blocks(), self.charter, self.tally);
        for &block in self.charter.slots.as_flattened() {
            let sound = Superblock::read(&mut self.disk, block)?.is_some();
            survey.see(Sight::Block(block));
            if !sound {
                survey.see(Sight::DamagedCopy {
                    block,
                    mended: false,
                });
            }
        }
        self.tree
            .walk(&mut self.disk, Depth::Copies, &mut |sight| {
                survey.see(sight)
            })?;
        // Nobody takes this plan, and it would grow with the tree.
        self.take_plan();
        survey.conclude();
        Ok(survey)
    }

    /// Rewrites the damaged copies of nodes and superblocks from their sound ones.
    pub fn mend_copies(&mut self) -> Outcome<()> {
        self.tree.walk(&mut self.disk, Depth::Copies, &mut |_| {})?;
        Superblock::mend(&mut self.disk, self.charter.slots)
    }
}

/// The remedy that makes some blocks of a file read as lost.
fn lose(ino: Ino, indexes: std::ops::Range<u64>) -> Vec<Remedy> {
    // An item counts its blocks in 32 bits. A sparse file of petabytes loses only their start.
    let starts = indexes.clone().step_by(u32::MAX as usize).take(1024);
    let extents = starts.map(|first| {
        Extent::new(
            first..indexes.end.min(first + u64::from(u32::MAX)),
            Content::Lost,
        )
    });
    extents
        .map(|extent| Remedy::Put(extent.key(ino), extent.encode().to_vec()))
        .collect()
}
