//! Loading PyTorch's weights into a Burn module.

use std::collections::BTreeMap;

use burn::module::Module;
use burn_store::{ModuleSnapshot, ModuleStore, PyTorchToBurnAdapter, SafetensorsStore};

use crate::error::{Error, Result};
use crate::source::{Source, WEIGHTS};

/// The name and the shape of each tensor in the source's weights.
pub fn weight_shapes(source: &Source) -> Result<BTreeMap<String, Vec<usize>>> {
    let path = source.file(WEIGHTS)?;
    let mut store = SafetensorsStore::from_file(&path);
    let tensors = store.get_all_tensors().map_err(|cause| Error::unusable(&path, cause))?;
    Ok(tensors.iter().map(|(name, tensor)| (name.clone(), tensor.shape.to_vec())).collect())
}

/// Fills `model` from the source's `model.safetensors`.
///
/// `renames` turns the file's names into the module's, by a regular expression and its replacement each, in
/// order. The file must hold every parameter but those whose names start with `new_part`, such as a new head.
pub fn load_weights<M: Module>(
    mut model: M,
    source: &Source,
    renames: &[(&str, &str)],
    new_part: Option<&str>,
) -> Result<M> {
    let path = source.file(WEIGHTS)?;
    let store =
        SafetensorsStore::from_file(&path).with_from_adapter(PyTorchToBurnAdapter).allow_partial(true);
    let mut store = renames.iter().fold(store, |store, &(from, to)| store.with_key_remapping(from, to));
    let outcome = model.load_from(&mut store).map_err(|cause| Error::unusable(&path, cause))?;
    let is_new = |name: &str| new_part.is_some_and(|part| name.starts_with(part));
    match outcome.missing.iter().find(|(name, _)| !is_new(name)) {
        Some((name, _)) => Err(Error::unusable(path, format!("it is another model's, with no `{name}`"))),
        None => Ok(model),
    }
}
