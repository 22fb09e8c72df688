//! `--set compress=true`.

use crate::support::*;

/// Reads a file of that much text or random data, and returns the status for that read alone.
fn read_back(compress: bool, source: &str) -> memsfs::Status {
    // On a slow host the sled would park between two reads.
    let mkfs = format!("{SMALL} --set compress={compress} --set idle_timeout_ms=1e6");
    let lab = Lab::mounted(&mkfs, FAST);
    // A direct write gets its place at once, and so the same one every time.
    lab.sh(&format!(
        "head -c 1M <({source}) > data; dd if=data of=mnt/a bs=1M oflag=direct; memsfs unmount mnt"
    ));
    // Commits and read-ahead would make the times depend on the host's clock.
    lab.mount(&format!("{FAST} --read-only --no-read-ahead"));
    lab.sh("dd if=mnt/a of=/dev/null bs=1M iflag=direct status=none; memsfs status mnt --reset");
    lab.sh("dd if=mnt/a bs=64k iflag=direct status=none | cmp - data");
    lab.status()
}

#[test]
fn compression_saves_energy_on_text_and_changes_neither_capacity_nor_timing() {
    let text = "seq -f 'the line with the number %g' 99999";
    let random = "cat /dev/urandom";
    let plain = read_back(false, text);
    let packed = read_back(true, text);
    assert_eq!(
        (packed.capacity_bytes, packed.io.service_ms.mean),
        (plain.capacity_bytes, plain.io.service_ms.mean)
    );
    let energy = packed.energy_mj;
    assert!(
        (energy.transfer + energy.saved_by_compression - plain.energy_mj.transfer).abs() < 1e-6
    );
    assert!(energy.saved_by_compression > energy.transfer, "{energy:?}");
    assert_eq!(
        [plain, read_back(true, random)].map(|status| status.energy_mj.saved_by_compression),
        [0.0; 2]
    );
}

#[test]
fn every_kind_of_image_compresses_and_survives_crashes() {
    for (mkfs, file) in KINDS {
        let lab = Lab::mounted(&format!("{mkfs} --set compress=true"), FAST);
        lab.sh(&format!(
            "seq -f 'line %g' 99999 > data; dd if=data of={file} conv=notrunc,fsync status=none
            memsfs status mnt | grep '^compression *saved'
            memsfs inject mnt crash --member 0 --tips 0,100,200,300; memsfs rebuild mnt; memsfs unmount mnt"
        ));
        lab.mount(FAST);
        lab.sh(&format!(
            "cmp -n $(stat -c %s data) data {file}; memsfs scrub mnt"
        ));
    }
}
