//! The checker. A scan finds faults in stages, each with its fix. A repair applies the fixes
//! of the earliest stage and scans again, so that each stage can rely on those before it.

mod finding;
mod names;
mod scan;

pub use finding::{CheckReport, Problem};

use self::{
    finding::{Finding, Fix, Stage},
    scan::Scan,
};
use super::{
    alloc::reserve::Purpose,
    core::Fs,
    error::{FsError, FsResult},
    format::{
        inode::{FileKind, Inode},
        key::Ino,
    },
    tree::{Visit, WalkDepth},
};
use crate::device::BlockDevice;

/// More than any image has needed: a few for the stages, and for fixes that uncover faults.
const MAX_ROUNDS: usize = 32;

const LOST_AND_FOUND: &str = "lost+found";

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

    /// Repairs what can be repaired, in one commit.
    pub fn repair(&mut self) -> FsResult<CheckReport> {
        let mut scan = self.scan()?;
        if scan.findings.is_empty() || scan.is_beyond_repair {
            return Ok(scan.report(Vec::new()));
        }
        let copies: Vec<_> = scan
            .findings
            .extract_if(.., |finding| finding.stage == Stage::Copies)
            .collect();
        let mut repaired = Vec::from_iter(self.log_damage().map(|description| Problem {
            description,
            repaired: true,
        }));
        let has_log = self.has_log() || !repaired.is_empty();
        self.begin_repair(scan.used_blocks())?;
        // That has folded the log into the tree.
        if has_log {
            scan = self.scan()?;
        }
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
                finding
                    .fixes
                    .iter()
                    .try_for_each(|fix| self.apply_fix(fix))?;
                repaired.push(finding.problem(true));
            }
            scan = self.scan()?;
        }
        // Tips that are dead and have no spare hold no copy, however often it is written.
        self.scan()?
            .moves
            .iter()
            .try_for_each(|fix| self.apply_fix(fix))?;
        self.end_repair()?;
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

    fn apply_fix(&mut self, fix: &Fix) -> FsResult<()> {
        if self.available_blocks(Purpose::Delete).is_none() {
            return Err(FsError::NoSpace);
        }
        match *fix {
            Fix::Prune(gap) => self.prune_tree(gap),
            Fix::Put(key, ref value) => self.put_item(key, value),
            Fix::Remove(key) => self.remove_item(key),
            Fix::Reconnect(ino) => self.reconnect(ino),
            Fix::Recount(counters) => self.set_counters(counters),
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
        let inode = Inode::new(self.next_ino(), FileKind::Directory, 0o700, owner);
        self.insert_inode(&inode)?;
        self.give_name(inode.ino, (Ino::ROOT, name.as_bytes()))
            .map(|()| inode.ino)
    }

    fn scan(&mut self) -> FsResult<Scan> {
        let mut scan = Scan::new(self.io.blocks(), self.parameters(), self.counters());
        for &block in self.parameters().slots.as_flattened() {
            let sound = self.is_sound_superblock(block)?;
            scan.visit(Visit::Block(block));
            if !sound {
                scan.visit(Visit::DamagedCopy {
                    block,
                    repaired: false,
                });
            }
        }
        scan.visit_log(self.log_blocks(), self.log_damage());
        self.walk_tree(WalkDepth::Copies, &mut |visit| scan.visit(visit))?;
        // Nobody takes this plan, and it would grow with the tree.
        self.take_plan();
        scan.finish();
        Ok(scan)
    }
}
