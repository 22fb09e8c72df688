//! Griffin's device, schedulers and layouts.

mod layouts;
mod mechanics;

use super::{schedulers::compare_griffins, section::Section};
use crate::error::Result;

pub(super) use mechanics::compare_hongs_table;

pub(super) fn run(seed: u64) -> Result<Section> {
    let mut section = Section::new(
        "Griffin",
        "Griffin, Schlosser, Ganger and Nagle: Operating System Management of MEMS-based Storage Devices",
    );
    mechanics::basics(&mut section, seed)?;
    compare_griffins(&mut section, seed)?;
    mechanics::subregions(&mut section, seed)?;
    mechanics::long_requests(&mut section, seed)?;
    layouts::compare(&mut section, seed)?;
    mechanics::read_modify_write(&mut section)?;
    mechanics::start_up(&mut section)?;
    Ok(section)
}
