//! Reading burnpack, the format of Burn's records, with errors that name the cause.

use std::collections::BTreeMap;

use burn::optim::OptimizerRecord;
use burn::tensor::TensorData;
use burn_pack::Reader;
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
    let read = |tensor: burn_pack::Tensor| {
        let (name, dtype, shape, _, bytes) = tensor.into_parts().map_err(unusable)?;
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
