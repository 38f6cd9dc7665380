//! What an algorithm asks of its next sketch.

use std::ops::RangeInclusive;

use crate::whole_model::objective::Objective;
use crate::whole_model::penalised::PenalisedObjective;

/// Samples that are enough for the curvature at a modest rank.
pub(crate) const CURVATURE_SAMPLES: usize = 4096;
/// A sketch gains from up to this many samples for each direction, and can do with the second figure.
const AMPLE_SAMPLES_A_DIRECTION: usize = 16;
const FEWEST_SAMPLES_A_DIRECTION: usize = 8;
/// A request's samples may be divided by up to this, to afford a higher rank.
const LARGEST_SAMPLE_CUT: usize = 4;

pub(crate) struct SketchRequest {
    /// Eigenvalues below this do not slow the algorithm down.
    pub negligible_eigenvalue: f64,
    /// How many times it will apply the preconditioner before the refresh after.
    pub applications: f64,
    /// Whether the rank should grow even on a flat spectrum, as the algorithm is slow now.
    pub grow_when_flat: bool,
    /// Samples in the curvature, unless the settings or the rank ask for more.
    pub samples: usize,
    /// Whether, on a tight budget, it gains more from rank than from samples. An algorithm whose own
    /// gradients are noisy does.
    pub prefers_rank_to_samples: bool,
}

impl SketchRequest {
    /// The fewest samples that a sketch of this rank needs, and the most that it gains from.
    pub fn sample_range<O: Objective>(
        &self,
        problem: &PenalisedObjective<O>,
        rank: usize,
    ) -> RangeInclusive<usize> {
        let most = self.samples.max(AMPLE_SAMPLES_A_DIRECTION * rank);
        let reduced = (self.samples / LARGEST_SAMPLE_CUT).max(FEWEST_SAMPLES_A_DIRECTION * rank);
        let fewest = if self.prefers_rank_to_samples { reduced } else { most };
        let allowed =
            |samples| problem.settings.curvature_samples.unwrap_or(samples).min(problem.objective.samples());
        allowed(fewest)..=allowed(most)
    }
}
