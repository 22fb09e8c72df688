//! Cuts the power under two ways of replacing a file, and finds the one that can lose it.

use std::{fs::File, io::Write, path::Path};

use memsfs::{FailureTest, StepResult};

/// Overwrites the file where it is.
fn in_place(directory: &Path) -> StepResult {
    let mut file = File::options().write(true).open(directory.join("config"))?;
    file.write_all(&[b'n'; 4096])?;
    file.write_all(&[b'n'; 4096])?;
    Ok(file.sync_all()?)
}

/// Writes a new file, and gives it the old one's name.
fn by_rename(directory: &Path) -> StepResult {
    let mut file = File::create(directory.join("new"))?;
    file.write_all(&[b'n'; 8192])?;
    file.sync_all()?;
    std::fs::rename(directory.join("new"), directory.join("config"))?;
    Ok(File::open(directory)?.sync_all()?)
}

fn main() -> memsfs::Result<()> {
    for (name, replace) in [
        ("in place", in_place as fn(&Path) -> StepResult),
        ("by rename", by_rename),
    ] {
        let report = FailureTest::new().runs(20).seed(1).run(
            |directory| Ok(std::fs::write(directory.join("config"), [b'o'; 8192])?),
            |directory, output| replace(directory).and_then(|()| Ok(write!(output, "done")?)),
            |directory, output| match std::fs::read(directory.join("config"))? {
                config if config == [b'n'; 8192] => Ok(()),
                config if config == [b'o'; 8192] && output.is_empty() => Ok(()),
                _ => Err("the file is mixed, or an acknowledged change is gone".into()),
            },
        )?;
        println!("{name}: {} of {} runs failed", report.failed, report.runs);
    }
    Ok(())
}
