//! A task's samples, as rows of numbers.

use anyhow::{Result, bail, ensure};
use burn::tensor::{Device, Tensor, TensorData};
use nys_optim::Seed;

/// Samples. Classes and tokens are held as numbers too, which f32 keeps exactly.
#[derive(Debug, Clone)]
pub struct Rows {
    /// `[samples, input_width]`.
    pub inputs: Vec<f32>,
    /// `[samples, target_width]`.
    pub targets: Vec<f32>,
    pub input_width: usize,
    pub target_width: usize,
}

/// Some samples on a device.
pub struct Batch {
    /// `[samples, input_width]`.
    pub inputs: Tensor<2>,
    /// `[samples, target_width]`.
    pub targets: Tensor<2>,
}

/// A task's three sets of samples.
pub struct Splits {
    pub train: Rows,
    /// Settings are chosen on these.
    pub validation: Rows,
    /// Results are reported on these.
    pub test: Rows,
}

impl Rows {
    pub fn new(input_width: usize, target_width: usize) -> Self {
        Self { inputs: Vec::new(), targets: Vec::new(), input_width, target_width }
    }

    pub fn push(&mut self, inputs: &[f32], targets: &[f32]) {
        self.inputs.extend(inputs);
        self.targets.extend(targets);
    }

    pub fn count(&self) -> usize {
        self.inputs.len() / self.input_width
    }

    /// The number of classes, where each target is a class, counted from zero.
    pub fn classes(&self) -> Result<usize> {
        const MOST_CLASSES: f32 = 1e5;
        let is_class = |target: &f32| target.fract() == 0.0 && (0.0..MOST_CLASSES).contains(target);
        if let Some(target) = self.targets.iter().find(|target| !is_class(target)) {
            bail!("the label {target} is not a whole number from 0 to {MOST_CLASSES}");
        }
        Ok(self.targets.iter().fold(0, |classes, &class| classes.max(class as usize + 1)))
    }

    /// The samples at `indices`.
    pub fn select(&self, indices: &[usize]) -> Self {
        let mut selected = Self::new(self.input_width, self.target_width);
        selected.inputs.reserve(indices.len() * self.input_width);
        for &index in indices {
            let inputs = &self.inputs[index * self.input_width..][..self.input_width];
            let targets = &self.targets[index * self.target_width..][..self.target_width];
            selected.push(inputs, targets);
        }
        selected
    }

    /// The same samples in a random order that never changes.
    pub fn shuffled(&self) -> Self {
        self.select(&Seed::new(0).choose(self.count(), self.count()))
    }

    /// At most `count` samples, evenly spaced.
    pub fn thinned(&self, count: usize) -> Self {
        let count = count.min(self.count());
        let indices: Vec<usize> = (0..count).map(|index| index * self.count() / count).collect();
        self.select(&indices)
    }

    /// Removes the last `share` of the samples, and returns them.
    pub fn split_off(&mut self, share: f64) -> Self {
        let kept = self.count() - (self.count() as f64 * share).ceil() as usize;
        Self {
            inputs: self.inputs.split_off(kept * self.input_width),
            targets: self.targets.split_off(kept * self.target_width),
            ..*self
        }
    }

    pub fn batch(&self, indices: &[usize], device: &Device) -> Batch {
        let Self { inputs, targets, input_width, target_width } = self.select(indices);
        let upload =
            |values, width| Tensor::from_data(TensorData::new(values, [indices.len(), width]), device);
        Batch { inputs: upload(inputs, input_width), targets: upload(targets, target_width) }
    }
}

impl Splits {
    /// Keeps the last tenth of `train` for validation.
    pub fn new(mut train: Rows, test: Rows) -> Result<Self> {
        let validation = train.split_off(0.1);
        ensure!(train.count() > 0 && test.count() > 0, "there are too few samples to split");
        Ok(Self { train, validation, test })
    }

    /// Keeps the last tenth of `rows` for the test, and what comes just before it for validation.
    pub fn of_sequence(mut rows: Rows) -> Result<Self> {
        let test = rows.split_off(0.1);
        Self::new(rows, test)
    }

    /// The number of classes in all three sets.
    pub fn classes(&self) -> Result<usize> {
        Ok(self.train.classes()?.max(self.validation.classes()?).max(self.test.classes()?))
    }

    /// Keeps at most `count` samples each for validation and test, so that evaluating stays quick.
    pub fn evaluated_on(self, count: usize) -> Self {
        Self { validation: self.validation.thinned(count), test: self.test.thinned(count), ..self }
    }
}
