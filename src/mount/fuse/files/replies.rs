//! The replies that carry what the filesystem has answered.

use std::sync::Arc;

use fuser::{
    Errno, INodeNo, OpenFlags, ReplyAttr, ReplyCreate, ReplyEmpty, ReplyEntry, ReplyIoctl,
    ReplyStatfs, ReplyStatx, StatxAttr,
};

use crate::{
    fs::{Applied, BLOCK_BYTES, Capacity, Inode, MAX_NAME_BYTES},
    mount::fuse::{
        Shared, TTL,
        translate::{FuseReply, attributes, generation},
    },
};

pub(super) trait ChangeReply: FuseReply {
    fn send(self, applied: Applied);
}

pub(super) fn send_entry(reply: ReplyEntry, inode: Inode) {
    reply.entry(&TTL, &attributes(&inode), generation(&inode));
}

pub(super) fn send_attributes(reply: ReplyAttr, inode: Inode) {
    reply.attr(&TTL, &attributes(&inode));
}

pub(super) fn send_statx(reply: ReplyStatx, inode: Inode) {
    let statx = StatxAttr {
        btime: Some(inode.born.into()),
        ..attributes(&inode).into()
    };
    reply.statx(&TTL, &statx);
}

pub(super) fn send_capacity(reply: ReplyStatfs, has: Capacity) {
    let unit = BLOCK_BYTES as u32;
    reply.statfs(
        has.blocks,
        has.free_blocks,
        has.available_blocks,
        has.inodes,
        has.free_inodes,
        unit,
        MAX_NAME_BYTES as u32,
        unit,
    );
}

impl ChangeReply for ReplyEmpty {
    fn send(self, _: Applied) {
        self.ok();
    }
}

impl ChangeReply for ReplyIoctl {
    fn send(self, _: Applied) {
        self.ioctl(0, &[]);
    }
}

impl ChangeReply for ReplyEntry {
    fn send(self, applied: Applied) {
        self.send_result(applied.inode(), send_entry);
    }
}

impl ChangeReply for ReplyAttr {
    fn send(self, applied: Applied) {
        self.send_result(applied.inode(), send_attributes);
    }
}

/// The reply that also opens the new file.
pub(super) struct OpeningReply {
    reply: ReplyCreate,
    shared: Arc<Shared>,
    flags: OpenFlags,
}

impl OpeningReply {
    pub fn new(reply: ReplyCreate, shared: &Arc<Shared>, flags: i32) -> Self {
        Self {
            reply,
            shared: Arc::clone(shared),
            flags: OpenFlags(flags),
        }
    }
}

impl FuseReply for OpeningReply {
    fn refuse(self, errno: Errno) {
        self.reply.error(errno);
    }
}

impl ChangeReply for OpeningReply {
    fn send(self, applied: Applied) {
        self.reply.send_result(applied.inode(), |reply, inode| {
            let (handle, flags) = self.shared.open(INodeNo(inode.ino.0), self.flags);
            reply.created(&TTL, &attributes(&inode), generation(&inode), handle, flags);
        });
    }
}
