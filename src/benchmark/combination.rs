//! One of the things that a benchmark compares.

use serde::Serialize;

use crate::{
    fs::Layout, harness::TestedFilesystem, model::DeviceVariant, timing::Scheduler, volume::Format,
};

#[derive(Debug, Clone, Serialize)]
pub(crate) struct Combination {
    /// What tells it from the others.
    pub name: String,
    #[serde(flatten)]
    pub device: DeviceVariant,
    pub on: TestedFilesystem,
    /// Only memsfs has one.
    pub layout: Option<Layout>,
    pub scheduler: Scheduler,
    #[serde(skip)]
    pub format: Format,
}

impl Combination {
    /// All of them, with the devices varying slowest. Without `layouts`, each device has that of its format.
    pub fn all(
        devices: &[(DeviceVariant, Format)],
        filesystems: &[TestedFilesystem],
        layouts: &[Layout],
        schedulers: &[Scheduler],
    ) -> Vec<Self> {
        let mut all = Vec::new();
        for ((device, format), &on) in itertools::iproduct!(devices, filesystems) {
            let own_layouts = match (on, layouts) {
                (TestedFilesystem::Memsfs, []) => vec![Some(format.chosen_layout())],
                (TestedFilesystem::Memsfs, _) => layouts.iter().copied().map(Some).collect(),
                _ => vec![None],
            };
            for (layout, &scheduler) in itertools::iproduct!(own_layouts, schedulers) {
                let mut labels = device.labels(devices.iter().map(|other| &other.0));
                match layout {
                    Some(layout) if layouts.len() > 1 => labels.push(layout.to_string()),
                    _ if filesystems.len() > 1 => labels.push(on.to_string()),
                    _ => {}
                }
                labels.extend((schedulers.len() > 1).then(|| scheduler.to_string()));
                labels.extend(labels.is_empty().then(|| on.to_string()));
                all.push(Self {
                    name: labels.join(", "),
                    device: device.clone(),
                    on,
                    layout,
                    scheduler,
                    format: layout.into_iter().fold(format.clone(), Format::layout),
                });
            }
        }
        all
    }
}
