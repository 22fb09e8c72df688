//! Enclosures and hybrids against a plain array of sectors, over members that live in memory.

mod enclosures;
mod hybrids;
pub(crate) mod power_cuts;
mod simulation;

use std::{collections::BTreeSet, mem::replace, panic::AssertUnwindSafe, sync::Arc};

use parking_lot::Mutex;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::{
    device::{BlockDevice, Member, unflushed::UnflushedWrites},
    error::Result,
    media::{Flush, Mode, State},
    model::{Lbn, Op, Span},
    timing::Plan,
};

const READ_WRITE: Mode = Mode::ReadWrite { host_sync: false };

/// Each sector holds one word again and again.
#[derive(Clone, Default)]
struct Medium {
    words: Vec<Option<u64>>,
    lost: BTreeSet<Lbn>,
    generation: u64,
    unflushed_words: UnflushedWrites<Lbn, Option<u64>>,
    unflushed_generations: UnflushedWrites<(), u64>,
}

impl Medium {
    fn flush(&mut self) {
        self.unflushed_words.flush();
        self.unflushed_generations.flush();
    }
}

/// The host that the members are on: what they hold, and how many more changes it lives to see.
#[derive(Default)]
struct Host {
    members: Vec<Medium>,
    changes_left: Option<u64>,
}

#[derive(Clone)]
struct MemoryMember(Arc<Mutex<Host>>, usize);

fn members(sizes: impl IntoIterator<Item = u64>) -> (Arc<Mutex<Host>>, Vec<MemoryMember>) {
    let medium = |sectors| Medium {
        words: vec![None; sectors as usize],
        ..Medium::default()
    };
    let host = Arc::new(Mutex::new(Host {
        members: sizes.into_iter().map(medium).collect(),
        changes_left: None,
    }));
    let count = host.lock().members.len();
    (
        Arc::clone(&host),
        (0..count)
            .map(|index| MemoryMember(Arc::clone(&host), index))
            .collect(),
    )
}

impl Host {
    /// Takes back any of the changes since each member's last flush.
    fn cut_power(&mut self, random: &mut Pcg64Mcg) {
        for medium in &mut self.members {
            for (lbn, word) in medium.unflushed_words.cut_power([0.5; 2], random) {
                medium.words[lbn.0 as usize] = word;
            }
            for ((), generation) in medium.unflushed_generations.cut_power([0.5; 2], random) {
                medium.generation = generation;
            }
            medium.flush();
        }
    }
}

/// Runs `work` until the host has seen `changes` changes. False if it got to its end.
fn is_killed(host: &Mutex<Host>, changes: u64, work: impl FnOnce()) -> bool {
    host.lock().changes_left = Some(changes);
    let killed = std::panic::catch_unwind(AssertUnwindSafe(work))
        .map_err(|panic| assert!(panic.is::<Host>()));
    host.lock().changes_left = None;
    killed.is_err()
}

impl MemoryMember {
    fn change<T>(&self, work: impl FnOnce(&mut Medium) -> T) -> Result<T> {
        let mut host = self.0.lock();
        if let Some(changes_left) = &mut host.changes_left {
            *changes_left = changes_left
                .checked_sub(1)
                .unwrap_or_else(|| std::panic::resume_unwind(Box::new(Host::default())));
        }
        Ok(work(&mut host.members[self.1]))
    }

    fn set(&self, span: Span, mut word: impl FnMut() -> Option<u64>) -> Result<()> {
        self.change(|medium| {
            medium.lost.retain(|lbn| !span.contains(*lbn));
            let store = |lbn: Lbn| (lbn, replace(&mut medium.words[lbn.0 as usize], word()));
            medium.unflushed_words.note_write(span.lbns().map(store));
        })
    }
}

fn words(data: &[u8]) -> impl Iterator<Item = u64> {
    data.chunks(512)
        .map(|sector| u64::from_le_bytes(*sector.last_chunk().unwrap()))
}

impl BlockDevice for MemoryMember {
    fn sector_bytes(&self) -> usize {
        512
    }

    fn sectors(&self) -> u64 {
        self.0.lock().members[self.1].words.len() as u64
    }

    fn read(&mut self, start: Lbn, data: &mut [u8], plan: &mut Plan) -> Result<Vec<Lbn>> {
        let span = self.span_of(start, data.len())?;
        let host = self.0.lock();
        let medium = &host.members[self.1];
        plan.access(Op::Read, span);
        for (lbn, sector) in span.lbns().zip(data.chunks_mut(512)) {
            sector.as_chunks_mut().0.fill(
                medium.words[lbn.0 as usize]
                    .filter(|_| !medium.lost.contains(&lbn))
                    .unwrap_or(0)
                    .to_le_bytes(),
            );
        }
        Ok(medium.lost.range(start..span.end()).copied().collect())
    }

