//! Encoding one sector, 64 + 4, with each of our kernels and with the crate that defines the code.

use std::hint::black_box;

use criterion::{Criterion, Throughput};
use reed_solomon_erasure::galois_8::ReedSolomon;

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    let mut group = criterion.benchmark_group("encode");
    group.throughput(Throughput::BytesDecimal(512));
    let sector: [u8; 512] = std::array::from_fn(|nth| (nth * 151 % 256) as u8);
    let code = ReedSolomon::new(64, 4).unwrap();
    let mut parity = [[0; 8]; 4];
    group.bench_function("crate", |bencher| {
        bencher.iter(|| {
            code.encode_sep(
                black_box(&sector).as_chunks::<8>().0,
                black_box(&mut parity),
            )
        });
    });
    for (name, encode) in memsfs::internals::encoders() {
        group.bench_function(name, |bencher| {
            bencher.iter(|| encode(black_box(&sector), black_box(parity.as_flattened_mut())))
        });
    }
    group.finish();
    criterion.final_summary();
}
