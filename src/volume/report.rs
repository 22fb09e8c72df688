//! What a volume says about itself: its status, a sector's location, and the snapshot that pictures are drawn from.

use serde::{Deserialize, Serialize};

use super::{
    commit::commit_until_clean, contents::VolumeFs, faults::FaultStatus, format::Label,
    fs_label::fs_label, losses::path_for_message, map::fill, mount_type::MountType, open::Volume,
};
use crate::{
    array::{MemberStatus, ReplacementDue, Traffic},
    device::{BlockDevice, Errors, Health, Location, TipMap, Tips},
    error::{Error, Result},
    fs::{Fill, Grid, Ino, Layout},
    model::{DriveParameters, Energy, Lbn},
    text::unicode,
    timing::{Accuracy, Activity, CostReport, Io, Plan, QUEUE_OF_ONE},
};

const FILES_IN_SNAPSHOT: usize = 8;

/// The state of a device, and what it has done.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// How much more the device can take.
    pub health: Health,
    /// The process that serves the mount, if there is one.
    pub pid: Option<u32>,
    /// The kind of mount, if there is one.
    #[serde(default)]
    pub mount_type: Option<MountType>,
    /// Whether `sync` and `syncfs` commit. That takes `fuseblk`, and a kernel that passes them on.
    #[serde(default)]
    pub sync_commits: bool,
    /// The device's size.
    pub capacity_bytes: u64,
    /// Whether it is the disk by itself, which has no tips and whose energy is not modeled.
    #[serde(default)]
    pub is_disk: bool,
    /// The filesystem's layout. A raw device has none.
    pub layout: Option<Layout>,
    /// The filesystem's label, if it has one. It is escaped like a path.
    #[serde(default)]
    pub label: Option<String>,
    /// Failed tips and spares.
    pub tips: Tips,
    /// What the codes have had to do.
    pub errors: Errors,
    /// The requests since the mount or the last reset.
    pub io: Io,
    /// What those have made the members of an enclosure or a hybrid do, with rebuilds and scrubs.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub member_io: Option<Io>,
    /// How closely a mount has kept to the model. None with timing off, and without a mount.
    #[serde(default)]
    pub timing: Option<Accuracy>,
    /// The energy since the mount or the last reset.
    pub energy_mj: Energy,
    /// The share of the present rebuild that is done, of members or of tips. 1 if there is none.
    pub rebuild_progress: f64,
    /// Of an enclosure or a hybrid. `tips` and `errors` are those of all members together.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub members: Option<Vec<MemberStatus>>,
    /// The replacement of members that an enclosure is due for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replacement: Option<ReplacementDue>,
    /// Of a hybrid, since the mount or the last reset.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub traffic: Option<Traffic>,
    /// The faults of this mount: the last 100 that have struck, those that go on, and those that are pending.
    #[serde(default)]
    pub faults: Vec<FaultStatus>,
    /// Trouble that the mount has run into, in sentences.
    pub warnings: Vec<String>,
    /// What to know before one relies on the figures, in sentences.
    #[serde(default)]
    pub notes: Vec<String>,
}

/// A status, and where its busy time has gone.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct StatusWithCosts {
    pub status: Status,
    pub costs: CostReport,
}

/// Everything that the pictures show besides files.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Snapshot {
    pub status: Status,
    pub parameters: DriveParameters,
    /// Of the member that has lost the most.
    pub tips: TipMap,
    pub activity: Activity,
    /// Only on request, because it takes a walk of the whole tree.
    /// With whether all of it could be read.
    pub subregions: Option<(Grid<Fill>, bool)>,
    #[serde(default)]
    pub costs: CostReport,
}

/// A file's path, for a message.
pub(crate) fn name_of(volume: &Volume, ino: Ino) -> String {
    volume.without_noise(|contents| match contents.files() {
        Ok(fs) => path_for_message(fs, ino),
        Err(_) => "/device".to_owned(),
    })
}

fn deletion_warning(volume: &Volume) -> Option<String> {
    (volume.image.is_deleted() && volume.is_writable()).then(|| {
        format!(
            "{} has been deleted or replaced, so the files of this mount end with it",
            volume.name
        )
    })
}

/// What the user should hear at the unmount.
pub(crate) fn closing_warnings(volume: &Volume) -> Vec<String> {
    Vec::from_iter(
        deletion_warning(volume)
            .into_iter()
            .chain(volume.timer.warning()),
    )
}

