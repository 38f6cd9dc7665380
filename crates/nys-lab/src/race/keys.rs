//! The keys under which runs are stored. A key names all that decides a run: its data, settings and code.

use std::hash::{DefaultHasher, Hasher};

use burn::tensor::Device;

use super::loaded_task::LoadedTask;
use super::tasks::TaskName;
use super::trial::Trial;
use crate::output::name;

/// `build.rs` takes these from the source.
const TASKS_CODE: &str = env!("TASKS_FINGERPRINT");
const NYS_KRON_CODE: &str = env!("NYS_KRON_FINGERPRINT");

/// Makes the keys of one task, on one device.
pub struct Keys {
    task: String,
}

impl Keys {
    pub fn new(task: TaskName, loaded: &LoadedTask, device: &Device) -> Self {
        let mut data = DefaultHasher::new();
        for samples in [&loaded.task.train, &loaded.validation, &loaded.task.test] {
            samples.inputs.iter().for_each(|value| data.write_u32(value.to_bits()));
            samples.labels.iter().for_each(|&label| data.write_i32(label));
        }
        Self { task: format!("{}, data {:016x}, code {TASKS_CODE}, {device:?}", name(&task), data.finish()) }
    }

    /// The key of the figure `what` of `trials`.
    pub fn of(&self, what: &str, trials: &[Trial]) -> String {
        let mut key = format!("{what} of {}: {trials:?}", self.task);
        for config in trials.iter().filter_map(|trial| trial.contender.nys_kron_config()) {
            key += &format!(", code {NYS_KRON_CODE}, {config:?}");
        }
        key
    }
}
