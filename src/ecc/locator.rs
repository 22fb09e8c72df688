//! Finds subsectors that pass their vertical check and are wrong all the same.
//!
//! The crate repairs erasures but notices no corruption. Its codewords are the values of a
//! polynomial of degree below the number of data tips at the points 0, 1, 2, …, so the classic decoder applies: with `r`
//! parity places to spare, Berlekamp-Massey locates `r / 2` errors.

use reed_solomon_erasure::galois_8::{div, mul};

use super::{Shape, horizontal::Places};

/// The places of a stripe, apart from the `erased`, that disagree with the rest. None if the stripe
/// is inconsistent and too many disagree to tell which.
pub(super) fn locate_errors(
    shape: Shape,
    body: &[u8],
    stripe: usize,
    erased: Places,
) -> Option<Places> {
    let all = 0..shape.places();
    let places: Vec<usize> = all.filter(|place| erased >> place & 1 == 0).collect();
    let spare = places.len().checked_sub(shape.stripe_tips)?;
    // Shifting the points keeps the code and avoids zero, which no locator can have as a root.
    let points: Vec<u8> = places.iter().map(|&place| !(place as u8)).collect();
    let weight = |&x: &u8| {
        div(
            1,
            points
                .iter()
                .filter(|&&y| y != x)
                .fold(1, |all, y| mul(all, x ^ y)),
        )
    };
    let weights: Vec<u8> = points.iter().map(weight).collect();

    let mut errors = 0;
    for column in 0..shape.subsector_bytes {
        let mut syndromes = vec![0; spare];
        for ((&place, &point), &weight) in places.iter().zip(&points).zip(&weights) {
            let byte = body[shape.bytes_of(shape.index(stripe, place)).start + column];
            syndromes
                .iter_mut()
                .fold(mul(weight, byte), |term, syndrome| {
                    *syndrome ^= term;
                    mul(term, point)
                });
        }
        let locator = shortest_recurrence(&syndromes);
        let is_root = |x: u8| locator.iter().fold(0, |value, &c| mul(value, x) ^ c) == 0;
        let roots = places
            .iter()
            .zip(&points)
            .filter(|(_, point)| is_root(**point));
        let found = roots.fold(0, |found: Places, (place, _)| found | 1 << place);
        if found.count_ones() as usize != locator.len() - 1 {
            return None;
        }
        errors |= found;
    }
    (2 * errors.count_ones() as usize <= spare).then_some(errors)
}

/// Berlekamp-Massey: the coefficients, highest power first, of the polynomial whose roots are the
/// points in error.
fn shortest_recurrence(syndromes: &[u8]) -> Vec<u8> {
    let mut current = vec![0; syndromes.len() + 1];
    current[0] = 1;
    let mut previous = current.clone();
    let mut length = 0;
    let mut shift = 1;
    let mut previous_discrepancy = 1;
    for n in 0..syndromes.len() {
        let discrepancy = (0..=length).fold(0, |sum, i| sum ^ mul(current[i], syndromes[n - i]));
        let before = current.clone();
        let scale = div(discrepancy, previous_discrepancy);
        for (coefficient, &earlier) in current.iter_mut().skip(shift).zip(&previous) {
            *coefficient ^= mul(scale, earlier);
        }
        shift += 1;
        if discrepancy != 0 && 2 * length <= n {
            (length, previous, previous_discrepancy, shift) =
                (n + 1 - length, before, discrepancy, 1);
        }
    }
    current.truncate(length + 1);
    current
}
