//! How long data lasts: the calculators of `memsfs reliability`, after Hong and Pâris.
//!
//! ```
//! use memsfs::reliability::EnclosureCalculator;
//!
//! let few = EnclosureCalculator::new().spares(1).calculate()?;
//! let many = EnclosureCalculator::new().spares(5).calculate()?;
//! assert!(many.lifetime.loss_probability < few.lifetime.loss_probability);
//! # Ok::<(), memsfs::Error>(())
//! ```

mod array;
mod calculators;
mod codes;
mod enclosure;
pub(crate) mod limits;
mod markov;
mod plots;
mod reports;
mod spares;
#[cfg(test)]
mod tests;
mod tips;

pub(crate) use array::ArrayModel;
pub use calculators::{ArrayCalculator, EnclosureCalculator, SparesCalculator, ecc};
pub(crate) use codes::block_code;
pub(crate) use enclosure::EnclosureModel;
pub use enclosure::Repair;
pub(crate) use plots::{
    cost_against_interval, failure_against_bit_errors, life_against_repair, survival,
};
pub use reports::{ArrayReport, EccReport, EnclosureReport, Lifetime, SparesReport};
pub(crate) use spares::SpareEconomy;
pub use tips::{TipsCalculator, TipsReport};

pub(crate) const DAY_H: f64 = 24.0;
pub(crate) const YEAR_H: f64 = 365.0 * DAY_H;
