//! Sectors in and out of an enclosure.

use std::collections::BTreeSet;

use rangemap::RangeSet;

use super::{
    RaidDevice,
    journal::{Action, Update},
    parity::Strip,
};
use crate::{
    device::{BlockDevice, Member},
    error::{Error, ErrorKind, Result},
    media::{Flush, State},
    model::{Lbn, Span, Subregion},
    timing::Plan,
};

impl<M: Member> RaidDevice<M> {
    pub(super) fn blank(&self, band: Span, unknown: bool) -> Strip {
        Strip {
            bytes: vec![0; self.striping.bytes(band.sectors)],
            unknown: vec![unknown; band.sectors as usize],
        }
    }

    /// What the member has of a column. A *band* is the same sectors of every member, within a stripe.
    pub(super) fn read_strip(
        &mut self,
        column: usize,
        band: Span,
        plan: &mut Plan,
    ) -> Result<Strip> {
        let mut strip = self.blank(band, true);
        if let Some(member) = self
            .holder(column, band.start)
            .filter(|_| column < self.striping.data || !self.is_suspect)
            && let Some(lost) = self.on_member(member, plan, |member, plan| {
                member.read(band.start, &mut strip.bytes, plan)
            })?
        {
            strip.unknown.fill(false);
            lost.into_iter()
                .for_each(|lbn| strip.unknown[(lbn - band.start) as usize] = true);
        }
        Ok(strip)
    }

    /// Every column of a band, as far as it can be restored. Members get back what they had lost.
    pub(super) fn gather(
        &mut self,
        band: Span,
        read: Vec<(usize, Strip)>,
        plan: &mut Plan,
    ) -> Result<Vec<Strip>> {
        let mut strips = Vec::new();
        for column in 0..self.striping.columns {
            let known = read
                .iter()
                .find(|strip| strip.0 == column)
                .map(|strip| Ok(strip.1.clone()));
            strips.push(known.unwrap_or_else(|| self.read_strip(column, band, plan))?);
        }
        let before: Vec<Vec<bool>> = strips.iter().map(|strip| strip.unknown.clone()).collect();
        self.parity.restore(&mut strips);
        for (column, (strip, before)) in strips.iter().zip(before).enumerate() {
            let restored = band
                .lbns()
                .zip(before)
                .zip(&strip.unknown)
                .filter(|((_, was), is)| *was && !**is);
            for run in Span::runs(restored.map(|sector| sector.0.0)) {
                self.membership.restored_sectors =
                    self.membership.restored_sectors.saturating_add(run.sectors);
                if let Some(member) = self
                    .holder(column, band.start)
                    .filter(|_| self.is_writable() && !self.exceeds_redundancy())
                {
                    let bytes = &strip.bytes[self.striping.bytes(run.start - band.start)..]
                        [..self.striping.bytes(run.sectors)];
                    // The reader gets its bytes also if the host has no room for them.
                    let _ = plan.write_behind(|plan| {
                        self.on_member(member, plan, |member, plan| {
                            member.write(run.start, bytes, plan)
                        })
                    });
                }
            }
        }
        Ok(strips)
    }

    fn read_chunk(&mut self, span: Span, data: &mut [u8], plan: &mut Plan) -> Result<Vec<Lbn>> {
        let (column, band) = self.striping.locate(span);
        let mut strip = self.read_strip(column, band, plan)?;
        if !strip.is_known() {
            plan.then();
            strip = self
                .gather(band, vec![(column, strip)], plan)?
                .swap_remove(column);
        }
        data.copy_from_slice(&strip.bytes);
        for lbn in self.membership.lost.within(span) {
            strip.unknown[(lbn - span.start) as usize] = true;
        }
        let lost: Vec<Lbn> = span
            .lbns()
            .zip(strip.unknown)
            .filter_map(|(lbn, unknown)| unknown.then_some(lbn))
            .collect();
        lost.iter().for_each(|&lbn| {
            data[self.striping.bytes(lbn - span.start)..][..self.striping.bytes(1)].fill(0)
        });
        Ok(lost)
    }

