//! One node of the tree, in memory and as a block.

use zerocopy::{
    FromBytes, Immutable, IntoBytes, KnownLayout,
    little_endian::{U16, U64},
};

use crate::fs::format::{
    block::Page,
    key::{Ino, ItemKind, Key, MAX_VALUE_BYTES},
    pointer::Pointer,
};

pub(super) const CAPACITY: usize = size_of::<Page>() - size_of::<NodeHeader>();
const MAGIC: [u8; 4] = *b"node";
const MAX_LEVEL: u8 = 16;

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
struct NodeHeader {
    magic: [u8; 4],
    level: u8,
    items: U16,
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
struct ItemHeader {
    ino: U64,
    kind: u8,
    offset: U64,
    value_bytes: U16,
}

/// Names a dirty node, so that a child can change while its parent stays as it is. Later ones are higher.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct NodeId(pub u64);

#[derive(Debug, Clone, Copy)]
pub(super) enum ChildLink {
    Stored(Pointer),
    Dirty(NodeId),
}

/// What a parent promises about a child. Checking it keeps a damaged tree a tree: no node can be
/// reached twice, and no path is endless.
#[derive(Debug, Clone, Copy)]
pub(in crate::fs) struct Bounds {
    /// None for the root.
    pub level: Option<u8>,
    pub low: Key,
    /// The first key that is too high.
    pub high: Option<Key>,
}

impl Bounds {
    pub(super) const ROOT: Self = Self {
        level: None,
        low: Key::MIN,
        high: None,
    };

    pub(super) fn contains(self, key: Key) -> bool {
        self.low <= key && self.high.is_none_or(|high| key < high)
    }

    pub(super) fn admit(self, node: &Node) -> bool {
        match (node.keys.first(), node.keys.last()) {
            (Some(first), Some(last)) => {
                self.level.is_none_or(|level| level == node.level)
                    && self.low <= *first
                    && self.high.is_none_or(|high| *last < high)
            }
            _ => self.level.is_none() && node.level == 0,
        }
    }
}

/// A leaf, at level 0, has a value for each key. A branch has a child, none of whose keys is lower.
#[derive(Debug, Clone, Default)]
pub(super) struct Node {
    pub level: u8,
    pub keys: Vec<Key>,
    pub children: Vec<ChildLink>,
    /// Where each value ends in `values`.
    ends: Vec<u16>,
    values: Vec<u8>,
}

impl Node {
    pub fn branch(level: u8, children: [(Key, ChildLink); 2]) -> Self {
        let (keys, children) = children.into_iter().unzip();
        Self {
            level,
            keys,
            children,
            ..Self::default()
        }
    }

    fn start(&self, index: usize) -> usize {
        self.ends[..index].last().map_or(0, |&end| end.into())
    }

    pub fn value(&self, index: usize) -> &[u8] {
        &self.values[self.start(index)..self.start(index + 1)]
    }

    /// The child whose range has `key`.
    pub fn route(&self, key: Key) -> usize {
        self.keys
            .partition_point(|&low| low <= key)
            .saturating_sub(1)
    }

    pub fn bounds_of(&self, index: usize, own: Bounds) -> Bounds {
        Bounds {
            level: Some(self.level - 1),
            low: self.keys[index],
            high: self.keys.get(index + 1).copied().or(own.high),
        }
    }

    /// What the first `items` items take in a block.
    fn bytes_of(&self, items: usize) -> usize {
        let values = if self.level == 0 {
            self.start(items)
        } else {
            items * size_of::<Pointer>()
        };
        items * size_of::<ItemHeader>() + values
    }

    pub fn bytes(&self) -> usize {
        self.bytes_of(self.keys.len())
    }

