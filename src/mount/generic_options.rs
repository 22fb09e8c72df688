//! The options that mount(8) has for every filesystem, and those of ext4 that an fstab line may carry.

use itertools::Itertools;
use nix::mount::MsFlags;
use serde::{Deserialize, Serialize};

use crate::{
    error::{Error, Result},
    text::named,
    volume::Discard,
};

pub(super) const MS_NOSYMFOLLOW: MsFlags = MsFlags::from_bits_retain(libc::MS_NOSYMFOLLOW);

/// At most one of these is set. Without one, access times are relative.
const ATIME: MsFlags = MsFlags::MS_NOATIME
    .union(MsFlags::MS_RELATIME)
    .union(MsFlags::MS_STRICTATIME);

/// The options that are flags of mount(2): the one that sets the flag, and the one that clears it.
const KERNEL_FLAGS: [(&str, &str, MsFlags); 12] = [
    ("ro", "rw", MsFlags::MS_RDONLY),
    ("nosuid", "suid", MsFlags::MS_NOSUID),
    ("nodev", "dev", MsFlags::MS_NODEV),
    ("noexec", "exec", MsFlags::MS_NOEXEC),
    ("nosymfollow", "symfollow", MS_NOSYMFOLLOW),
    ("noatime", "atime", MsFlags::MS_NOATIME),
    ("relatime", "norelatime", MsFlags::MS_RELATIME),
    ("strictatime", "nostrictatime", MsFlags::MS_STRICTATIME),
    ("nodiratime", "diratime", MsFlags::MS_NODIRATIME),
    ("lazytime", "nolazytime", MsFlags::MS_LAZYTIME),
    ("sync", "async", MsFlags::MS_SYNCHRONOUS),
    ("dirsync", "nodirsync", MsFlags::MS_DIRSYNC),
];

/// Options that mount(8) itself acts on, that Linux ignores, or that ask for what is so anyway.
const IGNORED: &str = "defaults auto noauto nofail user users nouser nousers owner noowner group nogroup _netdev \
    comment helper uhelper iversion noiversion mand nomand silent loud seclabel acl user_xattr \
    default_permissions nonempty user_id group_id blksize max_read";

/// The kernel's security module reads these.
const SECURITY: [&str; 4] = ["context", "fscontext", "defcontext", "rootcontext"];

/// What a mount does when it finds the filesystem's metadata damaged.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum OnError {
    #[default]
    Continue,
    RemountReadOnly,
    /// A daemon cannot stop the kernel, so it shuts the filesystem down.
    Panic,
}

named!(OnError, "reaction to errors", { Continue => "continue", RemountReadOnly => "remount-ro", Panic => "panic" });

/// Only what was named is set, so that a remount can leave the rest as it is.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct GenericOptions {
    /// The bits of the flags that were set, and of those that were set or cleared.
    flags: libc::c_ulong,
    named: libc::c_ulong,
    errors: Option<OnError>,
    discard: Option<Discard>,
    /// A read-only mount never changes the image, so this only forbids any other. A remount does not keep it.
    #[serde(default)]
    forbids_recovery: bool,
    pub security: Vec<String>,
}

impl GenericOptions {
    /// As a new mount has them unless it says otherwise.
    pub fn safe() -> Self {
        let mut options = Self::default();
        options.set(MsFlags::MS_NOSUID | MsFlags::MS_NODEV, true);
        options
    }

    /// As mount(8) takes them to be if it does not name them.
    pub fn permissive() -> Self {
        let restrictions =
            MsFlags::MS_NOSUID | MsFlags::MS_NODEV | MsFlags::MS_NOEXEC | MS_NOSYMFOLLOW;
        let syncing = MsFlags::MS_LAZYTIME | MsFlags::MS_SYNCHRONOUS | MsFlags::MS_DIRSYNC;
        let mut options = Self::default();
        options.set(restrictions | syncing, false);
        options
    }

    /// As the mount table lists them. It leaves `strictatime` out.
    pub fn of_mount(listed: &str) -> Self {
        let mut options = Self::default();
        options.set(MsFlags::MS_STRICTATIME, true);
        listed
            .split(',')
            .for_each(|option| _ = options.apply(option));
        Self {
            security: Vec::new(),
            ..options
        }
    }

    pub fn set(&mut self, flag: MsFlags, is_on: bool) {
        let replaced = if is_on && ATIME.contains(flag) {
            ATIME
        } else {
            flag
        };
        self.flags = self.flags & !replaced.bits() | if is_on { flag.bits() } else { 0 };
        self.named |= replaced.bits();
    }

