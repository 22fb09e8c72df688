//! Byte ranges on a device of sectors.

use std::ops::Range;

use super::block_device::BlockDevice;
use crate::{
    error::Result,
    model::{Lbn, Span},
    timing::Plan,
};

/// How a write of bytes went.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Written {
    All,
    /// The device cannot hold these sectors, and has taken the others.
    AllBut(Vec<Lbn>),
    /// A sector that is written in part cannot be read.
    Nothing,
}

impl From<Vec<Lbn>> for Written {
    fn from(refused: Vec<Lbn>) -> Self {
        if refused.is_empty() {
            Self::All
        } else {
            Self::AllBut(refused)
        }
    }
}

/// The sectors under some bytes, their size in bytes, and where in them those bytes are.
fn cover(
    device: &(impl BlockDevice + ?Sized),
    offset: u64,
    bytes: usize,
) -> (Span, usize, Range<usize>) {
    let sector = device.sector_bytes() as u64;
    let span = Span::between(
        Lbn(offset / sector),
        Lbn((offset + bytes as u64).div_ceil(sector)),
    );
    let head = (offset % sector) as usize;
    (span, (span.sectors * sector) as usize, head..head + bytes)
}

/// False if a sector cannot be read.
pub(crate) fn read_bytes(
    device: &mut (impl BlockDevice + ?Sized),
    offset: u64,
    data: &mut [u8],
    plan: &mut Plan,
) -> Result<bool> {
    let (span, whole, inside) = cover(device, offset, data.len());
    if whole == data.len() {
        return Ok(device.read(span.start, data, plan)?.is_empty());
    }
    let mut sectors = vec![0; whole];
    let lost = device.read(span.start, &mut sectors, plan)?;
    data.copy_from_slice(&sectors[inside]);
    Ok(lost.is_empty())
}

/// A sector that is written in part is read first, and if that fails nothing is written.
/// `is_last` says that nothing after the bytes in their sector matters.
pub(crate) fn write_bytes(
    device: &mut (impl BlockDevice + ?Sized),
    offset: u64,
    data: &[u8],
    is_last: bool,
    plan: &mut Plan,
) -> Result<Written> {
    let (span, whole, inside) = cover(device, offset, data.len());
    if whole == data.len() {
        return Ok(device.write(span.start, data, plan)?.into());
    }
    let mut sectors = vec![0; whole];
    let sector = device.sector_bytes();
    let keeps_head = inside.start > 0;
    let keeps_tail = inside.end < whole && !is_last && !(keeps_head && span.sectors == 1);
    for (_, nth) in [(keeps_head, 0), (keeps_tail, span.sectors - 1)]
        .into_iter()
        .filter(|end| end.0)
    {
        let into = &mut sectors[nth as usize * sector..][..sector];
        if !device.read(span.start + nth, into, plan)?.is_empty() {
            return Ok(Written::Nothing);
        }
    }
    sectors[inside].copy_from_slice(data);
    plan.then();
    Ok(device.write(span.start, &sectors, plan)?.into())
}

/// Zeroes bytes, and discards the whole sectors among them. One that is lost in part stays lost.
pub(crate) fn zero_bytes(
    device: &mut (impl BlockDevice + ?Sized),
    bytes: Range<u64>,
    discards: bool,
    plan: &mut Plan,
) -> Result<()> {
    let sector = device.sector_bytes() as u64;
    let whole_start = bytes.start.next_multiple_of(sector).min(bytes.end);
    let whole = whole_start..(bytes.end - bytes.end % sector).max(whole_start);
    let mut parts = vec![bytes.start..whole.start, whole.end..bytes.end];
    if discards && !whole.is_empty() {
        device.discard(Span::between(
            Lbn(whole.start / sector),
            Lbn(whole.end / sector),
        ))?;
    } else {
        parts.push(whole);
    }
    for part in parts.into_iter().filter(|part| !part.is_empty()) {
        let zeros = vec![0; (part.end - part.start) as usize];
        let lbn = Lbn(part.start / sector);
        // A read can fail through noise alone, and the old bytes must not come back after that.
        if write_bytes(device, part.start, &zeros, false, plan)? == Written::Nothing {
            device.mark_lost(Span::new(lbn, 1))?;
        }
    }
    Ok(())
}
