//! Checking a command's output paths before it works.

use std::fs::Metadata;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use nys_core::internal::files::Destination;

use crate::idx::image_files;

/// What two paths have in common if they lead to one file.
#[derive(PartialEq)]
enum Identity {
    /// Its device and inode, which hard links share.
    #[cfg(unix)]
    Inode(u64, u64),
    /// For a file that is yet to be made, or on a system without inodes.
    Path(PathBuf),
}

/// Fails if one of the `outputs` is an input or another output, or cannot be written. An input may be a folder of
/// images.
pub fn check_outputs(inputs: &[&Path], outputs: &[&Path]) -> Result<()> {
    let files_of =
        |input: &&Path| if input.is_dir() { image_files(input) } else { vec![input.to_path_buf()] };
    let as_input = |path: PathBuf| Some((identity(&path)?, format!("the input {}", path.display())));
    let mut taken: Vec<(Identity, String)> = inputs.iter().flat_map(files_of).filter_map(as_input).collect();
    taken.extend(redirected_output().map(|file| (file, "the file that standard output goes to".into())));
    for path in outputs {
        let unwritable = || format!("cannot write {}", path.display());
        let destination = Destination::of(path).with_context(unwritable)?;
        let (Destination::File(target) | Destination::Stream(target)) = &destination;
        if let Some(own) = identity(target) {
            if let Some((_, other)) = taken.iter().find(|(other, _)| *other == own) {
                bail!("will not write {}: it is {other}", path.display());
            }
            taken.push((own, format!("also the output {}", path.display())));
        }
        destination.check().with_context(unwritable)?;
    }
    Ok(())
}

fn identity(path: &Path) -> Option<Identity> {
    let by_name = || {
        let path = std::path::absolute(path).ok()?;
        let in_folder = || Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?));
        path.canonicalize().ok().or_else(in_folder).map(Identity::Path)
    };
    path.metadata().ok().and_then(inode).or_else(by_name)
}

#[cfg(unix)]
fn inode(found: Metadata) -> Option<Identity> {
    use std::os::unix::fs::MetadataExt;
    Some(Identity::Inode(found.dev(), found.ino()))
}

#[cfg(not(unix))]
fn inode(_: Metadata) -> Option<Identity> {
    None
}

/// Standard output, if it is a plain file.
fn redirected_output() -> Option<Identity> {
    #[cfg(unix)]
    {
        let copy = std::os::fd::AsFd::as_fd(&std::io::stdout()).try_clone_to_owned().ok()?;
        std::fs::File::from(copy).metadata().ok().filter(Metadata::is_file).and_then(inode)
    }
    #[cfg(not(unix))]
    None
}
