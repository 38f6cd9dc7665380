//! The keys under which runs are stored. A key names all that decides a run: its data, settings and code.

use std::hash::{DefaultHasher, Hasher};

use burn::tensor::Device;
use nys_optim::NysKronConfig;

use super::contender::Contender;
use super::rows::Splits;
use super::tasks::Task;
use super::training::Trial;
use crate::output::name;

/// `build.rs` takes these from the source.
const TASKS_CODE: &str = env!("TASKS_FINGERPRINT");
const NYS_KRON_CODE: &str = env!("NYS_KRON_FINGERPRINT");

/// Makes the keys of one task, on one device.
pub struct Keys {
    task: String,
}

impl Keys {
    pub fn new(task: Task, splits: &Splits, device: &Device) -> Self {
        let mut data = DefaultHasher::new();
        for rows in [&splits.train, &splits.validation, &splits.test] {
            rows.inputs.iter().chain(&rows.targets).for_each(|value| data.write_u32(value.to_bits()));
        }
        Self { task: format!("{}, data {:016x}, code {TASKS_CODE}, {device:?}", name(&task), data.finish()) }
    }

    /// The key of the figure `what` of `trials`.
    pub fn of(&self, what: &str, trials: &[Trial]) -> String {
        let mut key = format!("{what} of {}: {trials:?}", self.task);
        if trials.iter().any(|trial| trial.contender == Contender::NysKron) {
            key += &format!(", code {NYS_KRON_CODE}, {:?}", NysKronConfig::new());
        }
        key
    }
}
