//! The compressed formats, known by their first bytes, and their decoders.

use std::io::Read;

use crate::error::Result;

/// What a decoder may keep of the text before.
pub(super) const MAX_WINDOW_BYTES: u64 = 256 << 20;

#[derive(Clone, Copy)]
pub(super) enum Compression {
    Gzip,
    Xz,
    Bzip2,
    Zstd,
}

impl Compression {
    pub fn of(start: &[u8]) -> Option<Self> {
        match start {
            [0x1f, 0x8b, ..] => Some(Self::Gzip),
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Some(Self::Xz),
            [b'B', b'Z', b'h', b'1'..=b'9', 0x31 | 0x17, ..] => Some(Self::Bzip2),
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(Self::Zstd),
            _ => None,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Gzip => "gzip",
            Self::Xz => "xz",
            Self::Bzip2 => "bzip2",
            Self::Zstd => "zstd",
        }
    }

    #[cfg(feature = "packed-traces")]
    pub fn decoder<'a>(self, source: impl Read + 'a) -> Result<Box<dyn Read + 'a>> {
        let buffered = |source| std::io::BufReader::with_capacity(1 << 16, source);
        let limit_kb = (MAX_WINDOW_BYTES >> 10) as u32;
        Ok(match self {
            Self::Gzip => Box::new(flate2::read::MultiGzDecoder::new(source)),
            Self::Xz => Box::new(lzma_rust2::XzReader::new_mem_limit(
                buffered(source),
                true,
                limit_kb,
            )),
            Self::Bzip2 => Box::new(bzip2::read::MultiBzDecoder::new(source)),
            Self::Zstd => Box::new(super::zstd::ZstdFrames::new(
                buffered(source),
                MAX_WINDOW_BYTES,
            )),
        })
    }

    #[cfg(not(feature = "packed-traces"))]
    pub fn decoder<'a>(self, _: impl Read + 'a) -> Result<Box<dyn Read + 'a>> {
        Err(lacks_feature(self.name()))
    }
}

#[cfg(not(feature = "packed-traces"))]
pub(super) fn lacks_feature(packer: &str) -> crate::error::Error {
    crate::error::Error::invalid(format!(
        "it is packed with {packer}; unpack it, or build memsfs with the feature packed-traces"
    ))
}