    fn write(&mut self, start: Lbn, data: &[u8], plan: &mut Plan) -> Result<Vec<Lbn>> {
        let span = self.span_of(start, data.len())?;
        let mut words = words(data);
        plan.access(Op::Write, span);
        self.set(span, || words.next()).map(|()| Vec::new())
    }

    fn flush(&mut self) -> Flush {
        let member = self.clone();
        Box::new(move || member.change(Medium::flush))
    }

    fn discard(&mut self, span: Span) -> Result<()> {
        self.set(span, || None)
    }

    fn mark_lost(&mut self, span: Span) -> Result<()> {
        self.change(|medium| medium.lost.extend(span.lbns()))
    }
}

impl Member for MemoryMember {
    fn generation(&self) -> Result<u64> {
        Ok(self.0.lock().members[self.1].generation)
    }

    fn set_generation(&mut self, generation: u64) -> Result<()> {
        self.change(|medium| {
            let old = replace(&mut medium.generation, generation);
            medium.unflushed_generations.note_write([((), old)]);
        })
    }

    fn runs(&self, span: Span, state: State) -> Vec<Span> {
        let medium = &self.0.lock().members[self.1];
        Span::runs(span.lbns().filter(|lbn| {
            if medium.lost.contains(lbn) {
                state == State::Lost
            } else {
                state == State::Written && medium.words[lbn.0 as usize].is_some()
            }
        }))
    }
}

/// The plain array: for each sector, the words that it has had since the last flush.
struct Array {
    history: Vec<Vec<u64>>,
    random: Pcg64Mcg,
    next: Lbn,
}

impl Array {
    fn new(sectors: u64, seed: u64) -> Self {
        Self {
            history: vec![vec![0]; sectors as usize],
            random: Pcg64Mcg::seed_from_u64(seed),
            next: Lbn(0),
        }
    }

    fn write(&mut self, device: &mut impl BlockDevice, span: Span) {
        let new: Vec<u64> = span.lbns().map(|_| self.random.random()).collect();
        span.lbns()
            .zip(&new)
            .for_each(|(lbn, word)| self.history[lbn.0 as usize].push(*word));
        let data = new
            .iter()
            .map(|word| word.to_le_bytes().repeat(64))
            .collect::<Vec<_>>()
            .concat();
        assert_eq!(
            device
                .write(span.start, &data, &mut Plan::default())
                .unwrap(),
            []
        );
    }

    /// Insists that what comes back is right, and returns what does not come back. After a crash,
    /// any word since the last flush is right, and stays.
    fn read(&mut self, device: &mut impl BlockDevice, span: Span, after_crash: bool) -> Vec<Lbn> {
        let mut data = vec![0xee; span.sectors as usize * 512];
        let lost = device
            .read(span.start, &mut data, &mut Plan::default())
            .unwrap();
        for (lbn, word) in span
            .lbns()
            .zip(words(&data))
            .filter(|sector| lost.binary_search(&sector.0).is_err())
        {
            let history = &mut self.history[lbn.0 as usize];
            assert!(
                if after_crash {
                    history.contains(&word)
                } else {
                    history.last() == Some(&word)
                },
                "wrong bytes in {lbn:?}"
            );
            history.retain(|other| !after_crash || *other == word);
        }
        lost
    }

    fn unreadable(&mut self, device: &mut impl BlockDevice, after_crash: bool) -> Vec<Lbn> {
        self.read(
            device,
            Span::new(Lbn(0), self.history.len() as u64),
            after_crash,
        )
    }

    fn flush(&mut self, device: &mut impl BlockDevice) {
        device.flush()().unwrap();
        self.history
            .iter_mut()
            .for_each(|history| _ = history.drain(..history.len() - 1));
    }

    fn step(&mut self, device: &mut impl BlockDevice) {
        let sectors = self.history.len() as u64;
        let most = 1 << self.random.random_range(0..11);
        let start = if self.random.random_bool(0.4) {
            self.next.0 % sectors
        } else {
            self.random.random_range(0..sectors)
        };
        let span = Span::new(
            Lbn(start),
            self.random.random_range(1..=most).min(sectors - start),
        );
        self.next = span.end();
        match self.random.random_range(0..20) {
            0 | 1 => self.flush(device),
            2 => {
                span.lbns()
                    .for_each(|lbn| self.history[lbn.0 as usize].push(0));
                device.discard(span).unwrap();
            }
            3..10 => assert_eq!(self.read(device, span, false), []),
            _ => self.write(device, span),
        }
    }
}
