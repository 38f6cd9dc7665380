//! Bringing the stored matrices into the form that a step needs. That changes when a review gives a parameter
//! another role, and when a run resumes from an earlier format or with other settings.

use nys_core::Seed;

use super::{Sides, adam, margins, tracking};
use crate::optimizers::kron::constants::TINY;
use crate::optimizers::kron::machine::Source::{Number, Of, Product};
use crate::optimizers::kron::machine::{Lane, Machine, Sum};
use crate::optimizers::kron::plan::Plan;
use crate::optimizers::kron::state::Role;
use crate::optimizers::kron::stored::{Stages, Stored};

/// The tracked directions, and the sketch's default rank. Neither exceeds the short side. A rank of 32 saves
/// hardly any more steps on the race.
const TRACKED_RANK: usize = 8;
const SKETCH_RANK: usize = 16;
/// The turns that take random directions to those of the momentum.
const FIRST_TURNS: usize = 3;
/// The momentum tells nearly all about this many gradients.
const KNOWN_GRADIENTS: f64 = 2.0;

/// Afterwards `stored` has stages if the role is a matrix's, and whole squares if it is not, or for AMSGrad.
pub(super) fn fit<M: Machine>(
    machine: &M,
    plan: &Plan,
    weights: &mut M::Matrix,
    stored: &mut Stored<M::Matrix>,
) {
    let Stored { core, extras, stages } = stored;
    if let Some(remainder) = extras.remainder.take() {
        machine.update(
            weights,
            [Of(&remainder)],
            #[inline(always)]
            |weight, [remainder]| weight + remainder,
        );
    }
    let shape = machine.shape(weights);
    if !plan.is_vector {
        extras.activity.get_or_insert_with(|| machine.zeros([1, shape[0]]));
        if plan.is_first {
            extras.table_rate = Some(adam::table_rate(machine, weights));
        }
    }

    let (is_matrix, has_peaks) = (plan.role == Role::Matrix, plan.peaks_kept.is_some());
    match (&extras.squares, stages.as_deref()) {
        (Some(squares), None) if is_matrix => {
            let sums = sum_up(machine, &core.momentum, squares);
            // Their room is then free for the work that follows.
            extras.squares.take_if(|_| !has_peaks);
            *stages = Some(Box::new(first_stages(machine, plan, &core.momentum, sums)));
        }
        (None, Some(Stages { whole_short, whole_long, .. })) if !is_matrix || has_peaks => {
            // The plan counts this step's gradient, which is not yet in the sums.
            let counts = [plan.momentum_count - 1.0, plan.squares_count - 1.0];
            extras.squares =
                Some(margins::to_squares(machine, counts, [whole_short, whole_long], &core.momentum));
        }
        _ => {}
    }
    stages.take_if(|_| !is_matrix);
    extras.squares.take_if(|_| is_matrix && !has_peaks);
    extras.peaks = if has_peaks { extras.peaks.take().or_else(|| extras.squares.clone()) } else { None };

    let wanted = sketch_shape(plan, Sides::of(shape));
    if let Some(stages) = stages.as_mut().filter(|stages| machine.shape(&stages.test_vectors) != wanted) {
        stages.first_vectors = random_basis(machine, plan.seed.child(1), wanted);
        stages.test_vectors = stages.first_vectors.clone();
    }
}

fn sketch_shape(plan: &Plan, sides: Sides) -> [usize; 2] {
    [plan.rank.unwrap_or(SKETCH_RANK).min(sides.short_length), sides.short_length]
}

/// All that the first stages need of Adam's squares.
struct Sums<T> {
    /// The sum of all, `[1, 1]`.
    wanted: T,
    /// The momentum's squared norm, `[1, 1]`.
    found: T,
    /// The squares' margins, along the short side and the long.
    margins: [T; 2],
}

fn sum_up<M: Machine>(machine: &M, momentum: &M::Matrix, squares: &M::Matrix) -> Sums<M::Matrix> {
    let [wanted, found] = machine.sweep(
        [],
        [Of(squares), Of(momentum)],
        [Sum::All; 2],
        #[inline(always)]
        |[], [square, momentum]| ([], [square, momentum.square()]),
    );
    let margins = margins::of_squares(machine, Sides::of(machine.shape(squares)), squares);
    Sums { wanted, found, margins }
}