    /// Sets a leaf's item, and returns its index.
    pub fn put(&mut self, key: Key, value: &[u8]) -> usize {
        let index = self.keys.binary_search(&key).unwrap_or_else(|index| {
            self.keys.insert(index, key);
            self.ends.insert(index, self.start(index) as u16);
            index
        });
        let old = self.start(index)..self.start(index + 1);
        if old.len() != value.len() {
            for end in &mut self.ends[index..] {
                *end = *end - old.len() as u16 + value.len() as u16;
            }
            let before = self.values.len();
            let after = self.values.len() - old.len() + value.len();
            self.values.resize(before.max(after), 0);
            self.values
                .copy_within(old.end..before, old.start + value.len());
            self.values.truncate(after);
        }
        self.values[old.start..][..value.len()].copy_from_slice(value);
        index
    }

    pub fn remove(&mut self, index: usize) {
        if self.level == 0 {
            self.put(self.keys[index], &[]);
            self.ends.remove(index);
        } else {
            self.children.remove(index);
        }
        self.keys.remove(index);
    }

    /// Keeps about `bytes` bytes of items, and returns the rest.
    pub fn split(&mut self, bytes: usize) -> Self {
        let kept = (1..self.keys.len())
            .rfind(|&items| self.bytes_of(items) <= bytes)
            .unwrap_or(1);
        let mut right = Self {
            level: self.level,
            keys: self.keys.split_off(kept),
            ..Self::default()
        };
        if self.level == 0 {
            let start = self.start(kept);
            right.values = self.values.split_off(start);
            right.ends = self
                .ends
                .drain(kept..)
                .map(|end| end - start as u16)
                .collect();
        } else {
            right.children = self.children.split_off(kept);
        }
        right
    }

    pub fn append(&mut self, right: &Self) {
        let start = self.values.len() as u16;
        self.keys.extend(&right.keys);
        self.children.extend_from_slice(&right.children);
        self.ends.extend(right.ends.iter().map(|end| end + start));
        self.values.extend(&right.values);
    }

    /// `pointers` are where a branch's children have been stored.
    pub fn encode(&self, pointers: &[Pointer]) -> Page {
        let header = NodeHeader {
            magic: MAGIC,
            level: self.level,
            items: (self.keys.len() as u16).into(),
        };
        let mut page = [0; _];
        let mut at = 0;
        let mut push = |bytes: &[u8]| {
            page[at..at + bytes.len()].copy_from_slice(bytes);
            at += bytes.len();
        };
        push(header.as_bytes());
        for (index, key) in self.keys.iter().enumerate() {
            let value = pointers
                .get(index)
                .map_or_else(|| self.value(index), Pointer::as_bytes);
            let item = ItemHeader {
                ino: key.ino.0.into(),
                kind: key.kind.0,
                offset: key.offset.into(),
                value_bytes: (value.len() as u16).into(),
            };
            push(item.as_bytes());
            push(value);
        }
        page
    }

    pub fn decode(page: &Page) -> Option<Self> {
        let (header, mut rest) = NodeHeader::ref_from_prefix(page).ok()?;
        let items = usize::from(header.items.get()).min(rest.len() / size_of::<ItemHeader>());
        let mut node = Self {
            level: header.level,
            keys: Vec::with_capacity(items),
            ..Self::default()
        };
        if node.level == 0 {
            node.ends.reserve_exact(items);
            node.values.reserve_exact(rest.len());
        }
        for _ in 0..header.items.get() {
            let (item, after) = ItemHeader::ref_from_prefix(rest).ok()?;
            let value;
            (value, rest) = after.split_at_checked(item.value_bytes.get().into())?;
            node.keys
                .push(ItemKind(item.kind).key(Ino(item.ino.get()), item.offset.get()));
            if node.level > 0 {
                node.children
                    .push(ChildLink::Stored(Pointer::read_from_bytes(value).ok()?));
            } else {
                node.values
                    .extend(Some(value).filter(|value| value.len() <= MAX_VALUE_BYTES)?);
                node.ends.push(node.values.len() as u16);
            }
        }
        node.values.shrink_to_fit();
        let sorted = node.keys.is_sorted_by(|a, b| a < b);
        (header.magic == MAGIC && node.level <= MAX_LEVEL && sorted).then_some(node)
    }
}
