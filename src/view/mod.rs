//! Results for people: tables, pictures, plots, the web page and the live view.

mod axis;
pub(crate) mod benchmark;
pub(crate) mod calibration;
mod color;
pub(crate) mod conversion;
pub(crate) mod costs;
pub(crate) mod damage;
pub(crate) mod designs;
pub(crate) mod device;
pub(crate) mod life;
pub(crate) mod map;
pub(crate) mod map_svg;
mod model_report;
pub(crate) mod papers;
mod picture;
pub(crate) mod plot;
pub(crate) mod reliability;
pub(crate) mod simulation;
pub(crate) mod status;
mod table;
pub(crate) mod test_report;
pub(crate) mod timeline;
pub(crate) mod tips;
pub(crate) mod top;