    /// The parity by reading what is about to change, if all of that can be read.
    fn modified_parity(
        &mut self,
        band: Span,
        new: &[(usize, &[u8])],
        plan: &mut Plan,
    ) -> Result<Option<Vec<Strip>>> {
        if new
            .iter()
            .any(|(column, _)| self.holder(*column, band.start).is_none())
        {
            return Ok(None);
        }
        let columns = self.striping.data..self.striping.columns;
        let mut parity: Vec<Strip> = columns
            .clone()
            .map(|column| self.read_strip(column, band, plan))
            .collect::<Result<_>>()?;
        let mut is_sound = columns
            .zip(&parity)
            .all(|(column, strip)| strip.is_known() || self.holder(column, band.start).is_none());
        for &(column, bytes) in new {
            let mut change = self.read_strip(column, band, plan)?;
            is_sound &= change.is_known();
            change
                .bytes
                .iter_mut()
                .zip(bytes)
                .for_each(|(old, new)| *old ^= new);
            self.parity.add(column, &change.bytes, &mut parity);
        }
        plan.then();
        Ok(is_sound.then_some(parity))
    }

    /// The parity by reading what stays. Where some of that is lost, so is the parity.
    pub(super) fn fresh_parity(
        &mut self,
        band: Span,
        new: &[(usize, &[u8])],
        plan: &mut Plan,
    ) -> Result<Vec<Strip>> {
        let stays = |column: &usize| new.iter().all(|new| new.0 != *column);
        let mut rest = (0..self.striping.data)
            .filter(stays)
            .map(|column| Ok((column, self.read_strip(column, band, plan)?)))
            .collect::<Result<Vec<_>>>()?;
        if rest.iter().any(|strip| !strip.1.is_known()) {
            rest = self
                .gather(band, rest, plan)?
                .into_iter()
                .enumerate()
                .take(self.striping.data)
                .filter(|strip| stays(&strip.0))
                .collect();
        }
        plan.then();
        let mut parity = vec![self.blank(band, false); self.striping.parity()];
        for (column, bytes) in rest
            .iter()
            .map(|(column, strip)| (*column, &strip.bytes[..]))
            .chain(new.iter().copied())
        {
            self.parity.add(column, bytes, &mut parity);
        }
        for (nth, _) in rest
            .iter()
            .flat_map(|strip| strip.1.unknown.iter().enumerate())
            .filter(|sector| *sector.1)
        {
            parity
                .iter_mut()
                .for_each(|strip| strip.unknown[nth] = true);
        }
        Ok(parity)
    }

    /// Adds a band's parity columns to an update, except those that await the rebuild.
    pub(super) fn add_parity(&self, update: &mut Update, band: Span, parity: &[Strip]) {
        for (column, strip) in (self.striping.data..).zip(parity) {
            if let Some(member) = self.assigned_member(column, band.start) {
                update.add_strip(member, band.start, strip);
            }
        }
    }

    /// Writes some data columns of a band together with its parity.
    pub(super) fn write_band(
        &mut self,
        band: Span,
        new: &[(usize, &[u8])],
        plan: &mut Plan,
    ) -> Result<Vec<Lbn>> {
        let is_small = !new.is_empty() && 2 * new.len() <= self.striping.data;
        let modified = if is_small {
            self.modified_parity(band, new, plan)?
        } else {
            None
        };
        let parity = modified.map_or_else(|| self.fresh_parity(band, new, plan), Ok)?;
        let mut update = Update::new();
        for &(column, bytes) in new {
            self.assigned_member(column, band.start)
                .into_iter()
                .for_each(|member| update.add(Action::Write, member, band, bytes));
        }
        self.add_parity(&mut update, band, &parity);
        if self.commit(update, plan)?.is_empty() && !self.is_degraded() {
            return Ok(Vec::new());
        }
        let written = |lbn: &Lbn| {
            new.iter()
                .any(|new| new.0 == self.striping.locate(Span::new(*lbn, 1)).0)
        };
        Ok(self.lost_in(band).into_iter().filter(written).collect())
    }

    /// The data sectors of a band that are known to be beyond the parity.
    pub(super) fn lost_in(&self, band: Span) -> Vec<Lbn> {
        self.beyond_parity(band, |_, member| member.runs(band, State::Lost))
    }

    /// The data sectors of a band that are missing together with too many others. `missing` gives
    /// those of a live member, by its index.
    pub(super) fn beyond_parity(
        &self,
        band: Span,
        missing: impl Fn(usize, &M) -> Vec<Span>,
    ) -> Vec<Lbn> {
        let lost_of = |column| {
            let holder = self.holder(column, band.start);
            let runs = holder.and_then(|index| Some(missing(index, self.members[index].as_ref()?)));
            runs.unwrap_or(vec![band])
        };
        let lost: Vec<(usize, Span)> = (0..self.striping.columns)
            .flat_map(|column| lost_of(column).into_iter().map(move |run| (column, run)))
            .collect();
        let columns_at = |lbn: Lbn| {
            lost.iter()
                .filter(move |run| run.1.contains(lbn))
                .map(|run| run.0)
        };
        let beyond = band
            .lbns()
            .filter(|&lbn| columns_at(lbn).count() > self.striping.parity());
        beyond
            .flat_map(|lbn| {
                columns_at(lbn)
                    .filter(|&column| column < self.striping.data)
                    .map(move |column| self.striping.logical(column, lbn))
            })
            .collect()
    }

