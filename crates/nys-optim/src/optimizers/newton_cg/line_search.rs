//! How far to go along a descent direction.

use burn::tensor::Tensor;
use nys_core::internal::products::dot;
use nys_core::{Result, Seed};

use crate::whole_model::finite::unless_overflow;
use crate::whole_model::objective::Objective;
use crate::whole_model::penalised::{PenalisedObjective, Point};

/// Armijo's share of the promised fall.
const SUFFICIENT: f64 = 1e-4;
/// A full step is stretched if more than this share of the slope is left.
const STILL_STEEP: f64 = 0.25;
/// The stretch is the secant's estimate to this power, as the slope of a classification loss flattens out.
const STRETCH_POWER: f64 = 1.5;
/// If more than this share of the slope is left, the estimate is too long to trust, and the second is used.
const NEARLY_STRAIGHT: f64 = 0.6;
const LONGEST_STRETCH: f64 = 4.0;
/// Where rounding hides the loss, a step is taken unless it ends climbing at this share of the first slope.
const STEEPEST_CLIMB: f64 = 0.8;
/// A step that fails is shortened by a factor between the first two, or else by the third.
const LEAST_SHRINK: f64 = 0.1;
const MOST_SHRINK: f64 = 0.6;
const BLIND_SHRINK: f64 = 0.5;
/// Trials in all, and before a promised fall that is below rounding ends the search.
const TRIALS: usize = 24;
const FEWEST_TRIALS: usize = 3;

/// A lower point along `direction` and the multiple that reaches it, or `None` if there is none.
/// The first multiple tried is `first`.
pub(super) fn search<O: Objective>(
    problem: &PenalisedObjective<O>,
    start: &Point,
    direction: &Tensor<1>,
    first: f64,
    seed: Seed,
) -> Result<Option<(Point, f64)>> {
    let slope = dot(&start.gradient, direction)?;
    if slope >= 0.0 {
        return Ok(None);
    }
    let at = |step: f64| {
        unless_overflow(problem.full_gradient(&(direction.clone() * step + start.weights.clone()), seed))
    };
    let noise = problem.noise(start.loss);
    let mut step = first;
    for trial in 0..TRIALS {
        let Some(point) = at(step)? else {
            step *= BLIND_SHRINK;
            continue;
        };
        let (rise, end_slope) = (point.loss - start.loss, dot(&point.gradient, direction)?);
        // Near the minimum the loss drowns in rounding long before the slope does.
        let falls = if rise.abs() > noise {
            rise <= SUFFICIENT * step * slope
        } else {
            end_slope <= -STEEPEST_CLIMB * slope
        };
        if falls {
            if trial == 0 && rise < -noise && end_slope < STILL_STEEP * slope {
                let secant = slope / (slope - end_slope);
                let stretch = if end_slope > NEARLY_STRAIGHT * slope {
                    secant.powf(STRETCH_POWER)
                } else {
                    LONGEST_STRETCH
                };
                let longer = step * stretch;
                if let Some(farther) = at(longer)?.filter(|farther| farther.loss < point.loss) {
                    return Ok(Some((farther, longer)));
                }
            }
            return Ok(Some((point, step)));
        }
        if -step * slope <= noise && trial + 1 >= FEWEST_TRIALS {
            break;
        }
        // The minimum of the parabola through both losses and the first slope.
        let shrink = -0.5 * step * slope / (rise - step * slope);
        step *= if shrink.is_finite() { shrink.clamp(LEAST_SHRINK, MOST_SHRINK) } else { BLIND_SHRINK };
    }
    Ok(None)
}
