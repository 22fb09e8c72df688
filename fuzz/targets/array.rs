//! No manifest, membership table or saved map, however damaged behind its checksums, may cause a panic or a hang.

#![no_main]

libfuzzer_sys::fuzz_target!(|edits: &[u8]| memsfs::internals::fuzz_array(edits));
