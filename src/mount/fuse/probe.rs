//! The probe file, on which a mount reads and writes to calibrate its timer. It is in no listing and
//! stores nothing, and its name works only until the probes are done.

use std::{ffi::OsStr, fs::File, os::unix::fs::FileExt, time::Duration};

use fuser::{Generation, INodeNo, ReplyEntry};
use nix::{
    fcntl::{OFlag, openat},
    sys::stat::Mode,
};
use parking_lot::Mutex;

use super::translate::attributes;
use crate::{
    fs::{FileKind, Ino, Inode, Owner},
    timing::CALIBRATION_SAMPLES,
};

/// Far above the numbers that a filesystem gives out.
pub(super) const PROBE_INO: INodeNo = INodeNo(u64::MAX);

const PROBE_BYTES: usize = 4096;

#[derive(Default)]
pub(in crate::mount) struct Probe {
    name: Mutex<Option<String>>,
}

impl Probe {
    /// Answers if the name is the probe file's. Gives the reply back for any other.
    pub(super) fn serve_lookup(&self, name: &OsStr, reply: ReplyEntry) -> Option<ReplyEntry> {
        if self.name.lock().as_deref().is_none_or(|own| name != own) {
            return Some(reply);
        }
        let inode = Inode {
            size: PROBE_BYTES as u64,
            ..Inode::new(
                Ino(PROBE_INO.0),
                FileKind::Regular,
                0o600,
                Owner::of_this_process(),
            )
        };
        reply.entry_with_ttls(
            &super::TTL,
            &Duration::ZERO,
            &attributes(&inode),
            Generation(0),
        );
        None
    }

    /// Makes the probes. A read-only mount gets reads alone.
    pub fn run(&self, root: &File) {
        let name = format!(".memsfs-probe-{:032x}", rand::random::<u128>());
        *self.name.lock() = Some(name.clone());
        let open = |access| {
            openat(
                root,
                name.as_str(),
                access | OFlag::O_DIRECT | OFlag::O_CLOEXEC,
                Mode::empty(),
            )
        };
        let file = open(OFlag::O_RDWR).or_else(|_| open(OFlag::O_RDONLY));
        *self.name.lock() = None;
        if let Ok(file) = file.map(File::from) {
            let mut block = [0; PROBE_BYTES];
            let _ = (0..=CALIBRATION_SAMPLES).try_for_each(|_| file.read_exact_at(&mut block, 0));
            let _ = (0..CALIBRATION_SAMPLES).try_for_each(|_| file.write_all_at(&block, 0));
        }
    }
}
