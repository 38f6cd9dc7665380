//! Bringing the state into the form that a step needs. That changes when a review gives a parameter another role,
//! and when a run resumes from an earlier format or with other settings.

use nys_kernels::Source::{Of, Take};
use nys_kernels::{Lane, Machine, Output, formula};

use super::all::{MatrixStages, Stages};
use super::bursts::Bursts;
use super::factored::{expand, factor};
use super::gradient::ScaledGradient;
use super::persistence::Persistence;
use super::rotated_adam::RotatedAdam;
use super::spectral_clip::SpectralClip;
use super::spikes::Spikes;
use super::subspace::Subspace;
use crate::optimizers::kron::constants::TINY;
use crate::optimizers::kron::plan::{Plan, Role};

/// The momentum tells nearly all about this many gradients.
const KNOWN_GRADIENTS: f64 = 2.0;

/// Afterwards there are a matrix's stages if that is the role. There is a second moment for each weight if it is
/// not, or for AMSGrad.
pub fn prepare<M: Machine>(
    machine: &M,
    plan: &Plan,
    weights: &mut M::Matrix,
    stages: &mut Stages<M::Matrix>,
) {
    let Stages { momentum, adam, table, legacy, matrix, .. } = stages;
    if let Some(remainder) = legacy.remainder.take() {
        machine.update(weights, [Take(remainder)], formula!(|weight, [remainder]| weight + remainder));
    }
    table.prepare(machine, plan, weights);

    let is_matrix = plan.role == Role::Matrix;
    let needs_second_moment = !is_matrix || plan.amsgrad;
    match (&adam.second_moment, matrix.as_deref()) {
        (Some(second_moment), None) if is_matrix => {
            let summary = Summary::new(machine, plan, &momentum.sum, second_moment);
            // Its buffer is then free for the work that follows.
            adam.second_moment.take_if(|_| !needs_second_moment);
            *matrix = Some(Box::new(summary.into_stages(machine, plan, &momentum.sum)));
        }
        (None, Some(MatrixStages { rotated_adam, .. })) if needs_second_moment => {
            // The plan counts this step's gradient, which is not yet in the sums.
            let counts = [plan.momentum.count - 1.0, plan.second_moment.count - 1.0];
            let factors = [&rotated_adam.gradient_short, &rotated_adam.gradient_long];
            adam.second_moment = Some(expand(machine, counts, factors, &momentum.sum));
        }
        _ => {}
    }
    matrix.take_if(|_| !is_matrix);
    adam.second_moment.take_if(|_| !needs_second_moment);
    adam.maximum =
        if plan.amsgrad { adam.maximum.take().or_else(|| adam.second_moment.clone()) } else { None };

    if let Some(MatrixStages { spectral_clip, .. }) = matrix.as_deref_mut()
        && machine.shape(&spectral_clip.test_vectors) != SpectralClip::<M::Matrix>::shape(plan)
    {
        *spectral_clip = SpectralClip::new(machine, plan);
    }
}

/// All that a matrix's first stages need of Adam's second moment.
struct Summary<T> {
    /// Its sum, `[1, 1]`.
    total: T,
    /// Its factors, along the short side and the long.
    factors: [T; 2],
    /// `[1, 1]`.
    momentum_squared_norm: T,
}

impl<T: Clone> Summary<T> {
    fn new(machine: &impl Machine<Matrix = T>, plan: &Plan, momentum: &T, second_moment: &T) -> Self {
        let [total, momentum_squared_norm] = machine.sweep(
            [],
            [Of(second_moment), Of(momentum)],
            [Output::Total; 2],
            formula!(|[], [moment, momentum]| ([], [moment, momentum.square()])),
        );
        Self { total, factors: factor(machine, plan.sides, second_moment), momentum_squared_norm }
    }

    /// The momentum stands in for the past gradients, scaled to their squared norm. After one step, that is exact.
    fn into_stages(self, machine: &impl Machine<Matrix = T>, plan: &Plan, momentum: &T) -> MatrixStages<T> {
        let sample = machine.map(
            [Of(momentum), Of(&self.total), Of(&self.momentum_squared_norm)],
            formula!(|[momentum, wanted, found]| momentum / (found + TINY).sqrt() * wanted.sqrt()),
        );
        let sample = ScaledGradient::unscaled(sample);
        let per_gradient = 1.0 / (plan.second_moment.count - 1.0).max(1.0);
        let subspace = Subspace::new(machine, plan, &sample, &self.total, per_gradient);
        let usual_squared_norm = machine.map([Take(self.total)], formula!(|[total]| total * per_gradient));
        let doubt = 1.0 - (KNOWN_GRADIENTS * per_gradient).min(1.0);
        MatrixStages {
            spikes: Spikes { usual_squared_norm },
            bursts: Bursts::new(machine),
            persistence: Persistence::new(machine),
            rotated_adam: RotatedAdam::new(
                machine,
                plan,
                self.factors,
                sample.entries,
                &subspace.basis,
                doubt,
            ),
            spectral_clip: SpectralClip::new(machine, plan),
            subspace,
        }
    }
}
