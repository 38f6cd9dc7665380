//! Reading burnpack, the format of Burn's records, with errors that name the cause.

use std::collections::BTreeMap;
use std::path::Path;

use burn::optim::OptimizerRecord;
use burn::tensor::TensorData;
use burn_pack::{Reader, Writer};
use nys_core::internal::files::Destination;
use nys_core::{Error, Result};

pub(crate) fn unusable(cause: impl std::fmt::Display) -> Error {
    Error::Record(cause.to_string())
}

/// Refuses a format that a later release wrote.
pub(crate) fn check_format(found: u64, known: u32) -> Result<()> {
    if (1..=u64::from(known)).contains(&found) {
        return Ok(());
    }
    Err(unusable(format!("it has format {found}, and this release reads up to {known}: upgrade nys-optim")))
}

/// Every tensor of a burnpack file, by name.
pub(crate) fn read_tensors(reader: Reader) -> Result<BTreeMap<String, TensorData>> {
    read_tensors_with(reader, |_, _| Ok(()))
}

/// The same, once `check` has passed each tensor's name, and the id of its parameter.
pub(crate) fn read_tensors_with(
    reader: Reader,
    mut check: impl FnMut(&str, Option<u64>) -> Result<()>,
) -> Result<BTreeMap<String, TensorData>> {
    let read = |tensor: burn_pack::Tensor| {
        let (name, dtype, shape, id, bytes) = tensor.into_parts().map_err(unusable)?;
        check(&name, id)?;
        // A copy: bytes from a file are read lazily, and the file may be replaced or cut short.
        let bytes = bytes.read(Default::default()).map_err(|error| unusable(format!("{error:?}")))?.to_vec();
        Ok((name, TensorData::try_from_bytes_vec(bytes, shape, dtype).map_err(unusable)?))
    };
    reader.into_tensors().map_err(unusable)?.into_iter().map(read).collect()
}

/// Burn keeps a record's fields private, but its bytes are a burnpack file.
pub(crate) fn open(record: OptimizerRecord) -> Result<Reader> {
    Reader::from_bytes(record.into_bytes().map_err(unusable)?).map_err(unusable)
}

/// Writes a record to `path`, or through it if it is a symbolic link, a pipe or a device.
pub(crate) fn save(writer: Writer, path: &Path) -> Result<()> {
    let is_special = path.symlink_metadata().is_ok_and(|found| !found.is_file() && !found.is_dir());
    let is_complete = is_special || path.extension().is_some();
    let path = if is_complete { path.into() } else { path.with_extension(burn_pack::EXTENSION) };
    let unwritten = |error| unusable(format!("cannot write {}: {error}", path.display()));
    match Destination::of(&path).map_err(unwritten)? {
        Destination::File(file) => writer.auto_extension(false).write_to_file(file).map_err(unusable),
        stream => {
            let bytes = writer.into_bytes().map_err(unusable)?;
            stream.write(|out| out.write_all(&bytes)).map_err(unwritten)
        }
    }
}
