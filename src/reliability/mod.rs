//! The reliability calculators of Hong and Pâris, on one Markov solver. Times are in hours.

mod array;
mod codes;
mod enclosure;
mod markov;
mod spares;
#[cfg(test)]
mod tests;

pub(crate) use array::ArrayModel;
pub(crate) use codes::{block_code, sector_failure};
pub(crate) use enclosure::{EnclosureModel, Repair};
pub(crate) use spares::SpareEconomy;

pub(crate) const DAY_H: f64 = 24.0;
pub(crate) const YEAR_H: f64 = 365.0 * DAY_H;
