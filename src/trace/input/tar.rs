//! The files of a tar archive, and of the archives in it, in one pass.

use std::io;

use super::unpack::{Content, Stream, Unpacker, unreadable};
use crate::{
    error::{Error, Result},
    text::printable,
};

/// Is given a member's path, and its content or why it has none that memsfs reads.
type Visitor<'v> = &'v mut dyn FnMut(&str, Result<Content<'_>>) -> Result<()>;

fn damaged(cause: io::Error) -> Error {
    // The message may quote a name in the archive.
    Error::failed(format!(
        "cannot read the archive: {}",
        printable(cause.to_string().as_bytes())
    ))
}

#[cfg(not(feature = "packed-traces"))]
pub(in crate::trace) fn for_each_member(
    _: Stream<'_>,
    _: usize,
    _: &Unpacker,
    _: Visitor<'_>,
) -> Result<()> {
    Err(super::compression::lacks_feature("tar"))
}

#[cfg(feature = "packed-traces")]
pub(in crate::trace) fn for_each_member(
    source: Stream<'_>,
    layers: usize,
    unpacker: &Unpacker,
    visit: Visitor<'_>,
) -> Result<()> {
    let mut archive = tar::Archive::new(source);
    for entry in archive.entries().map_err(damaged)? {
        let entry = entry.map_err(damaged)?;
        let kind = entry.header().entry_type();
        if !(kind.is_file() || kind.is_contiguous() || kind.is_gnu_sparse()) {
            continue;
        }
        let path = printable(&entry.path_bytes());
        let path = path.trim_start_matches("./");
        match unpacker.unpack(Box::new(entry), layers) {
            Ok(Content::Tar(inner, layers)) => {
                let mut within = |name: &str, content: Result<Content<'_>>| {
                    visit(&format!("{path}/{name}"), content)
                };
                for_each_member(inner, layers, unpacker, &mut within)?
            }
            content => visit(path, content)?,
        }
    }
    // The checksum of the compression comes after the archive's end.
    io::copy(&mut archive.into_inner(), &mut io::sink()).map_err(unreadable)?;
    Ok(())
}
