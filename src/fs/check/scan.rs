//! One pass over the tree: every item by itself, each file as a whole, and the use of blocks.

use std::collections::{BTreeMap, BTreeSet};

use super::finding::{CheckReport, Finding, Fix, Problem, Stage, lose};
use crate::fs::{
    format::{
        bitmap::{BLOCKS_PER_CHUNK, BitmapChunk, chunk_key, is_used, set_used},
        block::{BLOCK_BYTES, Block, BlockRange},
        dir_entry::{DirEntry, positions_of},
        extent::{Extent, ExtentState},
        inode::{FileKind, Inode, Owner},
        key::{Ino, ItemKind, Key, MAX_BLOB_BYTES, MAX_TARGET_BYTES, MAX_VALUE_BYTES, inode_key},
        parameters::FsParameters,
        superblock::Counters,
        xattrs,
        zone_choice::{ZoneChoice, zone_choice_key},
    },
    tree::{Bounds, Visit},
};

/// Inode numbers beyond this can only come from damage.
const MAX_INO: Ino = Ino(1 << 61);

/// The items of the file that the pass is in.
struct File {
    inode: Inode,
    xattrs: Vec<(Key, Vec<u8>)>,
    target: Vec<(Key, Vec<u8>)>,
    /// The names that share the last entry's hash.
    similar: Vec<DirEntry>,
    /// Where its last extent ended.
    mapped_until: u64,
    /// If extents after that are gone, the stage whose fixes take away the evidence.
    gap: Option<Stage>,
}

/// What a directory entry says, without its name.
#[derive(Clone, Copy)]
pub(super) struct EntryLink {
    pub key: Key,
    pub ino: Ino,
    pub kind: FileKind,
}

pub(super) struct Scan {
    blocks: u64,
    parameters: FsParameters,
    pub counters: Counters,
    pub findings: Vec<Finding>,
    /// With the root gone there is nothing to repair from.
    pub is_beyond_repair: bool,
    /// What takes the nodes with a damaged copy elsewhere.
    pub moves: Vec<Fix>,
    has_damaged_copy: bool,
    pub inodes: BTreeMap<Ino, Inode>,
    pub links: Vec<EntryLink>,
    pub orphans: BTreeSet<Ino>,
    has_log: bool,
    zone_choices: Vec<Ino>,
    file: Option<File>,
    extents: Vec<(Ino, Extent)>,
    metadata: BTreeSet<Block>,
    /// The bitmap as the tree has it, and as the extents say it should be.
    recorded: BTreeMap<u64, BitmapChunk>,
    actual: Vec<BitmapChunk>,
}

impl Scan {
    pub fn new(blocks: u64, parameters: FsParameters, counters: Counters) -> Self {
        Self {
            blocks,
            parameters,
            counters,
            findings: Vec::new(),
            is_beyond_repair: false,
            moves: Vec::new(),
            has_damaged_copy: false,
            inodes: BTreeMap::new(),
            links: Vec::new(),
            orphans: BTreeSet::new(),
            has_log: false,
            zone_choices: Vec::new(),
            file: None,
            extents: Vec::new(),
            metadata: BTreeSet::new(),
            recorded: BTreeMap::new(),
            actual: vec![[0; _]; blocks.div_ceil(BLOCKS_PER_CHUNK) as usize],
        }
    }

    pub fn find(
        &mut self,
        stage: Stage,
        description: String,
        fixes: impl IntoIterator<Item = Fix>,
    ) {
        self.findings.push(Finding {
            stage,
            description,
            fixes: fixes.into_iter().collect(),
        });
    }

    /// Comes before the tree, with the blocks of the intent log if its list of them is sound.
    pub fn visit_log(&mut self, blocks: Vec<Block>, damage: Option<String>) {
        self.has_log = !blocks.is_empty();
        blocks
            .into_iter()
            .for_each(|block| self.visit(Visit::Block(block)));
        if let Some(description) = damage {
            self.find(Stage::Log, description, []);
        }
    }

