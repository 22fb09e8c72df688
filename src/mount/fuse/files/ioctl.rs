//! The ioctls that tools expect of any filesystem: `chattr`, `lsattr`, `fstrim`, the label, and shutdown.

use fuser::{Errno, INodeNo, ReplyIoctl};
use linux_raw_sys::ioctl::{
    FITRIM, FS_IOC_FSGETXATTR, FS_IOC_FSSETXATTR, FS_IOC_GETFLAGS, FS_IOC_GETFSLABEL,
    FS_IOC_GETVERSION, FS_IOC_SETFLAGS, FS_IOC_SETFSLABEL,
};
use zerocopy::{FromBytes, IntoBytes};

use super::{
    FilesAdapter,
    changes::{Change, RequestFlags},
};
use crate::{
    fs::{BLOCK_BYTES, FsError, FsResult, Ino, InodeFlags, Operation},
    mount::fuse::{
        caller::{Caller, Capability},
        translate::{FuseReply, generation},
    },
    timing::give_up_priority,
    volume::{MAX_LABEL_BYTES, VolumeFs, commit_all, fs_label, set_fs_label, trim},
};

/// `EXT4_IOC_SHUTDOWN`, which XFS calls `XFS_IOC_GOINGDOWN`, and the argument that skips the last commit.
const SHUTDOWN: u32 = nix::request_code_read!(b'X', 125, size_of::<u32>()) as u32;
const NO_LOG_FLUSH: u32 = 2;

/// `struct fsxattr`. The flags come first, and memsfs has none of the rest.
type FsXattr = [u32; 7];

/// The same flags as `struct fsxattr` has them. It has none for `D`.
const XFLAGS: [(InodeFlags, u32); 5] = [
    (InodeFlags::IMMUTABLE, 0x8),
    (InodeFlags::APPEND, 0x10),
    (InodeFlags::SYNC, 0x20),
    (InodeFlags::NO_ATIME, 0x40),
    (InodeFlags::NO_DUMP, 0x80),
];

fn to_fsxattr(flags: InodeFlags) -> FsXattr {
    let set = XFLAGS.iter().filter(|flag| flags.contains(flag.0));
    [set.map(|flag| flag.1).sum(), 0, 0, 0, 0, 0, 0]
}

fn from_fsxattr(ino: Ino, input: &[u8]) -> FsResult<Operation<'static>> {
    let (wanted, _) = FsXattr::read_from_prefix(input).map_err(|_| FsError::Invalid)?;
    let flags = InodeFlags::from_iter(
        XFLAGS
            .iter()
            .filter(|flag| wanted[0] & flag.1 != 0)
            .map(|flag| flag.0),
    );
    (to_fsxattr(flags) == wanted)
        .then_some(Operation::SetFlags {
            ino,
            flags,
            kept: InodeFlags::DIR_SYNC,
        })
        .ok_or(FsError::Unsupported)
}

fn from_bits(ino: Ino, input: &[u8]) -> FsResult<Operation<'static>> {
    let (bits, _) = u32::read_from_prefix(input).map_err(|_| FsError::Invalid)?;
    let flags = InodeFlags::from_bits(bits).ok_or(FsError::Unsupported)?;
    Ok(Operation::SetFlags {
        ino,
        flags,
        kept: InodeFlags::empty(),
    })
}

fn send(reply: ReplyIoctl, output: Vec<u8>) {
    reply.ioctl(0, &output);
}

