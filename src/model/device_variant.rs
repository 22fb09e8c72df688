//! One of the devices of a sweep.

use serde::Serialize;

use super::disk_parameters::DriveParameters;
use crate::text::printable;

#[derive(Debug, Clone, PartialEq, Serialize)]
pub(crate) struct DeviceVariant {
    /// The preset or the file that it is made from.
    #[serde(rename = "device")]
    pub name: String,
    /// The keys that the sweep varies, each with its value here.
    #[serde(skip)]
    pub varied: Vec<(String, String)>,
    pub parameters: DriveParameters,
}

impl DeviceVariant {
    pub fn new(name: String, parameters: DriveParameters) -> Self {
        Self {
            name,
            varied: Vec::new(),
            parameters,
        }
    }

    /// What tells it from the others: its name if that differs, and the values that are varied.
    pub fn labels<'a>(&self, mut all: impl Iterator<Item = &'a Self>) -> Vec<String> {
        let name = all
            .any(|other| other.name != self.name)
            .then(|| self.name.clone());
        let settings = self.varied.iter();
        let settings = settings.map(|(key, value)| printable(format!("{key}={value}").as_bytes()));
        name.into_iter().chain(settings).collect()
    }
}
