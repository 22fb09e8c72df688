//! No trace and no device file may cause a panic or a hang.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| memsfs::internals::fuzz_text(bytes));