    pub fn visit(&mut self, visit: Visit<'_>) {
        match visit {
            Visit::Block(block) => {
                if block.0 >= self.blocks || !self.metadata.insert(block) {
                    self.is_beyond_repair = true;
                    self.find(
                        Stage::Tree,
                        format!(
                            "block {} cannot hold the metadata that is said to be there",
                            block.0
                        ),
                        [],
                    );
                }
            }
            Visit::DamagedCopy { repaired: true, .. } => {}
            Visit::DamagedCopy { block, .. } => {
                self.has_damaged_copy = !self.parameters.slots.as_flattened().contains(&block);
                self.find(
                    Stage::Copies,
                    format!("the copy of metadata in block {} is damaged", block.0),
                    [],
                );
            }
            Visit::Unreadable(gap) => self.visit_unreadable(gap),
            Visit::Item(key, value) => {
                // Writing the first item below it again gives the node new blocks.
                if std::mem::take(&mut self.has_damaged_copy) {
                    self.moves.push(Fix::Put(key, value.to_vec()));
                }

                if let Some(file) = self.file.take_if(|file| file.inode.ino != key.ino) {
                    self.end_file(file);
                }
                if self.visit_item(key, value).is_none() {
                    let description = format!(
                        "item {}/{} of inode {} is malformed or belongs to nothing",
                        key.kind.0, key.offset, key.ino.0
                    );
                    self.find(Stage::Items, description, [Fix::Remove(key)]);
                    self.suspect_extents(Stage::Items, key, Some(key));
                }
            }
        }
    }

    fn visit_unreadable(&mut self, gap: Bounds) {
        self.is_beyond_repair |= gap.level.is_none();
        let description = match (gap.level, gap.high) {
            (None, _) => {
                "the root of the tree has lost both copies, and with it every file".to_owned()
            }
            (_, None) => format!(
                "a tree node is lost, with items of inodes {} and up",
                gap.low.ino.0
            ),
            (_, Some(high)) => format!(
                "a tree node is lost, with items of inodes {} to {}",
                gap.low.ino.0, high.ino.0
            ),
        };
        self.find(Stage::Tree, description, [Fix::Prune(gap)]);
        self.suspect_extents(Stage::Tree, gap.low, gap.high);
    }

    /// Notes that the file's extents with keys from `low` to `high` are gone.
    fn suspect_extents(&mut self, stage: Stage, low: Key, high: Option<Key>) {
        if let Some(file) = &mut self.file {
            let (first, last) = ItemKind::EXTENT.from(file.inode.ino, 0).into_inner();
            if file.inode.kind == FileKind::Regular
                && low <= last
                && high.is_none_or(|high| high >= first)
            {
                file.gap = Some(file.gap.map_or(stage, |other| other.min(stage)));
            }
        }
    }

    /// What looks like a hole next to lost extents may have been data, and must not read as zeros.
    fn end_gap(&mut self, file: &mut File, until: u64) {
        let ino = file.inode.ino;
        let hole = file.mapped_until..until.min(file.inode.size.div_ceil(BLOCK_BYTES));
        if let Some(stage) = file.gap.take()
            && !hole.is_empty()
        {
            let description = format!(
                "inode {} has lost its blocks {} to {}",
                ino.0,
                hole.start,
                hole.end - 1
            );
            self.find(stage, description, lose(ino, hole));
        }
    }

    /// None if the item cannot stay.
    fn visit_item(&mut self, key: Key, value: &[u8]) -> Option<()> {
        match (key.ino, key.kind) {
            (Ino::NONE, ItemKind::BITMAP) if key.offset < self.actual.len() as u64 => {
                self.recorded.insert(key.offset, value.try_into().ok()?);
            }
            (Ino::NONE, ItemKind::ORPHAN) => _ = self.orphans.insert(Ino(key.offset)),
            (Ino::NONE, ItemKind::LOG) if self.has_log => {}
            (Ino::NONE, ItemKind::ZONE_CHOICE) => {
                ZoneChoice::decode(value)?;
                self.zone_choices.push(Ino(key.offset));
            }
            (ino, _) if ino == Ino::NONE || ino > MAX_INO => return None,
            (ino, ItemKind::INODE) if key.offset == 0 => {
                self.begin_file(
                    Inode::decode(ino, value)
                        .filter(|inode| ino != Ino::ROOT || inode.is_directory())?,
                );
            }
            (ino, kind) => {
                if self.file.is_none() && kind == ItemKind::ENTRY {
                    self.restore_directory(ino);
                }
                let mut file = self.file.take()?;
                let seen = self.visit_in_file(&mut file, key, value);
                self.file = Some(file);
                seen?;
            }
        }
        Some(())
    }

