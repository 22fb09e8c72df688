//! The flags of `chattr`. They are stored with the values that Linux gives them.

use bitflags::bitflags;

bitflags! {
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
    pub(crate) struct InodeFlags: u32 {
        /// `S`: every change is committed before it returns.
        const SYNC = 0x8;
        /// `i`: nothing about the file may change.
        const IMMUTABLE = 0x10;
        /// `a`: a file may only grow at its end, and a directory may only gain names.
        const APPEND = 0x20;
        /// `d`: a note to backup programs.
        const NO_DUMP = 0x40;
        /// `A`: reads leave the access time alone.
        const NO_ATIME = 0x80;
        /// `D`: every change to a directory's names is committed before it returns.
        const DIR_SYNC = 0x1_0000;
    }
}
