//! Extended attributes. All of a file's are one byte string in the tree.

use std::collections::BTreeMap;

/// Values by name.
pub(crate) type Xattrs = BTreeMap<Vec<u8>, Vec<u8>>;

/// Each is its name's length in a byte, its value's in four, the name and the value.
pub(in crate::fs) fn encode(xattrs: &Xattrs) -> Vec<u8> {
    let each = xattrs.iter().map(|(name, value)| {
        [
            &[name.len() as u8][..],
            &(value.len() as u32).to_le_bytes(),
            name,
            value,
        ]
        .concat()
    });
    each.collect::<Vec<_>>().concat()
}

pub(in crate::fs) fn decode(mut blob: &[u8]) -> Option<Xattrs> {
    let mut xattrs = Xattrs::new();
    while let Some((&name_bytes, rest)) = blob.split_first() {
        let (value_bytes, rest) = rest.split_first_chunk()?;
        let (name, rest) = rest.split_at_checked(name_bytes.into())?;
        let value;
        (value, blob) = rest.split_at_checked(u32::from_le_bytes(*value_bytes) as usize)?;
        xattrs.insert(name.to_vec(), value.to_vec());
    }
    Some(xattrs)
}
