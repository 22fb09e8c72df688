//! What the layers above need from a device, whatever it is built of.

use crate::{
    error::{Error, Result},
    media::{Feature, Flush},
    model::{Lbn, Span, Subregion},
    timing::Plan,
};

/// Moves bytes at once, and writes down in a plan what that would have taken.
///
/// An `Err` concerns the whole device, such as a full host disk. Trouble with single sectors is
/// ordinary, and comes back as their numbers.
pub(crate) trait BlockDevice {
    fn sector_bytes(&self) -> usize;

    fn sectors(&self) -> u64;

    /// Reads whole sectors. Returns those that cannot be read; their part of `data` is zeros.
    fn read(&mut self, start: Lbn, data: &mut [u8], plan: &mut Plan) -> Result<Vec<Lbn>>;

    /// Writes whole sectors, each all or nothing. Returns those that the device cannot hold.
    fn write(&mut self, start: Lbn, data: &[u8], plan: &mut Plan) -> Result<Vec<Lbn>>;

    /// Writes the second copy of something. A device that chooses itself where written sectors go
    /// keeps these apart from the others, so that one failure does not take both copies.
    fn write_second_copy(&mut self, start: Lbn, data: &[u8], plan: &mut Plan) -> Result<Vec<Lbn>> {
        self.write(start, data, plan)
    }

    fn flush(&mut self) -> Flush;

    /// The sectors read as zeros from now on, and need not be rebuilt.
    fn discard(&mut self, span: Span) -> Result<()>;

    /// The sectors cannot be read until they are written again.
    fn mark_lost(&mut self, span: Span) -> Result<()>;

    /// Marks the device as one that only a release with this feature may open, or takes that mark away. That is
    /// durable with the next flush.
    fn set_feature(&mut self, _feature: Feature, _is_set: bool) -> Result<()> {
        Ok(())
    }

    /// The sectors that it knows it cannot store, in any order.
    fn bad_sectors(&self) -> Vec<Span> {
        Vec::new()
    }

    /// Changes whenever they may have changed, and is cheap to ask for.
    fn bad_sectors_version(&self) -> u64 {
        0
    }

    /// Where on a sled a sector lies, if it lies on one.
    fn subregion(&self, _lbn: Lbn) -> Option<Subregion> {
        None
    }

    /// At least this many sectors from `lbn` on lie in one column of subregions, or on no sled.
    fn sectors_in_column(&self, lbn: Lbn) -> u64 {
        self.subregion(lbn).map_or(self.sectors() - lbn.0, |_| 1)
    }

    /// A span that does not cross a multiple of this many sectors is read in one stroke.
    fn sectors_per_row(&self) -> u64 {
        1
    }

    /// Whether one failure beyond the device's redundancy can take sectors of both spans.
    fn fail_together(&self, _a: Span, _b: Span) -> bool {
        false
    }

    fn everything(&self) -> Span {
        Span::new(Lbn(0), self.sectors())
    }

    fn span_of(&self, start: Lbn, bytes: usize) -> Result<Span> {
        if !bytes.is_multiple_of(self.sector_bytes()) {
            return Err(Error::invalid(format!(
                "{bytes} bytes are not a whole number of sectors of {} bytes",
                self.sector_bytes()
            )));
        }
        self.within(Span::new(start, (bytes / self.sector_bytes()) as u64))
    }

    fn within(&self, span: Span) -> Result<Span> {
        let last = span.start.0.saturating_add(span.sectors.max(1) - 1);
        if last < self.sectors() {
            return Ok(span);
        }
        let end = self.sectors() - 1;
        Err(Error::invalid(format!(
            "there is no sector {last}; the device has sectors 0 to {end}"
        )))
    }
}
