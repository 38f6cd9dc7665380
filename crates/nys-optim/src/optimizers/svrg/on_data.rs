//! Which batches of a user's data a call of `NysSvrg` steps on.

use burn::tensor::Tensor;
use nys_core::Result;

use super::config::NysSvrgConfig;
use super::state::SvrgState;
use crate::module::batches::Batches;
use crate::module::parts::{Part, PartSource};
use crate::module::subsets::{Cut, batch_size, batch_start, range_of};
use crate::whole_model::objective::Objective;
use crate::whole_model::penalised::PenalisedObjective;
use crate::whole_model::report::Report;
use crate::whole_model::stream::Stream;

/// One call's steps.
pub(super) struct Steps<'a, O, D> {
    pub config: &'a NysSvrgConfig,
    pub problem: &'a PenalisedObjective<'a, O>,
    pub lr: f64,
    /// The data behind `problem`.
    pub data: &'a D,
    /// The most steps to take.
    pub count: usize,
    /// Whether `data` outlives the call, so that a loader shuffles anew for each epoch.
    pub reshuffles: bool,
}

impl<B: Clone, O: Objective<Batch = Vec<Part<B>>>, D: Batches<Batch = B>> Steps<'_, O, D> {
    pub fn take(&self, state: &mut SvrgState, weights: Tensor<1>) -> Result<(Tensor<1>, Report)> {
        let Self { config, problem, lr, data, count, reshuffles } = *self;
        state.attach(problem, &weights)?;
        // Any order serves for a whole epoch, unless that is the start of one and the same pass each time.
        let is_whole_epoch = state.counters.position == 0 && count == usize::MAX;
        let any_order_serves = is_whole_epoch && (reshuffles || config.epoch_steps.is_none());
        let batch_size = if any_order_serves { None } else { batch_size(data)? };
        let Some(batch_size) = batch_size else {
            return state.steps(config, problem, lr, weights, count);
        };
        let steps_in_a_pass = data.samples().div_ceil(batch_size);
        let epoch_steps = config.epoch_steps.unwrap_or(steps_in_a_pass);
        if state.counters.position > 0 || count < epoch_steps {
            return self.in_ranges(state, weights, batch_size, epoch_steps);
        }
        let order = problem.seed(Stream::BatchOrder, state.counters.epochs);
        match Cut::new(data, batch_size, order).filter(|_| epoch_steps < steps_in_a_pass) {
            Some(cut) => {
                let batches = (PartSource::new(&cut).pass)(order);
                state.steps_on(config, problem, lr, weights, epoch_steps, batches)
            }
            None => state.steps(config, problem, lr, weights, count),
        }
    }

    /// Steps through the data set by index, from a start that the epoch picks. So an epoch that takes several calls
    /// gives every sample its turn, and each call reads its own samples alone.
    fn in_ranges(
        &self,
        state: &mut SvrgState,
        mut weights: Tensor<1>,
        batch_size: usize,
        epoch_steps: usize,
    ) -> Result<(Tensor<1>, Report)> {
        let Self { config, problem, lr, data, count, .. } = *self;
        let (epoch, samples) = (state.counters.epochs, data.samples());
        let order = problem.seed(Stream::BatchOrder, epoch);
        let epoch_start = batch_start(samples, batch_size, order);
        let mut left = count.min(epoch_steps.saturating_sub(state.counters.position).max(1));
        let mut refreshed = false;
        loop {
            let start = (epoch_start + state.counters.samples) % samples;
            let range = range_of(start, left, batch_size, samples);
            let steps = range.len().div_ceil(batch_size);
            let subset = data.subset(range);
            let batches = subset.iter().flat_map(|subset| (PartSource::new(&**subset).pass)(order));
            let report;
            (weights, report) = state.steps_on(config, problem, lr, weights, steps, batches)?;
            refreshed |= report.refreshed;
            left -= steps;
            if left == 0 || state.counters.epochs != epoch {
                return Ok((weights, Report { refreshed, ..report }));
            }
        }
    }
}