    fn begin_file(&mut self, inode: Inode) {
        self.inodes.insert(inode.ino, inode);
        let (xattrs, target, similar) = Default::default();
        self.file = Some(File {
            inode,
            xattrs,
            target,
            similar,
            mapped_until: 0,
            gap: None,
        });
    }

    /// Entries that have outlived their directory's inode get a new one.
    fn restore_directory(&mut self, ino: Ino) {
        let owner = self
            .inodes
            .get(&Ino::ROOT)
            .map_or(Owner::default(), |root| root.owner);
        let inode = Inode::new(
            ino,
            FileKind::Directory,
            if ino == Ino::ROOT { 0o755 } else { 0o700 },
            owner,
        );
        self.find(
            Stage::Items,
            format!("directory {} has lost its inode", ino.0),
            [rewrite(&inode)],
        );
        self.begin_file(inode);
    }

    fn visit_in_file(&mut self, file: &mut File, key: Key, value: &[u8]) -> Option<()> {
        match (key.kind, file.inode.kind) {
            (ItemKind::XATTRS, _) => file.xattrs.push((key, value.to_vec())),
            (ItemKind::TARGET, FileKind::Symlink) => file.target.push((key, value.to_vec())),
            (ItemKind::ENTRY, FileKind::Directory) => {
                let entry = DirEntry::decode(key, value)?;
                let positions = positions_of(&entry.name, self.parameters.salt);
                file.similar
                    .retain(|other| positions.contains(&other.position));
                if !positions.contains(&key.offset)
                    || file.similar.iter().any(|other| other.name == entry.name)
                {
                    return None;
                }
                self.links.push(EntryLink {
                    key,
                    ino: entry.ino,
                    kind: entry.kind,
                });
                file.similar.push(entry);
            }
            (ItemKind::EXTENT, FileKind::Regular) => {
                let extent = Extent::decode(key, value, self.blocks)
                    .filter(|extent| extent.first >= file.mapped_until)?;
                let past_the_end = extent.end() > file.inode.size.div_ceil(BLOCK_BYTES);
                if past_the_end
                    && !matches!(extent.state, ExtentState::Unwritten(_))
                    && !self.orphans.contains(&key.ino)
                {
                    return None;
                }
                self.end_gap(file, extent.first);
                file.mapped_until = extent.end();
                self.extents.push((key.ino, extent));
            }
            _ => return None,
        }
        Some(())
    }

    fn end_file(&mut self, mut file: File) {
        self.end_gap(&mut file, u64::MAX);
        let ino = file.inode.ino;
        let removal = |pieces: &[(Key, Vec<u8>)]| {
            pieces
                .iter()
                .map(|piece| Fix::Remove(piece.0))
                .collect::<Vec<_>>()
        };
        if whole(&file.xattrs, MAX_BLOB_BYTES)
            .and_then(|blob| xattrs::decode(&blob))
            .is_none()
        {
            self.find(
                Stage::Items,
                format!("the attributes of inode {} are incomplete", ino.0),
                removal(&file.xattrs),
            );
        }
        let target_bytes = whole(&file.target, MAX_TARGET_BYTES).map(|target| target.len() as u64);
        if file.inode.kind == FileKind::Symlink && target_bytes != Some(file.inode.size) {
            let fix = Fix::Remove(inode_key(ino));
            self.find(
                Stage::Items,
                format!("the target of link {} is incomplete", ino.0),
                [fix],
            );
        }
    }

