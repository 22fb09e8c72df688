//! The blocks that are held back, because deleting from a copy-on-write tree needs new blocks too.

/// Both copies of the nodes that one step of any operation may dirty.
const STEP_BLOCKS: u64 = 48;

/// How much of the reserve an operation may use.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::fs) enum Purpose {
    /// None.
    Grow,
    /// Half.
    Modify,
    /// All.
    Delete,
}

impl Purpose {
    /// The free blocks that an operation with this purpose must leave alone.
    pub fn reserved_blocks(self, device_blocks: u64) -> u64 {
        let reserve = (device_blocks / 256).max(STEP_BLOCKS);
        STEP_BLOCKS
            + match self {
                Self::Grow => reserve,
                Self::Modify => reserve / 2,
                Self::Delete => 0,
            }
    }
}
