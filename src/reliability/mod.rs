//! The reliability calculators of Hong and Pâris, on one Markov solver. Times are in hours.

mod array;
mod codes;
mod enclosure;
mod markov;
mod plots;
mod reports;
mod spares;
#[cfg(test)]
mod tests;

pub(crate) use array::ArrayModel;
pub(crate) use codes::block_code;
pub(crate) use enclosure::{EnclosureModel, Repair};
pub(crate) use plots::{
    cost_against_interval, failure_against_bit_errors, life_against_repair, survival,
};
pub(crate) use reports::{ArrayReport, EccReport, EnclosureReport, Lifetime, SparesReport};
pub(crate) use spares::SpareEconomy;

pub(crate) const DAY_H: f64 = 24.0;
pub(crate) const YEAR_H: f64 = 365.0 * DAY_H;
