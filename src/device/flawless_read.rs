//! The usual case of a read: sectors that are on their home tips, and pass every check as they are. That
//! changes nothing, so two threads can share a long read.

use std::sync::LazyLock;

use parking_lot::Mutex;
use rayon::{ThreadPool, ThreadPoolBuilder};

use super::{block_device::BlockDevice, controller::Controller};
use crate::{
    error::Result,
    media::{Record, State},
    model::{Lbn, Span},
};

/// A shorter read is done before a second thread has woken.
const MIN_SHARED_BYTES: usize = 256 << 10;

/// The threads take this much at a time.
const PIECE_BYTES: usize = 32 << 10;

/// None on a host with one processor.
static SECOND_THREAD: LazyLock<Option<ThreadPool>> = LazyLock::new(|| {
    std::thread::available_parallelism()
        .ok()
        .filter(|count| count.get() > 1)?;
    ThreadPoolBuilder::new()
        .num_threads(1)
        .thread_name(|_| "verify".into())
        .build()
        .ok()
});

impl Controller {
    /// Fills in the sectors that are flawless or unwritten, and returns the others in order.
    pub(super) fn read_flawless(
        &self,
        span: Span,
        data: &mut [u8],
        may_share: bool,
    ) -> Result<Vec<Lbn>> {
        let second = (may_share && data.len() >= MIN_SHARED_BYTES).then(|| SECOND_THREAD.as_ref());
        let Some(second) = second.flatten() else {
            return self.read_pieces([(span.start, data)].into_iter());
        };
        let sectors = PIECE_BYTES.div_ceil(self.sector_bytes());
        let starts = span.lbns().step_by(sectors);
        let pieces = Mutex::new(starts.zip(data.chunks_mut(sectors * self.sector_bytes())));
        let read = || self.read_pieces(std::iter::from_fn(|| pieces.lock().next()));
        let mut of_second = Ok(Vec::new());
        let mut others = second.in_place_scope(|scope| {
            scope.spawn(|_| of_second = read());
            read()
        })?;
        others.extend(of_second?);
        others.sort_unstable();
        Ok(others)
    }

    fn read_pieces<'a>(
        &self,
        pieces: impl Iterator<Item = (Lbn, &'a mut [u8])>,
    ) -> Result<Vec<Lbn>> {
        let layout = self.layout();
        let sector_bytes = self.sector_bytes();
        let mut record = Record::new(layout);
        let mut scratch = vec![0; layout.shape.subsectors()];
        let mut remaps = Vec::new();
        let mut others = Vec::new();
        let is_plain = !layout.compresses() && (self.noise.is_none() || self.is_muted);
        for (start, data) in pieces {
            let span = Span::new(start, (data.len() / sector_bytes) as u64);
            for ((site, offset), sector) in
                layout.sites(span).zip(data.chunks_exact_mut(sector_bytes))
            {
                if site.lbn == start {
                    self.image.look_ahead(offset);
                }
                self.table.remaps(&self.routes, site, &mut remaps);
                match self.image.state(site.lbn) {
                    State::Unwritten => sector.fill(0),
                    State::Written if remaps.is_empty() && is_plain => {
                        self.image.read_in_order(
                            offset,
                            (span.end() - site.lbn - 1) as usize,
                            &mut record,
                        )?;
                        if record.servo_holds(site)
                            && self
                                .codec
                                .is_flawless(site.lbn, record.codeword(), &mut scratch)
                        {
                            sector.copy_from_slice(&record.codeword().body[..sector_bytes]);
                        } else {
                            others.push(site.lbn);
                        }
                    }
                    _ => others.push(site.lbn),
                }
            }
        }
        Ok(others)
    }
}
