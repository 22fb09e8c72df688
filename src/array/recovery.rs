//! Rebuilding a lost or damaged `controller.nvram` from the backups in the array's other files.

use std::{collections::BTreeMap, fs::File, path::Path};

use serde::Deserialize;

use super::{
    directory::{ArrayConfig, ArrayDirectory, Manifest, MemberLabel},
    enclosure::{age_of_backup, recover_membership},
    files::{has_members, images_in, is_array},
    hybrid::{has_saved_map, recover_map},
};
use crate::{
    device::{Controller, DiskImage, Member},
    error::{Error, Result},
    media::{Feature, ImageLayout, Mode, Nvram, check_features, copy_access},
    text::show_path,
};

pub(crate) fn has_lost_nvram(path: &Path) -> bool {
    let is_damaged = |nvram: Nvram| {
        let is_hybrid = |manifest: Manifest| matches!(manifest.config, ArrayConfig::Hybrid(_));
        nvram.header().is_ok_and(is_hybrid) && !has_saved_map(&nvram)
    };
    let open = || Nvram::open_unless_damaged(path, Mode::ReadOnly);
    has_members(path) && (!is_array(path) || open().is_ok_and(|nvram| nvram.is_none_or(is_damaged)))
}

fn backup_in(label: &serde_json::Value) -> serde_json::Value {
    MemberLabel::deserialize(label).map_or(
        serde_json::Value::Null,
        |MemberLabel::Member { backup, .. }| backup,
    )
}

/// Of the array that has the most files in the directory.
fn newest_backup(path: &Path) -> Option<serde_json::Value> {
    let backup_of = |file: &Path| match Controller::peek(file) {
        Ok((header, _)) => Some(backup_in(&header.label)),
        Err(_) => DiskImage::backup(file),
    };
    let mut by_array = BTreeMap::<u64, Vec<serde_json::Value>>::new();
    for backup in images_in(path).iter().filter_map(|file| backup_of(file)) {
        if let Some(id) = backup["manifest"]["id"].as_u64() {
            by_array.entry(id).or_default().push(backup);
        }
    }
    let age = |backup: &serde_json::Value| {
        let state = &backup["state"];
        (age_of_backup(state), state["next_stamp"].as_u64())
    };
    by_array
        .into_values()
        .max_by_key(Vec::len)?
        .into_iter()
        .max_by_key(age)
}

/// Returns what could not be known, in sentences. A damaged file is kept under another name.
pub(crate) fn rebuild_nvram(path: &Path) -> Result<Vec<String>> {
    let name = show_path(path);
    let file = Nvram::FILE;
    let backup = newest_backup(path).ok_or_else(|| Error::bad_image(format!(
        "no file in {name} has a backup of {file}, which an array gets when this version of memsfs first writes to it; put the file back"
    )))?;
    check_features(&backup["manifest"])
        .map_err(|lack| Error::bad_image(format!("{name} {lack}")))?;
    let mut manifest = Manifest::deserialize(&backup["manifest"])
        .map_err(|_| Error::bad_image(format!("the backup of {file} in {name} is damaged")))?;
    manifest.features.remove(&Feature::MapLog);
    let cannot_create = |cause| Error::cannot_create(show_path(&path.join(file)), cause);
    let temporary = tempfile::Builder::new()
        .prefix(".memsfs-")
        .tempdir_in(path)
        .map_err(cannot_create)?;
    let mut nvram = Nvram::create(temporary.path())?;
    nvram.set_header(&manifest)?;

    // The members' locks show whether the array is still in use.
    let mode = Mode::ReadWrite { host_sync: true };
    let mut directory = ArrayDirectory::open(path, mode, manifest.clone(), nvram.backlog())?;
    let members = directory.find_members(path)?;
    let mut found = BTreeMap::new();
    for (index, member) in members.iter().enumerate() {
        if let Some(member) = member {
            let state = backup_in(&member.header().label)["state"].clone();
            found.insert(index, (member.generation()?, state));
        }
    }
    let doubts = match &manifest.config {
        ArrayConfig::Enclosure(shape) => {
            let geometry = ImageLayout::new(&manifest.parameters)?.geometry;
            recover_membership(&mut nvram, (shape, geometry), &backup["state"], &found)
        }
        ArrayConfig::Disk(_) => {
            DiskImage::open(&directory.find_disk(path), mode, manifest.id)?;
            nvram.set_state(&()).map(|()| Vec::new())
        }
        ArrayConfig::Hybrid(_) => {
            let disk = DiskImage::open(&directory.find_disk(path), mode, manifest.id)?;
            let mems = found.get(&0).map(|member| member.0);
            recover_map(&mut nvram, &backup["state"], mems, disk.generation()?)
        }
    };
    let doubts = doubts.map_err(|error| error.about(name))?;

    let new = temporary.path().join(file);
    let old = path.join(file);
    if let Some(like) = images_in(path).first() {
        // A user who may repair another's array cannot give the file away.
        let _ = copy_access(like, &new);
    }
    if old.exists() {
        std::fs::rename(&old, old.with_added_extension("damaged")).map_err(cannot_create)?;
    }
    std::fs::rename(new, old)
        .and_then(|()| File::open(path)?.sync_all())
        .map_err(cannot_create)?;
    Ok(doubts)
}