impl FilesAdapter {
    pub(super) fn serve_ioctl(
        &self,
        caller: Caller,
        ino: INodeNo,
        command: u32,
        input: &[u8],
        reply: ReplyIoctl,
    ) {
        let flags = |fs: &mut VolumeFs| Ok(fs.attributes(Ino(ino.0))?.flags);
        match command {
            FS_IOC_GETFLAGS => self.serve(
                caller.pid,
                reply,
                |fs| flags(fs).map(|flags: InodeFlags| flags.bits().as_bytes().to_vec()),
                send,
            ),
            FS_IOC_FSGETXATTR => self.serve(
                caller.pid,
                reply,
                |fs| flags(fs).map(|flags| to_fsxattr(flags).as_bytes().to_vec()),
                send,
            ),
            FS_IOC_SETFLAGS => self.set_flags(caller, ino, from_bits(Ino(ino.0), input), reply),
            FS_IOC_FSSETXATTR => {
                self.set_flags(caller, ino, from_fsxattr(Ino(ino.0), input), reply)
            }
            // The command's number says `long`, but programs pass an `int`.
            FS_IOC_GETVERSION => self.serve(
                caller.pid,
                reply,
                |fs| fs.attributes(Ino(ino.0)),
                |reply, inode| reply.ioctl(0, (generation(&inode).0 as u32).as_bytes()),
            ),
            FS_IOC_GETFSLABEL => self.serve(
                caller.pid,
                reply,
                |fs| Ok([fs_label(fs.device()), vec![0]].concat()),
                send,
            ),
            FS_IOC_SETFSLABEL | FITRIM | SHUTDOWN if !caller.has(Capability::Admin) => {
                reply.error(Errno::EPERM)
            }
            FS_IOC_SETFSLABEL => self.set_label(input, reply),
            FITRIM => self.trim(input, reply),
            SHUTDOWN => self.shut_down(caller.ioctl_argument().unwrap_or(0), reply),
            _ => reply.error(Errno::ENOTTY),
        }
    }

    /// Dirty mapped pages are written first, because the new flags may forbid that.
    fn set_flags(
        &self,
        caller: Caller,
        ino: INodeNo,
        operation: FsResult<Operation<'static>>,
        reply: ReplyIoctl,
    ) {
        reply.send_result(operation, |reply, operation| {
            let change = Change {
                operation,
                caller,
                flags: RequestFlags::default(),
            };
            self.after_write_back(ino, 0, move |adapter| adapter.serve_change(change, reply));
        });
    }

    fn set_label(&self, input: &[u8], reply: ReplyIoctl) {
        let label = input.split(|&byte| byte == 0).next().unwrap_or_default();
        let set = |fs: &mut VolumeFs| match fs.is_writable() {
            _ if label.len() > MAX_LABEL_BYTES => Err(FsError::Invalid),
            false => Err(FsError::ReadOnly),
            true => Ok(set_fs_label(fs.device(), label).map(|()| Vec::new())?),
        };
        self.serve(0, reply, set, send);
    }

    /// On a thread of its own, because it takes long and lets other requests in between.
    fn trim(&self, input: &[u8], reply: ReplyIoctl) {
        let request = <[u64; 3]>::read_from_bytes(input).ok();
        let Some([start, bytes, min_bytes]) = request.filter(|request| request[1] >= BLOCK_BYTES)
        else {
            return reply.error(Errno::EINVAL);
        };
        let adapter = self.clone();
        let trim = move || {
            let shared = &adapter.shared;
            let range = start..start.saturating_add(bytes);
            let output = move |trimmed| [start, trimmed, min_bytes].as_bytes().to_vec();
            shared.serve(
                0,
                reply,
                |plan| {
                    give_up_priority();
                    trim(&shared.volume, range, min_bytes, plan).map(output)
                },
                send,
            );
        };
        drop(std::thread::Builder::new().spawn(trim));
    }

    /// On a thread of its own, because mapped pages come back through the request thread.
    fn shut_down(&self, how: u32, reply: ReplyIoctl) {
        if how > NO_LOG_FLUSH {
            return reply.error(Errno::EINVAL);
        }
        let adapter = self.clone();
        let shut_down = move || {
            let shared = &adapter.shared;
            let mut committed = Ok(());
            if how != NO_LOG_FLUSH {
                shared.pages.write_back(&shared.connection);
                committed = commit_all(&shared.volume);
            }
            shared.volume.shut_down();
            reply.send_result(committed.map(|()| Vec::new()).map_err(FsError::from), send);
        };
        drop(std::thread::Builder::new().spawn(shut_down));
    }
}