    /// Cuts a write to one stripe into the bands that each have the same columns throughout.
    fn write_stripe(&mut self, span: Span, data: &[u8], plan: &mut Plan) -> Result<Vec<Lbn>> {
        let striping = self.striping;
        let mut lost = Vec::new();
        let chunks: Vec<(usize, Span)> = span
            .cut_at(striping.chunk)
            .map(|chunk| striping.locate(chunk))
            .collect();
        let edges = Vec::from_iter(
            chunks
                .iter()
                .flat_map(|chunk| [chunk.1.start, chunk.1.end()])
                .collect::<BTreeSet<_>>(),
        );
        for band in edges
            .windows(2)
            .map(|edges| Span::between(edges[0], edges[1]))
        {
            let bytes_of = |column| {
                &data[striping.bytes(striping.logical(column, band.start) - span.start)..]
                    [..striping.bytes(band.sectors)]
            };
            let new: Vec<_> = chunks
                .iter()
                .filter(|chunk| chunk.1.contains(band.start))
                .map(|chunk| (chunk.0, bytes_of(chunk.0)))
                .collect();
            if !new.is_empty() {
                lost.extend(plan.alongside(0, |plan| self.write_band(band, &new, plan))?);
            }
        }
        Ok(lost)
    }

    pub(super) fn is_blank(&self, member: usize, span: Span) -> bool {
        self.members[member].as_ref().is_none_or(|member| {
            [State::Written, State::Lost]
                .iter()
                .all(|&state| member.runs(span, state).is_empty())
        })
    }

    /// The parity must follow, so a part of a stripe is zeroed before it is discarded.
    fn discard_chunk(&mut self, span: Span) -> Result<()> {
        let (column, band) = self.striping.locate(span);
        let mut update = Update::new();
        let holder = self.holder(column, band.start);
        if holder.map_or_else(
            || (0..self.members.len()).all(|member| self.is_blank(member, band)),
            |member| self.is_blank(member, band),
        ) {
            return Ok(());
        }
        self.write_band(
            band,
            &[(column, &vec![0; self.striping.bytes(band.sectors)])],
            &mut Plan::default(),
        )?;
        holder
            .into_iter()
            .for_each(|member| update.add(Action::Discard, member, band, &[]));
        let parity_columns = self.striping.data..self.striping.columns;
        for run in self.unused_by_others(column, band) {
            for member in parity_columns
                .clone()
                .filter_map(|column| self.holder(column, band.start))
            {
                update.add(Action::Discard, member, run, &[]);
            }
        }
        self.commit(update, &mut Plan::default()).map(drop)
    }

    /// The parts of a band in which the other data columns are known to hold nothing. Once `column` is discarded
    /// there too, they need no parity.
    fn unused_by_others(&self, column: usize, band: Span) -> Vec<Span> {
        let mut used = RangeSet::new();
        for other in (0..self.striping.data).filter(|&other| other != column) {
            let holder = self.holder(other, band.start);
            let Some(member) = holder.and_then(|member| self.members[member].as_ref()) else {
                return Vec::new();
            };
            for state in [State::Written, State::Lost] {
                used.extend(member.runs(band, state).into_iter().map(Span::range));
            }
        }
        used.gaps(&band.range())
            .map(|gap| Span::of_range(&gap))
            .collect()
    }

    fn discard_on_members(&mut self, span: Span) -> Result<()> {
        let width = self.striping.width();
        let chunk = self.striping.chunk;
        let first = span.start.0.div_ceil(width);
        let whole = first..(span.end().0 / width).max(first);
        let ends = [
            Span::between(span.start, Lbn(whole.start * width)),
            Span::between(Lbn(whole.end * width), span.end()),
        ];
        ends.into_iter()
            .flat_map(|end| end.overlap(span).cut_at(chunk))
            .try_for_each(|part| self.discard_chunk(part))?;
        let bands = Span::between(Lbn(whole.start * chunk), Lbn(whole.end * chunk));
        let mut update = Update::new();
        if bands.sectors == 0 || (0..self.members.len()).all(|member| self.is_blank(member, bands))
        {
            return Ok(());
        }
        let assigned: BTreeSet<usize> = self
            .membership
            .assignments()
            .map(|assignment| assignment.member)
            .collect();
        assigned
            .into_iter()
            .for_each(|member| update.add(Action::Discard, member, bands, &[]));
        self.commit(update, &mut Plan::default()).map(drop)
    }

