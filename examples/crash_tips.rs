//! Formats, mounts, crashes four tips under a file, and reads the file back.

use memsfs::{Fault, Format, Health, MountOptions, Timing};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let scratch = tempfile::tempdir()?;
    let directory = tempfile::tempdir()?;
    let image = scratch.path().join("dev.img");
    Format::new().create(&image)?;
    let mount = MountOptions::new()
        .timing(Timing::Off)
        .mount(&image, &directory)?;

    let text = "never wrong bytes\n".repeat(100_000);
    std::fs::write(mount.path().join("letter"), &text)?;
    let crash = mount.inject(Fault::crash_under_file("letter", 4))?;
    assert_eq!(std::fs::read_to_string(mount.path().join("letter"))?, text);

    assert_eq!(mount.rebuild()?.lost_sectors, 0);
    let status = mount.status()?;
    assert!(status.health == Health::Green && status.errors.corrected_sectors > 0);
    println!("{}, and lost nothing", crash.description);
    Ok(mount.unmount()?)
}
