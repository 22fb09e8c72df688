//! The record of physical damage: crashed tips and media defects.
//!
//! The controller never reads this record. It learns of damage by being told, through its codes, by
//! testing a tip, or when a tip that is to write finds no servo field.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::{
    layout::ImageLayout,
    tip_array::{BySlot, Role, TipId},
};
use crate::model::Geometry;

/// A round area of the medium that stores nothing, in bits from the center of one tip's region.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Defect {
    pub tip: TipId,
    pub x: i32,
    pub y: i32,
    pub radius: u32,
}

impl Defect {
    pub(super) fn covers(&self, g: &Geometry, cylinder: u64, row: u64) -> bool {
        let y = i64::from(self.y);
        let low = g.y_of(row);
        let dx = g.x_of(cylinder) - i64::from(self.x);
        let dy = y - y.clamp(low, low + g.pitch_bits as i64 - 1);
        (dx as f64).hypot(dy as f64) <= f64::from(self.radius)
    }

    /// The cylinders and rows that it covers in its tip's region.
    pub(super) fn positions(self, g: Geometry) -> impl Iterator<Item = (u64, u64)> {
        let near =
            move |&cylinder: &u64| g.x_of(cylinder).abs_diff(self.x.into()) <= self.radius.into();
        let columns = (0..g.cylinders).filter(near);
        let positions =
            columns.flat_map(move |cylinder| (0..g.rows_per_track).map(move |row| (cylinder, row)));
        positions.filter(move |&(cylinder, row)| self.covers(&g, cylinder, row))
    }

    /// The same area as each of the tip regions that it reaches sees it.
    pub(super) fn by_region(self, layout: &ImageLayout) -> Vec<Defect> {
        let (column, row) = layout.tips.on_chip(self.tip);
        let side = layout.geometry.cylinders as i32;
        let seen_from = |(right, up): (i32, i32)| {
            let tip = layout
                .tips
                .at(column + i64::from(right), row + i64::from(up))?;
            let defect = Defect {
                tip,
                x: self.x - right * side,
                y: self.y - up * side,
                ..self
            };
            defect.positions(layout.geometry).next().map(|_| defect)
        };
        (0..9)
            .map(|nth| (nth % 3 - 1, nth / 3 - 1))
            .filter_map(seen_from)
            .collect()
    }
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct Damage {
    pub crashed: BTreeSet<TipId>,
    pub defects: Vec<Defect>,
}

impl Damage {
    pub fn fits(&self, layout: &ImageLayout) -> bool {
        self.flaws().all(|(tip, _)| tip.0 < layout.tips.physical())
    }

    /// Each flaw with its tip: a defect, or None for a crash.
    fn flaws(&self) -> impl Iterator<Item = (TipId, Option<Defect>)> {
        let defects = self
            .defects
            .iter()
            .map(|&defect| (defect.tip, Some(defect)));
        self.crashed.iter().map(|&tip| (tip, None)).chain(defects)
    }

    pub fn by_slot(&self, layout: &ImageLayout) -> BySlot<Option<Defect>> {
        BySlot::new(&layout.tips, self.flaws())
    }

    /// The defects under each spare.
    pub fn by_spare(&self, layout: &ImageLayout) -> FxHashMap<TipId, Vec<Defect>> {
        let mut by_spare = FxHashMap::<TipId, Vec<Defect>>::default();
        for &defect in self
            .defects
            .iter()
            .filter(|defect| layout.tips.role(defect.tip) == Role::Spare)
        {
            by_spare.entry(defect.tip).or_default().push(defect);
        }
        by_spare
    }

    pub(super) fn is_damaged(&self, g: &Geometry, tip: TipId, cylinder: u64, row: u64) -> bool {
        let covered = |defect: &Defect| defect.tip == tip && defect.covers(g, cylinder, row);
        self.crashed.contains(&tip) || self.defects.iter().any(covered)
    }
}