    /// Comes after the sectors have their new bytes, so that a kill cannot bring the old ones back.
    fn unmark_lost(&mut self, span: Span) -> Result<()> {
        if self.membership.lost.within(span).next().is_none() {
            return Ok(());
        }
        let before = self.membership.lost.clone();
        self.membership.lost.remove(span);
        self.save_progress()
            .inspect_err(|_| self.membership.lost = before)
    }
}

impl<M: Member> BlockDevice for RaidDevice<M> {
    fn sector_bytes(&self) -> usize {
        self.striping.bytes(1)
    }

    fn sectors(&self) -> u64 {
        self.striping.stripes * self.striping.width()
    }

    fn read(&mut self, start: Lbn, data: &mut [u8], plan: &mut Plan) -> Result<Vec<Lbn>> {
        let mut lost = Vec::new();
        for chunk in self.span_of(start, data.len())?.cut_at(self.striping.chunk) {
            let part = &mut data[self.striping.bytes(chunk.start - start)..]
                [..self.striping.bytes(chunk.sectors)];
            lost.extend(plan.alongside(0, |plan| self.read_chunk(chunk, part, plan))?);
        }
        Ok(lost)
    }

    fn write(&mut self, start: Lbn, data: &[u8], plan: &mut Plan) -> Result<Vec<Lbn>> {
        let span = self.span_of(start, data.len())?;
        let mut lost = Vec::new();
        for stripe in span.cut_at(self.striping.width()) {
            lost.extend(self.write_stripe(
                stripe,
                &data[self.striping.bytes(stripe.start - start)..],
                plan,
            )?);
        }
        self.unmark_lost(span)?;
        lost.sort_unstable();
        Ok(lost)
    }

    /// A member that cannot be flushed is dead at its next use, which the parity may well cover.
    fn flush(&mut self) -> Flush {
        let tolerated = self.striping.parity().saturating_sub(self.missing_columns);
        let members: Vec<Flush> = self.members.iter_mut().flatten().map(M::flush).collect();
        let nvram = self.nvram.as_ref().map(|nvram| nvram.flush());
        Box::new(move || {
            let failures = members.into_iter().filter_map(|flush| flush().err());
            // A member on a full host is not dead.
            let is_fatal = |(nth, error): &(usize, Error)| {
                *nth >= tolerated || error.kind() == ErrorKind::HostFull
            };
            failures
                .enumerate()
                .find(is_fatal)
                .map(|failure| failure.1)
                .map_or(Ok(()), Err)
                .and_then(|()| nvram.map_or(Ok(()), |flush| flush()))
        })
    }

    fn discard(&mut self, span: Span) -> Result<()> {
        self.discard_on_members(self.within(span)?)?;
        self.unmark_lost(span)
    }

    /// The members keep the sectors' bytes, so that the parity goes on covering the rest of their bands.
    fn mark_lost(&mut self, span: Span) -> Result<()> {
        self.check_redundancy()?;
        self.membership.lost.insert(self.within(span)?);
        self.save_progress()
    }

    fn bad_sectors(&self) -> Vec<Span> {
        self.find_bad_sectors()
    }

    fn bad_sectors_version(&self) -> u64 {
        self.version_of_bad_sectors()
    }

    fn subregion(&self, lbn: Lbn) -> Option<Subregion> {
        Some(
            self.striping
                .member
                .subregion(self.striping.locate(Span::new(lbn, 1)).1.start),
        )
    }

    fn sectors_in_column(&self, lbn: Lbn) -> u64 {
        let chunk = self.striping.chunk;
        let width = self.striping.width();
        let stripes = self
            .striping
            .member
            .column_end(Lbn(lbn.0 / width * chunk))
            .0
            / chunk;
        (stripes.min(self.striping.stripes) * width)
            .saturating_sub(lbn.0)
            .max(1)
    }

    fn sectors_per_row(&self) -> u64 {
        Some(self.striping.member.sectors_per_row)
            .filter(|&row| self.striping.chunk.is_multiple_of(row))
            .unwrap_or(1)
    }

    /// Damage beyond the parity takes the same sectors of several members.
    fn fail_together(&self, a: Span, b: Span) -> bool {
        self.striping
            .locate(a)
            .1
            .overlap(self.striping.locate(b).1)
            .sectors
            > 0
    }
}
