//! Encoding one sector, 64 + 4, with each of our kernels and with the crate that defines the code.

use std::hint::black_box;

use reed_solomon_erasure::galois_8::ReedSolomon;

use crate::bench::*;

const SECTORS: u32 = 200_000;
const ROUNDS: usize = 15;

fn median_ns(mut encode: impl FnMut(&[u8; 512], &mut [[u8; 8]; 4])) -> f64 {
    let sector = std::array::from_fn(|nth| (nth * 151 % 256) as u8);
    let mut parity = [[0; 8]; 4];
    let mut round = || {
        seconds(|| (0..SECTORS).for_each(|_| encode(black_box(&sector), black_box(&mut parity))))
    };
    1e9 * median((0..ROUNDS).map(|_| round())) / f64::from(SECTORS)
}

pub fn measure() {
    let code = ReedSolomon::new(64, 4).unwrap();
    let crate_ns =
        median_ns(|sector, parity| code.encode_sep(sector.as_chunks::<8>().0, parity).unwrap());
    head(&["Implementation", "ns", "speedup over the crate"]);
    println!("| `reed-solomon-erasure` | {crate_ns:.0} | |");
    for (name, encode) in memsfs::internals::encoders() {
        let ns = median_ns(|sector, parity| encode(sector, parity.as_flattened_mut()));
        println!("| {name} | {ns:.0} | {:.1} |", crate_ns / ns);
    }
}
