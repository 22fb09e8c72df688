//! The copy of the controller's tables that each member keeps, and rebuilding the tables from it.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{
    lost_sectors::LostSectors,
    membership::{Assignment, Membership},
    shape::{Enclosure, Striping},
};
use crate::{
    array::files::member_file,
    error::{Error, Result},
    media::Nvram,
    model::Geometry,
};

/// So many fit a member's header beside the rows of the largest enclosure.
const MAX_LOST_RUNS: usize = 1024;

/// The membership table in a form that fits a member's header, and that a rebuild's progress does not change.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Backup {
    /// Orders the backups that have the same generation numbers.
    pub sequence: u64,
    replaced: BTreeSet<usize>,
    /// Each column's member as two hexadecimal digits, and a bit for each column that awaits the rebuild.
    rows: Vec<(String, u64)>,
    is_closed: bool,
    /// One for each member: as they are if the enclosure is closed, and else as they were before its first write.
    generations: Vec<u64>,
    first_generation: u64,
    #[serde(default, skip_serializing_if = "LostSectors::is_empty")]
    lost: LostSectors,
    /// Whether `lost` also has sectors between the runs of the membership table.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    is_lost_joined: bool,
}

impl Backup {
    pub fn new(membership: &Membership, striping: &Striping, generations: &[u64]) -> Self {
        let row = |row: &Vec<Assignment>| {
            let members = row.iter().map(|column| format!("{:02x}", column.member));
            let bits = row
                .iter()
                .rev()
                .map(|column| u64::from(column.rebuilt_stripes < striping.stripes));
            (members.collect(), bits.fold(0, |all, bit| all << 1 | bit))
        };
        let is_closed = membership.boot.is_none();
        let mut generations = if is_closed {
            generations.to_vec()
        } else {
            membership.flushed_generations.clone()
        };
        generations.resize(membership.files, 0);
        let lost = membership.lost.joined_to(MAX_LOST_RUNS);
        Self {
            sequence: membership.backup_sequence,
            replaced: membership.replaced.clone(),
            rows: membership.rows.iter().map(row).collect(),
            is_closed,
            generations,
            first_generation: membership.first_generation,
            is_lost_joined: lost != membership.lost,
            lost,
        }
    }

    fn age(&self) -> (u64, u64) {
        let generations = self.generations.iter().copied();
        (
            generations.fold(self.first_generation, u64::max),
            self.sequence,
        )
    }

    fn membership(&self, striping: &Striping) -> Option<Membership> {
        let row = |(members, awaiting): &(String, u64)| {
            let assignment = |column: usize| {
                let awaits = awaiting.checked_shr(column as u32)? & 1 == 1;
                Some(Assignment {
                    member: usize::from_str_radix(members.get(2 * column..2 * column + 2)?, 16)
                        .ok()?,
                    rebuilt_stripes: if awaits { 0 } else { striping.stripes },
                })
            };
            (0..striping.columns).map(assignment).collect()
        };
        let membership = Membership {
            files: self.generations.len(),
            replaced: self.replaced.clone(),
            rows: self.rows.iter().map(row).collect::<Option<_>>()?,
            // The journal is gone, as it is after a crash of the host.
            boot: (!self.is_closed).then(|| "unknown".to_owned()),
            flushed_generations: self.generations.clone(),
            first_generation: self.first_generation,
            restored_sectors: 0,
            backup_sequence: self.sequence,
            lost: self.lost.clone(),
        };
        membership.fits(striping).then_some(membership)
    }
}

/// Orders the backups of an enclosure from old to new. None if it is not one.
pub(crate) fn age_of_backup(backup: &serde_json::Value) -> Option<(u64, u64)> {
    Backup::deserialize(backup).ok().map(|backup| backup.age())
}

/// Stores the tables of the newest `backup` in a new `nvram`. `found` has each member's generation number and
/// own backup. The next open tells stale members by these tables. Returns what could not be known.
pub(crate) fn recover_membership(
    nvram: &mut Nvram,
    (shape, geometry): (&Enclosure, Geometry),
    backup: &serde_json::Value,
    found: &BTreeMap<usize, (u64, serde_json::Value)>,
) -> Result<Vec<String>> {
    let damaged = || Error::bad_image("the backup in the members is damaged");
    let backup = Backup::deserialize(backup).map_err(|_| damaged())?;
    let mut membership = backup
        .membership(&Striping::new(shape, geometry)?)
        .ok_or_else(damaged)?;
    let mut doubts = Vec::new();
    if !backup.is_closed {
        doubts.push("the enclosure was not closed cleanly, so the parity is computed again from the data. An interrupted write may be incomplete, and a member that was copied during the last mount cannot be told from the current one".to_owned());
    }
    if backup.is_lost_joined {
        doubts.push(format!("the enclosure had more than {MAX_LOST_RUNS} runs of lost sectors, so some sectors between them now count as lost too"));
    }
    // Every live member gets the backup before the first write. So once there has been a write, a member
    // with an earlier backup is from before this mount, even if its generation number is the recorded one.
    let is_of_last_mount = |own: &serde_json::Value| {
        !backup.is_closed
            && Backup::deserialize(own)
                .is_ok_and(|own| own.first_generation == backup.first_generation)
    };
    let was_written = found
        .values()
        .any(|(generation, own)| is_of_last_mount(own) && *generation >= backup.first_generation);
    for (index, &recorded) in backup.generations.iter().enumerate() {
        let name = member_file(index);
        let mut generation = recorded;
        let is_replaced = backup.replaced.contains(&index);
        match found.get(&index) {
            None if is_replaced => {}
            None => doubts.push(format!("{name} is missing or damaged, so nothing shows whether it was written after the others")),
            Some((own, of)) if !is_replaced && is_of_last_mount(of) => generation = *own,
            Some((own, _)) if !is_replaced && !was_written && *own == recorded => {}
            Some((own, _)) if *own > backup.age().0 => {
                return Err(Error::bad_image(format!(
                    "{name} was written after its backup was made, by an older memsfs; restore the whole directory from a copy"
                )));
            }
            Some(_) => {
                doubts.push(format!("{name} is stale or from another copy, and is not used"));
                // After an unclean close, the generation number alone would not keep it out.
                membership.replaced.extend(was_written.then_some(index));
            }
        }
        nvram.set_generation(index, generation)?;
    }
    nvram.set_state(&membership).map(|()| doubts)
}
