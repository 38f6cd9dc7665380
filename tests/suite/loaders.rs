//! Which samples of a Burn loader the closure optimizers use, and how many they read.

use std::cell::RefCell;
use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use burn::data::dataloader::batcher::Batcher;
use burn::data::dataloader::{DataLoader, DataLoaderBuilder};
use burn::data::dataset::{Dataset, DatasetError};
use burn::nn::Linear;
use burn::tensor::{DType, Device, Tensor};
use nys_optim::{Loss, NysSgdConfig, NysSvrgConfig};

use crate::support::device;
use crate::tuning::zeros;

const BATCH: usize = 8;

/// Each item is its index.
struct Indices {
    count: usize,
    reads: Arc<AtomicUsize>,
}

impl Dataset<usize> for Indices {
    fn get(&self, index: usize) -> Result<usize, DatasetError> {
        self.reads.fetch_add(1, Ordering::Relaxed);
        Ok(index)
    }

    fn len(&self) -> usize {
        self.count
    }
}

/// The items, and an input for each.
type Batch = (Vec<usize>, Tensor<2>);

struct Inputs;

impl Batcher<usize, Batch> for Inputs {
    fn batch(&self, items: Vec<usize>, device: &Device) -> Batch {
        let inputs: Vec<f32> = items.iter().map(|&item| 1.0 + 0.5 * (item as f32).sin()).collect();
        (items, Tensor::<1>::from_floats(&inputs[..], device).reshape([-1, 1]))
    }
}

/// A loader, and the count of the items that it has read.
fn loader(count: usize, workers: usize) -> (Arc<dyn DataLoader<Batch>>, Arc<AtomicUsize>) {
    let reads = Arc::new(AtomicUsize::new(0));
    let builder = DataLoaderBuilder::new(Inputs).batch_size(BATCH).shuffle(0).num_workers(workers);
    (builder.set_device(device()).build(Indices { count, reads: reads.clone() }), reads)
}

fn line() -> Linear {
    zeros(1, DType::F32, &device())
}

fn loss(model: &Linear, (_, inputs): &Batch) -> Loss {
    Loss::squared_error(model.forward(inputs.clone()), inputs.clone() * 3.0)
}

/// The loss, noting the items of each call.
fn noting(calls: &RefCell<Vec<Vec<usize>>>) -> impl Fn(&Linear, &Batch) -> Loss {
    |model, batch| {
        calls.borrow_mut().push(batch.0.clone());
        loss(model, batch)
    }
}

/// The items of the last `steps` steps of an `NysSvrg` call. A step calls the loss twice, and `closing` calls follow.
fn stepped_on(calls: &[Vec<usize>], steps: usize, closing: usize) -> Vec<usize> {
    calls.iter().rev().skip(closing).step_by(2).take(steps).flatten().copied().collect()
}

#[test]
fn an_epoch_in_several_calls_steps_on_each_sample_once_and_reads_little_else() {
    // The last of the 21 batches is short.
    let (samples, batches) = (164, 21);
    for (workers, count) in [(0, 1), (0, 6), (4, 1), (4, 6)] {
        let ((data, reads), calls) = (loader(samples, workers), RefCell::default());
        let (mut model, mut optim) = (line(), NysSvrgConfig::new().init());
        for epoch in 1..=2 {
            let mut used = Vec::new();
            for done in (0..batches).step_by(count) {
                let (report, is_last) =
                    (optim.steps(0.5, model, &data, count, noting(&calls)), done + count >= batches);
                let (next, report) = report.unwrap();
                model = next;
                assert_eq!((report.epochs, report.undone), (epoch - usize::from(!is_last), false));
                used.extend(stepped_on(
                    &calls.take(),
                    count.min(batches - done),
                    if is_last { batches } else { 0 },
                ));
                let read = reads.swap(0, Ordering::Relaxed);
                // Workers read ahead as far as they get. Two batches are read to learn their size.
                if workers == 0 && done > 0 && !is_last {
                    assert!(read <= (count + 2) * BATCH, "{read} items for {count} steps");
                }
            }
            used.sort_unstable();
            assert_eq!(used, Vec::from_iter(0..samples), "{workers} workers, {count} steps a call");
        }
    }
}

#[test]
fn short_epochs_get_new_samples_with_workers_and_without() {
    for workers in [0, 1, 3] {
        let ((data, _), calls) = (loader(400, workers), RefCell::default());
        let config = NysSvrgConfig::new().with_epoch_steps(5).with_auto_step(false);
        let (mut model, mut optim, mut used) = (line(), config.init(), HashSet::new());
        for _ in 0..20 {
            model = optim.epoch(0.01, model, &data, noting(&calls)).unwrap().0;
            used.extend(stepped_on(&calls.take(), 5, 400 / BATCH));
        }
        // Independent draws would find 351, and one shuffle would find 40.
        assert!(used.len() > 240, "{workers} workers: {}", used.len());
    }
}

#[test]
fn each_sketch_gets_new_samples_with_workers_and_without() {
    for workers in [0, 1, 3] {
        let ((data, _), calls) = (loader(4000, workers), RefCell::default());
        let config = NysSgdConfig::new().with_refresh_interval(1).with_curvature_samples(64);
        let (mut model, mut optim) = (line(), config.init());
        let batch = data.iter().next().unwrap().unwrap();
        for _ in 0..20 {
            model = optim.step_sampled(0.1, model, &batch, &data, noting(&calls)).unwrap().0;
        }
        // Independent draws would find 1,100, and one shuffle would find 64.
        let sketched: HashSet<usize> = calls.take().into_iter().flatten().collect();
        assert!(sketched.len() > 800, "{workers} workers: {}", sketched.len());
    }
}
