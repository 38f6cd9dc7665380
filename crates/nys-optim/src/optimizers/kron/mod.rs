//! NysKron: Adam in the gradients' top eigenvectors, with the update's spectrum clipped by a Nyström sketch. It is
//! not the paper's. `docs/explanation/method.md` explains it in the same symbols.
//!
//! The step below chains the [`stages`], each of which owns its state. [`plan`] holds the step's numbers, and
//! `nys_kernels` runs it on the machine that suits the device. Now and then a step ends with a [`review`].

pub(crate) mod config;
mod constants;
pub(crate) mod loading;
mod mailbox;
#[cfg(feature = "train")]
pub(crate) mod metric;
pub(crate) mod optimizer;
mod plan;
pub(crate) mod record;
pub(crate) mod report;
mod review;
mod shape;
mod stages;
pub(crate) mod state;
mod warnings;

use nys_kernels::{Label, Machine, Rounding, Step};

use plan::Plan;
use stages::all::{MatrixStages, Stages};
use stages::gradient::ScaledGradient;
use stages::screen::Fault;
use stages::{apply, decay, newton_schulz, setup};

impl Step for Plan {
    type State<T: Clone> = Stages<T>;
    /// Why the gradient was ignored, on a machine that can tell with no host synchronisation.
    type Output = Option<Fault>;

    /// For a matrix, turned so that its rows are the short side:
    ///
    /// ```text
    /// G = the gradient, screened, and clipped if it is a spike    screen, spikes
    /// b = how far gradients come in bursts, from 0 to 1           bursts
    /// V = the top eigenvectors of the running sum of G'G          subspace
    /// M = Nesterov's mean of G                                    momentum
    /// X = Adam's update along V, and M / size in the residual     rotated_adam
    /// E = X with its largest singular values clipped, unless b=1  spectral_clip, newton_schulz
    /// s = how far gradients persist, from 0 to 1                  persistence
    /// c = 2, or down to 1 in a burst or a swing
    /// P = the mean of G / size(G)
    /// weights -= learning rate * clip(E + s P, -c, c)             apply
    /// ```
    fn run<M: Machine>(
        &self,
        machine: &M,
        weights: &mut M::Matrix,
        gradient: M::Matrix,
        stages: &mut Stages<M::Matrix>,
    ) -> Option<Fault> {
        let (gradient, fault) = stages.screen.screen(machine, self, gradient);
        setup::prepare(machine, self, weights, stages);
        let Stages { momentum, adam, table, matrix, .. } = stages;
        table.observe(machine, self, &gradient.entries);

        // A vector or an embedding table takes AdamW's step.
        let Some(MatrixStages { spikes, bursts, persistence, subspace, rotated_adam, spectral_clip }) =
            matrix.as_deref_mut()
        else {
            let g = ScaledGradient::unscaled(gradient.entries);
            decay::cautiously(machine, self, weights, momentum, &g);
            adam.step(machine, self, weights, &g, momentum, table.learning_rate_factor(self));
            return fault;
        };

        let g = spikes.clip(machine, self, gradient.entries, &gradient.squared_norm, persistence);
        let b = bursts.observe(machine, &g, &gradient.squared_norm);
        decay::cautiously(machine, self, weights, momentum, &g);
        adam.track_maximum(machine, self, &g);
        let (g, next_subspace) =
            subspace.observe(machine, self, g, &spikes.usual_squared_norm, |old, new| {
                rotated_adam.change_basis(machine, old, new)
            });
        let (x, p, terms) =
            rotated_adam.update(machine, self, g, gradient.squared_norms, &subspace.basis, momentum);
        subspace.advance(next_subspace, |old, new| rotated_adam.change_basis(machine, old, new));
        let e = newton_schulz::whiten(machine, self, spectral_clip.clip(machine, self.sides, x, &b));
        let boldness = persistence.observe(machine, self, terms, &b);
        apply::apply(machine, self, weights, (e, p), boldness, (momentum, adam));
        fault
    }

    fn map_state<T: Clone, U: Clone>(stages: Stages<T>, mut change: impl FnMut(Label, T) -> U) -> Stages<U> {
        stages.map(|field, matrix| change(field.label(), matrix))
    }

    fn rounding(&self) -> Rounding {
        self.rounding
    }
}