    /// False if the option is not one of these.
    pub fn apply(&mut self, option: &str) -> Result<bool> {
        let (key, value) = option.split_once('=').unwrap_or((option, ""));
        if let Some((on, _, flag)) = KERNEL_FLAGS
            .into_iter()
            .find(|flag| [flag.0, flag.1].contains(&option))
        {
            self.set(flag, option == on);
            return Ok(true);
        }
        match key {
            "errors" => self.errors = Some(value.parse()?),
            "discard" => self.discard = Some(Discard::AtSync),
            "nodiscard" => self.discard = Some(Discard::Never),
            "norecovery" | "noload" => self.forbids_recovery = true,
            "noacl" | "nouser_xattr" => {
                return Err(Error::invalid("as on ext4, this cannot be turned off"));
            }
            _ if SECURITY.contains(&key) => self.security.push(option.to_owned()),
            _ => {
                let is_comment = key.is_empty() || key.to_lowercase().starts_with("x-");
                return Ok(is_comment || IGNORED.split_whitespace().any(|ignored| ignored == key));
            }
        }
        Ok(true)
    }

    /// These options, and for what they do not name, those of `base`.
    pub fn over(&self, base: &Self) -> Self {
        Self {
            flags: self.flags | base.flags & !self.named,
            named: self.named | base.named,
            errors: self.errors.or(base.errors),
            discard: self.discard.or(base.discard),
            forbids_recovery: self.forbids_recovery,
            security: Vec::from_iter(base.security.iter().chain(&self.security).unique().cloned()),
        }
    }

    /// The same options with every one named, so that they undo a remount.
    pub fn all_named(&self) -> Self {
        Self {
            named: libc::c_ulong::MAX,
            errors: Some(self.errors()),
            discard: Some(self.discard()),
            forbids_recovery: self.forbids_recovery,
            flags: self.flags,
            security: Vec::new(),
        }
    }

    pub fn check(&self) -> Result<()> {
        if self.forbids_recovery && !self.has(MsFlags::MS_RDONLY) {
            return Err(Error::invalid(
                "norecovery is for a read-only mount, because a writable one starts with a commit; add ro, or mount without it",
            ));
        }
        Ok(())
    }

    /// With one of the flags for access times, because a remount without one keeps the old.
    pub fn flags(&self) -> MsFlags {
        let flags = MsFlags::from_bits_retain(self.flags);
        if flags.intersects(ATIME) {
            flags
        } else {
            flags | MsFlags::MS_RELATIME
        }
    }

    pub fn has(&self, flag: MsFlags) -> bool {
        self.flags().contains(flag)
    }

    /// For `fusermount3`. Older ones refuse the two that change nothing here.
    pub fn flag_names(&self) -> Vec<&'static str> {
        let flags = self.flags() - MsFlags::MS_RELATIME - MsFlags::MS_LAZYTIME;
        Vec::from_iter(
            KERNEL_FLAGS
                .iter()
                .filter(|flag| flags.contains(flag.2))
                .map(|flag| flag.0),
        )
    }

    pub fn errors(&self) -> OnError {
        self.errors.unwrap_or_default()
    }

    pub fn discard(&self) -> Discard {
        self.discard.unwrap_or_default()
    }

    /// What the daemon has to do itself, because the kernel leaves it to a FUSE filesystem.
    pub fn behavior(&self) -> Behavior {
        let notes_access = !self.has(MsFlags::MS_RDONLY) && !self.has(MsFlags::MS_NOATIME);
        let is_sync = self.has(MsFlags::MS_SYNCHRONOUS);
        Behavior {
            notes_access,
            notes_directory_access: notes_access && !self.has(MsFlags::MS_NODIRATIME),
            notes_every_access: notes_access && self.has(MsFlags::MS_STRICTATIME),
            commits_names: is_sync || self.has(MsFlags::MS_DIRSYNC),
            commits_attributes: is_sync,
            errors: self.errors(),
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Behavior {
    pub notes_access: bool,
    pub notes_directory_access: bool,
    pub notes_every_access: bool,
    /// What is committed before the reply, as `-o dirsync` and `-o sync` ask. The kernel sees only to the
    /// data that is written.
    pub commits_names: bool,
    pub commits_attributes: bool,
    pub errors: OnError,
}
