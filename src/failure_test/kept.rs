//! What is kept of a failed run:
//!
//! ```text
//! seed-7.img           the image after the fault
//! seed-7/files/        the files as the check found them
//! seed-7/output        what the program had printed
//! seed-7/failure.json  what another check needs
//! ```

use std::{
    ffi::OsString,
    io,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use serde::{Deserialize, Serialize};

use super::{report::TestFailure, run::Run};
use crate::{
    error::{Error, Result},
    harness::{ServerCommands, TestedFilesystem, copy_image, run_tool},
    text::{show_path, unicode},
};

const RECORD: &str = "failure.json";
const OUTPUT: &str = "output";

#[derive(Serialize, Deserialize)]
pub(super) struct KeptFailure {
    #[serde(skip)]
    pub directory: PathBuf,
    pub failure: TestFailure,
    pub filesystem: TestedFilesystem,
    pub mount_options: String,
    pub scratch: OsString,
    pub check: Option<OsString>,
    pub server: Option<ServerCommands>,
}

/// Returns its directory, which is `path` unless an earlier failure has that, and tells `failure` where it is. `image` is used up.
pub(super) fn keep_failure(
    run: &Run<'_>,
    image: &Path,
    path: &Path,
    failure: &mut TestFailure,
) -> Result<PathBuf> {
    let parent = path.parent().unwrap_or(path);
    let refuse = |cause| {
        Error::io(
            format!("cannot keep a failure in {}", show_path(parent)),
            cause,
        )
    };
    let directory = make_directory(path).map_err(refuse)?;
    let kept_image = directory.with_extension("img");
    copy_image(image, &kept_image)?;
    failure.image = Some(unicode(kept_image.as_os_str().as_bytes()));
    failure.kept = Some(unicode(directory.as_os_str().as_bytes()));
    let conditions = run.conditions;
    let record = KeptFailure {
        directory: directory.clone(),
        failure: failure.clone(),
        filesystem: conditions.mounter.filesystem,
        mount_options: conditions.mounter.options.to_owned(),
        scratch: conditions.scratch.path.clone().into(),
        check: conditions.program.check_command().cloned(),
        server: conditions.program.server().cloned(),
    };
    let json = serde_json::to_vec(&record).map_err(|cause| refuse(cause.into()))?;
    std::fs::write(directory.join(RECORD), json).map_err(refuse)?;
    std::fs::copy(&run.output_path, directory.join(OUTPUT)).map_err(refuse)?;
    let trouble = match run.mount(image)? {
        Ok(mounted) => {
            let paths = [mounted.directory.join("."), directory.join("files")];
            run_tool(&["cp", "-a", "--"], &[&paths[0], &paths[1]])?
                .map(|complaint| complaint.output)
        }
        Err(error) => Some(format!(
            "the filesystem does not mount: {}",
            error.for_command()
        )),
    };
    let noted = trouble.map(|trouble| std::fs::write(directory.join("not-copied"), trouble + "\n"));
    noted.transpose().map_err(refuse)?;
    Ok(directory)
}

fn make_directory(wanted: &Path) -> io::Result<PathBuf> {
    let stem = wanted.file_name().unwrap_or_default().to_string_lossy();
    let mut path = wanted.to_owned();
    for nth in 2.. {
        if path.with_extension("img").symlink_metadata().is_err() {
            match std::fs::create_dir(&path) {
                Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists => {}
                made => return made.map(|()| path),
            }
        }
        path.set_file_name(format!("{stem}-{nth}"));
    }
    Ok(path)
}

impl KeptFailure {
    /// `path` is the directory or the image of one failure, or the directory that has many.
    pub fn read_all(path: &Path) -> Result<Vec<Self>> {
        let name = show_path(path);
        let path = path
            .canonicalize()
            .map_err(|cause| Error::io(format!("cannot read {name}"), cause))?;
        let is_image = path.extension().is_some_and(|extension| extension == "img");
        let mut directories = vec![if is_image {
            path.with_extension("")
        } else {
            path.clone()
        }];
        let entries = path.read_dir().into_iter().flatten().flatten();
        directories.extend(
            entries
                .map(|entry| entry.path())
                .filter(|path| !path.ends_with("files")),
        );
        directories.retain(|directory| directory.join(RECORD).is_file());
        directories.sort();
        if directories.is_empty() {
            return Err(Error::invalid(format!(
                "{name} holds no kept failure; name the directory of --keep, or one of the directories in it"
            )));
        }
        directories.into_iter().map(Self::read).collect()
    }

    fn read(directory: PathBuf) -> Result<Self> {
        let path = directory.join(RECORD);
        let attempt = format!("cannot read {}", show_path(&path));
        let json = std::fs::read(&path).map_err(|cause| Error::io(&attempt, cause))?;
        let record: Self = serde_json::from_slice(&json)
            .map_err(|_| Error::invalid(format!("{attempt}: it is not the record of a failure")))?;
        Ok(Self {
            directory,
            ..record
        })
    }

    pub fn image(&self) -> PathBuf {
        self.directory.with_added_extension("img")
    }

    pub fn output(&self) -> PathBuf {
        self.directory.join(OUTPUT)
    }
}
