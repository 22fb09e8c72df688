//! Making the mount, as `fuseblk` where the process may and as plain `fuse` otherwise.

use std::{
    fs::File,
    io,
    os::fd::{AsRawFd, OwnedFd},
    path::Path,
};

use nix::mount::MsFlags;

use super::{fuseblk, fusermount};
use crate::{
    error::{Error, Result},
    text::show_path,
    volume::MountType,
};

/// What the kernel is told about a mount.
pub(in crate::mount) struct KernelOptions {
    pub flags: MsFlags,
    /// The same flags for `fusermount3`.
    pub flag_names: Vec<&'static str>,
    /// Options for the kernel's security module, such as `context=`.
    pub security: Vec<String>,
    pub allows_others: bool,
    pub tries_fuseblk: bool,
}

impl KernelOptions {
    /// The options that are FUSE's own, without those that identify the connection.
    fn of_fuse(&self) -> String {
        let own = ["default_permissions"]
            .into_iter()
            .chain(self.allows_others.then_some("allow_other"));
        Vec::from_iter(own.chain(self.security.iter().map(String::as_str))).join(",")
    }

    /// Calls mount(2) for the connection on `device`.
    fn mount(&self, kind: MountType, source: &Path, at: &Path, device: &File) -> io::Result<()> {
        let data = format!(
            "fd={},rootmode=40000,user_id={},group_id={},{}{}",
            device.as_raw_fd(),
            nix::unistd::getuid(),
            nix::unistd::getgid(),
            self.of_fuse(),
            match kind {
                MountType::Fuseblk => ",blksize=4096",
                MountType::Fuse => "",
            }
        );
        let kind = format!("{kind}.memsfs");
        Ok(nix::mount::mount(
            Some(source),
            at,
            Some(&*kind),
            self.flags,
            Some(&*data),
        )?)
    }
}

/// Mounts at `directory`, with `image` as the source that `findmnt` and `df` show. Returns the
/// descriptor on which the requests arrive.
pub(in crate::mount) fn attach(
    image: &Path,
    directory: &Path,
    options: &KernelOptions,
) -> Result<(OwnedFd, MountType)> {
    let attempt = format!("cannot mount at {}", show_path(directory));
    let device = open_device().map_err(|error| error.about(&attempt))?;
    if options.tries_fuseblk {
        let mount =
            |source: &Path, at: &Path| options.mount(MountType::Fuseblk, source, at, &device);
        match fuseblk::mount(image, directory, mount) {
            Ok(()) => return Ok((device.into(), MountType::Fuseblk)),
            Err(cause) => log::info!("mounting as fuse, because fuseblk is not to be had: {cause}"),
        }
    }
    let device = match options.mount(MountType::Fuse, image, directory, &device) {
        Ok(()) => Ok(device.into()),
        Err(cause) if cause.raw_os_error() == Some(libc::EPERM) => {
            fusermount::mount(image, directory, &options.flag_names, &options.of_fuse())
                .map_err(|error| error.about(attempt))
        }
        Err(cause) => Err(Error::io(attempt, cause)),
    };
    Ok((device?, MountType::Fuse))
}

fn open_device() -> Result<File> {
    let device = File::options().read(true).write(true).open("/dev/fuse");
    device.map_err(|cause| match cause.kind() {
        io::ErrorKind::NotFound => Error::failed(
            "/dev/fuse is missing; run `modprobe fuse`, or give the container that device",
        ),
        _ => Error::io("/dev/fuse", cause).advise("ask for access to it, or run this as root"),
    })
}
