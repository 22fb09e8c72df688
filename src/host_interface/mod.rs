//! What stands between the host and a device of any kind: a volatile write cache, power cuts, and requests that fail.

mod interface;
mod write_cache;

pub use interface::RequestKind;
pub(crate) use interface::{
    HostInterface, InterfaceFault, Moment, RequestCounts, Trigger, power_error,
};
pub(crate) use write_cache::Overwritten;
