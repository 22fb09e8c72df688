//! Running the host's programs, such as `mkfs.ext4` and `umount`.

use std::{
    ffi::OsStr,
    io,
    os::unix::process::CommandExt,
    path::Path,
    process::{Command, Stdio},
};

use super::{output::tail, program::Complaint};
use crate::{
    error::{Error, Result},
    text::printable,
};

pub(crate) fn one_line(output: &str) -> String {
    printable(
        Vec::from_iter(output.split_whitespace())
            .join(" ")
            .as_bytes(),
    )
}

pub(crate) fn run_tool_or_fail(command: &[&str], paths: &[&Path]) -> Result<()> {
    run_tool(command, paths)?.map_or(Ok(()), |complaint| {
        Err(Error::failed(format!(
            "{}: {}",
            complaint.how,
            one_line(&complaint.output)
        )))
    })
}

/// The kernel's work for a tool waits for this process, so that must not make the calls itself: a kill
/// would then leave it hanging. The tool is out of the reach of Ctrl-C, so that it finishes.
pub(crate) fn run_tool(command: &[&str], paths: &[&Path]) -> Result<Option<Complaint>> {
    let name = command[0];
    let arguments = command[1..]
        .iter()
        .map(OsStr::new)
        .chain(paths.iter().map(|path| path.as_os_str()));
    let ended = Command::new(name)
        .args(arguments)
        .stdin(Stdio::null())
        .process_group(0)
        .output();
    let ended = ended.map_err(|cause| match cause.kind() {
        io::ErrorKind::NotFound => Error::failed(format!(
            "{name} is not on the PATH; install e2fsprogs for ext4, xfsprogs for XFS, or btrfs-progs"
        )),
        _ => Error::io(format!("cannot run {name}"), cause),
    })?;
    let how = format!("{name} failed with {}", ended.status);
    Ok((!ended.status.success())
        .then(|| Complaint::new(how, tail(&[ended.stdout, ended.stderr].concat()))))
}
