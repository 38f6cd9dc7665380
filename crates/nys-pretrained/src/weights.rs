//! Loading PyTorch's weights into a Burn module.

use std::collections::BTreeMap;

use burn::module::Module;
use burn::tensor::DType;
use burn_store::{
    FloatCastAdapter, ModuleAdapter, ModuleSnapshot, ModuleStore, PyTorchToBurnAdapter, SafetensorsStore,
};

use crate::error::{Error, Result};
use crate::source::{Source, WEIGHTS};

/// A tensor with one of these in its name has no part in what the body of a model computes: counters, and the heads
/// of BERT's pretraining.
const UNNEEDED: [&str; 4] = ["num_batches_tracked", "position_ids", "pooler.", "cls."];
/// What timm and torchvision call the head that a new one replaces.
const OLD_HEAD: &str = "fc.";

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
/// A tensor that `model` has no place for is an error, as the model would not be the published one. All become f32.
pub fn load_weights<M: Module>(
    mut model: M,
    source: &Source,
    renames: &[(&str, &str)],
    new_part: Option<&str>,
) -> Result<M> {
    let path = source.file(WEIGHTS)?;
    let store = SafetensorsStore::from_file(&path)
        .with_from_adapter(PyTorchToBurnAdapter.chain(FloatCastAdapter::to(DType::F32)))
        .allow_partial(true);
    let mut store = renames.iter().fold(store, |store, &(from, to)| store.with_key_remapping(from, to));
    let outcome = model.load_from(&mut store).map_err(|cause| Error::unusable(&path, cause))?;
    let is_new = |name: &str| new_part.is_some_and(|part| name.starts_with(part));
    if let Some((name, _)) = outcome.missing.iter().find(|(name, _)| !is_new(name)) {
        return Err(Error::unusable(path, format!("it is another model's, with no `{name}`")));
    }
    let is_unneeded = |name: &str| {
        UNNEEDED.iter().any(|part| name.contains(part)) || new_part.is_some() && name.starts_with(OLD_HEAD)
    };
    // Burn lists a norm's tensors as unused once it has applied them under its own names for them.
    let is_renamed = |name: &str| {
        let burns = [(".weight", ".gamma"), (".bias", ".beta")]
            .map(|(from, to)| name.strip_suffix(from).map(|norm| format!("{norm}{to}")));
        burns.iter().flatten().any(|name| outcome.applied.contains(name))
    };
    match outcome.unused.iter().find(|name| !is_unneeded(name) && !is_renamed(name)) {
        Some(name) => Err(Error::unusable(path, format!("it is another model's, which has `{name}` too"))),
        None => Ok(model),
    }
}
