//! POSIX access control lists, as the kernel passes them in extended attributes. The kernel
//! enforces them; the filesystem keeps them in step with the mode.

use zerocopy::{
    FromBytes, Immutable, IntoBytes, KnownLayout,
    little_endian::{U16, U32},
};

pub(crate) const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
pub(in crate::fs) const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";

const VERSION: [u8; 4] = 2_u32.to_le_bytes();
const OWNER: u16 = 0x01;
const OWNING_GROUP: u16 = 0x04;
const MASK: u16 = 0x10;
const OTHERS: u16 = 0x20;

#[derive(Clone, Copy, FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
struct Rule {
    tag: U16,
    permissions: U16,
    id: U32,
}

pub(in crate::fs) struct Acl {
    rules: Vec<Rule>,
    /// The rules that the mode's three digits stand for, the lowest digit first.
    classes: [usize; 3],
}

impl Acl {
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let rules = <[Rule]>::ref_from_bytes(bytes.strip_prefix(&VERSION)?)
            .ok()?
            .to_vec();
        let find = |tag: u16| rules.iter().position(|rule| rule.tag == tag);
        Some(Self {
            classes: [
                find(OTHERS)?,
                find(MASK).or(find(OWNING_GROUP))?,
                find(OWNER)?,
            ],
            rules,
        })
    }

    pub fn encode(&self) -> Vec<u8> {
        [&VERSION, self.rules.as_bytes()].concat()
    }

    /// Whether the mode alone says as much.
    pub fn is_plain(&self) -> bool {
        self.rules.len() == self.classes.len()
    }

    /// The low nine bits of the mode.
    pub fn mode(&self) -> u32 {
        let digits = self
            .classes
            .iter()
            .rev()
            .map(|&rule| u32::from(self.rules[rule].permissions.get() & 7));
        digits.fold(0, |mode, digit| mode << 3 | digit)
    }

    pub fn set_mode(&mut self, mode: u32) {
        for (digit, rule) in self.classes.into_iter().enumerate() {
            self.rules[rule].permissions = ((mode >> (3 * digit) & 7) as u16).into();
        }
    }
}
