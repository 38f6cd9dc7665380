//! NysKron's rule, for any [`Machine`]. Each formula stands once.
//!
//! A vector or a table takes [`adam`]'s step. A matrix takes two stages: [`rotated`] is Adam in the directions
//! that [`tracking`] follows, and [`sketch`] evens out that update's singular values. [`fitting`] first brings
//! the stored matrices into the form that the step needs.
//!
//! The tuned constants were chosen on the tasks of `nys-lab race` that are not set aside.

mod adam;
mod fitting;
mod margins;
mod rotated;
mod sketch;
mod spikes;
mod tracking;

use super::constants::TINY;
use super::machine::Source::{self, Number, Of};
use super::machine::{Lane, Machine, Side, Sum};
use super::plan::Plan;
use super::state::Role;
use super::stored::Stored;
pub(super) use margins::to_squares;

/// The decay of a row's activity at each observation: a table shows within some 40 steps.
const ACTIVITY_DECAY: f64 = 0.8;

/// A gradient, and the sums of its squares.
pub(super) struct Gradient<T> {
    pub entries: T,
    /// The sum of all, `[1, 1]`.
    pub energy: T,
    /// For a matrix, one sum for each place on its short side, `[1, short]`.
    pub energy_by_short: Option<T>,
}

/// The first stage's update of a matrix.
struct Update<T> {
    entries: T,
    /// Their squared norm, `[1, 1]`.
    energy: T,
    /// How steady the gradient is, from 0 to 1, `[1, 1]`.
    steadiness: T,
}

/// Which side of a matrix is the short one. A square's is its rows.
#[derive(Debug, Clone, Copy)]
struct Sides {
    short: Side,
    long: Side,
    short_length: usize,
    long_length: usize,
}

impl Sides {
    fn of([rows, columns]: [usize; 2]) -> Self {
        let (short, long) =
            if rows <= columns { (Side::Rows, Side::Columns) } else { (Side::Columns, Side::Rows) };
        Self { short, long, short_length: rows.min(columns), long_length: rows.max(columns) }
    }

    /// The matrix that is the product of two thin ones, along the `short` side and the `long`.
    fn product<'a, T>(self, short: &'a T, long: &'a T) -> Source<'a, T> {
        if self.short == Side::Rows { Source::Product(short, long) } else { Source::Product(long, short) }
    }

    /// The matrix that repeats a `vector` of the short side all along the long one.
    fn each_short<T>(self, vector: &T) -> Source<'_, T> {
        if self.short == Side::Rows { Source::EachRow(vector) } else { Source::EachColumn(vector) }
    }
}

/// Adds up the squares of a gradient's `entries`. If they are not finite, the caller sets all three to zero.
pub(super) fn measure<M: Machine>(machine: &M, plan: &Plan, entries: M::Matrix) -> Gradient<M::Matrix> {
    if plan.role != Role::Matrix {
        let energy = machine.sum(
            [Of(&entries)],
            Sum::All,
            #[inline(always)]
            |[entry]| entry.square(),
        );
        return Gradient { entries, energy, energy_by_short: None };
    }
    let by_short = machine.sum(
        [Of(&entries)],
        Sum::Each(Sides::of(machine.shape(&entries)).short),
        #[inline(always)]
        |[entry]| entry.square(),
    );
    let energy = machine.sum(
        [Of(&by_short)],
        Sum::All,
        #[inline(always)]
        |[energy]| energy,
    );
    Gradient { entries, energy, energy_by_short: Some(by_short) }
}

/// Moves `weights` by one step on a finite `gradient`.
pub(super) fn step<M: Machine>(
    machine: &M,
    plan: &Plan,
    weights: &mut M::Matrix,
    gradient: Gradient<M::Matrix>,
    stored: &mut Stored<M::Matrix>,
) {
    let Gradient { entries: grad, energy, energy_by_short } = gradient;
    fitting::fit(machine, plan, weights, stored);
    let Stored { core, extras, stages } = stored;
    if let (true, Some(activity)) = (plan.observes, &mut extras.activity) {
        note_touched_rows(machine, activity, &grad);
    }
    let (Some(stages), Some(energy_by_short)) = (stages, energy_by_short) else {
        adam::decay_cautiously(machine, plan, weights, &core.momentum, [Of(&grad), Number(1.0)]);
        return adam::step(machine, plan, weights, &grad, &mut core.momentum, extras);
    };

    let sides = Sides::of(machine.shape(weights));
    let scale = spikes::scale(machine, plan, sides, energy, &mut stages.usual_energy);
    adam::decay_cautiously(machine, plan, weights, &core.momentum, [Of(&grad), Of(&scale)]);
    adam::note_squares(machine, plan, extras, [Of(&grad), Of(&scale)]);
    if plan.observes {
        tracking::turn(machine, plan.curvature_decay, sides, &grad, Of(&scale), stages);
    }
    let grad = [grad, energy_by_short];
    let mut update = rotated::update(machine, plan, sides, grad, &scale, &mut core.momentum, stages);
    adam::damp_to_peaks(machine, plan, &mut update, extras);
    sketch::even_out_and_apply(machine, plan, sides, weights, update, stages);
}

fn note_touched_rows<M: Machine>(machine: &M, activity: &mut M::Matrix, grad: &M::Matrix) {
    let sizes = machine.sum(
        [Of(grad)],
        Sum::Each(Side::Rows),
        #[inline(always)]
        |[grad]| grad.abs(),
    );
    machine.update(
        activity,
        [Of(&sizes)],
        #[inline(always)]
        |activity, [size]| (activity * ACTIVITY_DECAY).flushed(TINY) + size.is_below(TINY).complement(),
    );
}
