//! What random bit errors leave of the codes.

use crate::{
    ecc::CHECK_BITS,
    error::Result,
    model::{Geometry, Parameters, STRIPE_TIPS},
};

/// Hong's Table 2 picks the weakest code that fails less often than this.
const ACCEPTABLE_FAILURE: f64 = 1e-15;

/// The probability that more than `tolerated` of `count` things are wrong.
fn more_than(tolerated: u64, count: u64, wrong: f64) -> f64 {
    if wrong >= 1.0 {
        return f64::from(count > tolerated);
    }
    let mut log_ways = 0.0;
    let terms = (1..=count).map(|bad| {
        log_ways += ((count + 1 - bad) as f64 / bad as f64).ln();
        (log_ways + bad as f64 * wrong.ln() + (count - bad) as f64 * (-wrong).ln_1p()).exp()
    });
    terms
        .collect::<Vec<f64>>()
        .iter()
        .skip(tolerated as usize)
        .sum::<f64>()
        .min(1.0)
}

/// The probability that one of `count` is wrong, or more.
fn any(count: u64, wrong: f64) -> f64 {
    -(count as f64 * (-wrong).ln_1p()).exp_m1()
}

/// The probabilities that a subsector has more than the one bad bit that its check corrects, and
/// that a sector has more such subsectors in a stripe than `parity_tips`.
pub(crate) fn sector_failure(
    device: &Parameters,
    parity_tips: u32,
    bit_error_rate: f64,
) -> Result<(f64, f64)> {
    let g = Geometry::new(device)?;
    let subsector = more_than(
        1,
        (8 * g.sector_bytes).div_ceil(g.tips_per_sector) + CHECK_BITS as u64,
        bit_error_rate,
    );
    let stripe_tips = g.tips_per_sector.min(STRIPE_TIPS as u64);
    let parity = u64::from(parity_tips);
    Ok((
        subsector,
        any(
            g.tips_per_sector.div_ceil(stripe_tips),
            more_than(parity, stripe_tips + parity, subsector),
        ),
    ))
}

/// For one Reed-Solomon codeword over a unit of data, the symbol errors that it must tolerate and the
/// share of its bits that is then data. None if no such code is long enough.
pub(crate) fn block_code(
    data_bytes: u64,
    symbol_bits: u64,
    bit_error_rate: f64,
) -> Option<(u64, f64)> {
    let data_bits = 8 * data_bytes;
    let wrong = any(symbol_bits, bit_error_rate);
    let length = |tolerated: u64| data_bits.div_ceil(symbol_bits) + 2 * tolerated;
    let mut choices = (0..).take_while(|&tolerated| length(tolerated) < 1 << symbol_bits);
    let tolerated = choices
        .find(|&tolerated| more_than(tolerated, length(tolerated), wrong) < ACCEPTABLE_FAILURE)?;
    Some((
        tolerated,
        data_bits as f64 / (length(tolerated) * symbol_bits) as f64,
    ))
}