/// The stages that follow from Adam's sums.
///
/// The momentum stands in for the past gradients, scaled to their energy. After one step, that is exact.
fn first_stages<M: Machine>(
    machine: &M,
    plan: &Plan,
    momentum: &M::Matrix,
    sums: Sums<M::Matrix>,
) -> Stages<M::Matrix> {
    let Sums { wanted, found, margins: [whole_short, whole_long] } = sums;
    let sides = Sides::of(machine.shape(momentum));
    let mut sample = momentum.clone();
    machine.update(
        &mut sample,
        [Of(&wanted), Of(&found)],
        #[inline(always)]
        |momentum, [wanted, found]| momentum / (found + TINY).sqrt() * wanted.sqrt(),
    );

    let rank = TRACKED_RANK.min(sides.short_length);
    let first_vectors = random_basis(machine, plan.seed.child(1), sketch_shape(plan, sides));
    let mut stages = Stages {
        usual_energy: wanted,
        rest_short: whole_short.clone(),
        rest_long: whole_long.clone(),
        whole_short,
        whole_long,
        directions: random_basis(machine, plan.seed.child(0), [rank, sides.long_length]),
        energies: machine.zeros([1, rank]),
        squares_along: machine.zeros([rank, sides.short_length]),
        test_vectors: first_vectors.clone(),
        first_vectors,
        last_steadiness: machine.zeros([1, 1]),
        last_stretch: machine.zeros([1, 1]),
        last_energy: machine.zeros([1, 1]),
    };
    for _ in 0..FIRST_TURNS {
        tracking::turn(machine, 0.0, sides, &sample, Number(1.0), &mut stages);
    }
    let per_gradient = 1.0 / (plan.squares_count - 1.0).max(1.0);
    for energies in [&mut stages.energies, &mut stages.usual_energy] {
        machine.update(
            energies,
            [],
            #[inline(always)]
            move |energy, []| energy * per_gradient,
        );
    }

    let doubt = 1.0 - (KNOWN_GRADIENTS * per_gradient).min(1.0);
    split_squares(machine, sides, sample, doubt, &mut stages);
    stages
}

/// Sets the squares along the directions, and in the rest, to those of `sample`. Each also gets the share `doubt`
/// of the whole squares. That errs towards short steps, and fades as new gradients come.
fn split_squares<M: Machine>(
    machine: &M,
    sides: Sides,
    mut sample: M::Matrix,
    doubt: f64,
    stages: &mut Stages<M::Matrix>,
) {
    let mut along = machine.project(&sample, &stages.directions, sides.long);
    let tracked = sides.product(&along, &stages.directions);
    machine.update(
        &mut sample,
        [tracked],
        #[inline(always)]
        |sample, [tracked]| (sample - tracked).square(),
    );
    let [mut rest_short, mut rest_long] = margins::of_squares(machine, sides, &sample);
    for (rest, whole) in [(&mut rest_short, &stages.whole_short), (&mut rest_long, &stages.whole_long)] {
        machine.update(
            rest,
            [Of(whole)],
            #[inline(always)]
            move |rest, [whole]| rest + whole * doubt,
        );
    }
    let rank = machine.shape(&along)[0];
    let ones = machine.matrix(&vec![1.0; rank], [1, rank]);
    machine.update(
        &mut along,
        [Product(&ones, &stages.whole_short)],
        #[inline(always)]
        move |along, [whole]| along.square() + whole * doubt,
    );
    (stages.rest_short, stages.rest_long, stages.squares_along) = (rest_short, rest_long, along);
}

/// Random rows of length 1. No two have an entry in the same column, so they are orthogonal.
fn random_basis<M: Machine>(machine: &M, seed: Seed, [rank, side]: [usize; 2]) -> M::Matrix {
    let mut rows = vec![0.0; rank * side];
    let columns = seed.child(0).choose(side, side);
    for (turn, (column, value)) in columns.into_iter().zip(seed.normals()).enumerate() {
        rows[turn % rank * side + column] = value;
    }
    for row in rows.chunks_mut(side) {
        let length = row.iter().map(|value| value * value).sum::<f64>().sqrt();
        row.iter_mut().for_each(|value| *value /= length);
    }
    machine.matrix(&rows, [rank, side])
}
