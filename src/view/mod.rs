//! Results for people: tables, pictures, plots, the web page and the live view.

pub(crate) mod map;
pub(crate) mod map_svg;
pub(crate) mod papers;
pub(crate) mod picture;
pub(crate) mod plot;
pub(crate) mod status;
pub(crate) mod top;
