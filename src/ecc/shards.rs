//! The operands of the kernels.

use crate::model::STRIPE_TIPS;

/// Eight bytes of each subsector of a stripe.
pub(super) type Shards = [[u8; 8]; STRIPE_TIPS];

/// Eight bytes for each shard, where a vector can be loaded from at once.
#[derive(Debug)]
#[repr(align(64))]
pub(super) struct Words(pub Shards);