pub(crate) fn status(volume: &Volume, reset: bool) -> Result<Status> {
    status_with_costs(volume, reset, None).map(|both| both.status)
}

/// The costs are empty without `most_files`.
pub(super) fn status_with_costs(
    volume: &Volume,
    reset: bool,
    most_files: Option<usize>,
) -> Result<StatusWithCosts> {
    let usage = volume.timer.usage(reset, most_files);
    let is_untimed = volume.is_mounted && !volume.timer.is_real();
    let mut warnings = volume.warnings.latest();
    warnings.extend(deletion_warning(volume));
    volume.with_device(|device| {
        let own: Vec<String> = device
            .warnings()
            .into_iter()
            .filter(|own| !warnings.contains(own))
            .collect();
        warnings.extend(own.into_iter().chain(usage.warnings));
        let traffic = device.hybrid().map(|hybrid| hybrid.traffic());
        device
            .hybrid()
            .into_iter()
            .filter(|_| reset)
            .for_each(|hybrid| hybrid.reset_traffic());
        let status = Status {
            health: device.health(),
            pid: volume.is_mounted.then(std::process::id),
            mount_type: volume.mount_type(),
            sync_commits: volume.sync_commits(),
            capacity_bytes: device.sectors() * device.sector_bytes() as u64,
            is_disk: device.check_has_tips().is_err(),
            layout: match volume.label {
                Label::Filesystem(fs_parameters) => Some(fs_parameters.layout),
                Label::Raw => None,
            },
            label: Some(unicode(&fs_label(device))).filter(|label| !label.is_empty()),
            tips: device.tips(),
            rebuild_progress: device.rebuild_progress(),
            members: device.members(),
            replacement: device.replacement_due(),
            traffic,
            errors: Errors {
                seek_errors: usage.seek_errors,
                ..device.errors()
            },
            io: match device.has_members() {
                true => usage.array_requests,
                false => usage.accesses,
            },
            member_io: device.has_members().then_some(usage.accesses),
            timing: usage.accuracy,
            energy_mj: if volume.is_mounted {
                usage.energy_mj
            } else {
                Energy::default()
            },
            faults: volume.faults.statuses(device),
            warnings,
            notes: Vec::from_iter(is_untimed.then(|| QUEUE_OF_ONE.to_owned())),
        };
        let costs = usage.costs.unwrap_or_default();
        Ok(StatusWithCosts { status, costs })
    })
}

/// Lost sectors of a deleted file stop counting once the device has heard of the deletion.
pub(super) fn forget_deleted_losses(volume: &Volume) {
    let is_due =
        |fs: &mut VolumeFs| Ok(fs.held_back_blocks() > 0 && fs.device().errors().lost_sectors > 0);
    if volume.with_files(&mut Plan::default(), is_due) == Ok(true) {
        commit_until_clean(volume).unwrap_or_else(|error| volume.warn(&error));
    }
}

pub(super) fn locate(volume: &Volume, lbn: Lbn) -> Result<Location> {
    let location = volume.with_device(|device| {
        device.check_has_tips().map_err(|_| {
            Error::invalid(
                "a disk has no tips to show; `memsfs map` lists the sectors of each file",
            )
        })?;
        let (member, lbn) = device.home_of(lbn)?;
        let file = device
            .members()
            .map(|mut members| members.swap_remove(member).file);
        Ok(Location {
            member: file.as_ref().map(|_| member),
            file,
            ..device.controller(Some(member))?.locate(lbn)?
        })
    })?;
    let path = volume.without_noise(|contents| {
        let fs = contents.files().ok()?;
        fs.planning(&mut Plan::default(), |fs| fs.path_with_sector(lbn))
            .ok()?
    });
    Ok(Location {
        path: path.as_deref().map(unicode),
        ..location
    })
}

pub(super) fn snapshot(volume: &Volume, with_fill: bool) -> Result<Snapshot> {
    let subregions = with_fill.then(|| volume.without_noise(fill)).transpose()?;
    let StatusWithCosts { status, costs } =
        status_with_costs(volume, false, Some(FILES_IN_SNAPSHOT))?;
    Ok(Snapshot {
        subregions,
        status,
        costs,
        parameters: volume.parameters.clone(),
        tips: volume.with_device(|device| {
            Ok(device
                .live_controllers()
                .min_by_key(|sled| std::cmp::Reverse(sled.tips().failed.len()))
                .map(|sled| sled.tip_map())
                .unwrap_or_default())
        })?,
        activity: volume.timer.activity(),
    })
}