    pub fn finish(&mut self) {
        if let Some(file) = self.file.take() {
            self.end_file(file);
        }
        if self.is_beyond_repair {
            return self.findings.retain(|finding| finding.stage == Stage::Tree);
        }
        if !self.inodes.contains_key(&Ino::ROOT) {
            self.restore_directory(Ino::ROOT);
        }
        let blocks = self.claim_extents();
        self.check_names(&blocks);
        for ino in std::mem::take(&mut self.zone_choices) {
            if !self.inodes.contains_key(&ino) {
                let description = format!("a zone is chosen for inode {}, which is gone", ino.0);
                self.find(
                    Stage::Counts,
                    description,
                    [Fix::Remove(zone_choice_key(ino))],
                );
            }
        }
        for nth in 0..self.actual.len() as u64 {
            let actual = self.actual[nth as usize];
            let key = chunk_key(nth);
            if actual != self.recorded.get(&nth).copied().unwrap_or([0; _]) {
                let fix = if actual == [0; _] {
                    Fix::Remove(key)
                } else {
                    Fix::Put(key, actual.to_vec())
                };
                let description = format!(
                    "the free space from block {} on disagrees with the extents",
                    nth * BLOCKS_PER_CHUNK
                );
                self.find(Stage::Counts, description, [fix]);
            }
        }
    }

    /// Builds the true bitmap, and returns the blocks of each file. Where two claim a block nobody
    /// knows whose bytes it has, so both lose it.
    fn claim_extents(&mut self) -> BTreeMap<Ino, u64> {
        let extents = std::mem::take(&mut self.extents).into_iter();
        let mut placed: Vec<(BlockRange, Ino, Extent)> = extents
            .filter_map(|(ino, e)| Some((e.run()?, ino, e)))
            .collect();
        placed.sort_unstable_by_key(|placed| placed.0.start);
        let mut blocks = BTreeMap::new();
        let mut claimed_until = Block(0);
        for (nth, &(run, ino, extent)) in placed.iter().enumerate() {
            let shared = run.start < claimed_until
                || placed
                    .get(nth + 1)
                    .is_some_and(|next| next.0.start < run.end())
                || self.metadata.range(run.start..run.end()).next().is_some();
            if shared {
                let description = format!(
                    "inode {} shares blocks from {} on with something else",
                    ino.0, run.start.0
                );
                self.find(
                    Stage::Items,
                    description,
                    lose(ino, extent.first..extent.end()),
                );
            }
            for block in BlockRange::between(run.start.max(claimed_until), run.end()).each() {
                set_used(
                    &mut self.actual[(block.0 / BLOCKS_PER_CHUNK) as usize],
                    block,
                    true,
                );
            }
            claimed_until = claimed_until.max(run.end());
            *blocks.entry(ino).or_default() += run.blocks;
        }
        blocks
    }

    pub fn used_blocks(&self) -> impl Iterator<Item = Block> {
        let holds_data =
            |block: &Block| is_used(&self.actual[(block.0 / BLOCKS_PER_CHUNK) as usize], *block);
        BlockRange::new(Block(0), self.blocks)
            .each()
            .filter(holds_data)
            .chain(self.metadata.iter().copied())
    }

    pub fn report(&self, mut problems: Vec<Problem>) -> CheckReport {
        problems.extend(self.findings.iter().map(|finding| finding.problem(false)));
        CheckReport {
            inodes: self.inodes.len() as u64,
            used_blocks: self.used_blocks().count() as u64,
            blocks: self.blocks,
            problems,
            is_beyond_repair: self.is_beyond_repair,
            damaged_files: Vec::new(),
            warnings: Vec::new(),
        }
    }
}

pub(super) fn rewrite(inode: &Inode) -> Fix {
    Fix::Put(inode_key(inode.ino), inode.encode())
}

/// A byte string from its pieces, if none is missing.
fn whole(pieces: &[(Key, Vec<u8>)], max_bytes: usize) -> Option<Vec<u8>> {
    let blob: Vec<u8> = pieces.iter().flat_map(|piece| &piece.1).copied().collect();
    let in_order = (0..).zip(pieces).all(|(nth, piece)| piece.0.offset == nth);
    let most = max_bytes.div_ceil(MAX_VALUE_BYTES);
    (in_order && pieces.len() <= most && blob.len() <= max_bytes).then_some(blob)
}
