//! How far to go along a descent direction.

use burn::tensor::{DType, Tensor};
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
/// The loss's noise is measured at these shares of a failed step, where a smooth loss is almost a parabola,
const NOISE_PROBES: [f64; 2] = [1.0 / 32.0, 1.0 / 16.0];
/// and is taken to be this many times the larger result.
const NOISE_MARGIN: f64 = 2.0;
/// A rise of more than this share of the loss is never put down to noise.
const LARGEST_NOISE: f64 = 0.25;

/// A lower point along `direction` and the multiple that reaches it, or `None` if there is none.
/// The first multiple tried is `first`.
pub(super) fn search<O: Objective>(
    problem: &PenalisedObjective<O>,
    start: &Point,
    direction: &Tensor<1>,
    first: f64,
    seed: Seed,
    convex: bool,
) -> Result<Option<(Point, f64)>> {
    let slope = dot(&start.gradient, direction)?;
    if slope >= 0.0 {
        return Ok(None);
    }
    let at = |step: f64| {
        unless_overflow(problem.full_gradient(&(direction.clone() * step + start.weights.clone()), seed))
    };
    // A convex loss in f64 has neither dropout nor rounded products.
    let may_be_noisy = !convex || problem.space.dtype() != DType::F64;
    let mut step = first;
    for trial in 0..TRIALS {
        let Some(point) = at(step)? else {
            step *= BLIND_SHRINK;
            continue;
        };
        let (rise, end_slope) = (point.loss - start.loss, dot(&point.gradient, direction)?);
        if rise > problem.noise(start.loss) && rise < LARGEST_NOISE * start.loss.abs() && may_be_noisy {
            let noise = measure_noise(start, direction, step, at)?;
            if rise <= noise {
                problem.allow_for_noise(noise);
            }
        }
        let noise = problem.noise(start.loss);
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

/// How far the loss strays from what its slopes say, over small parts of `step`. This finds the noise of
/// dropout, and of products that are rounded beyond their number type.
fn measure_noise(
    start: &Point,
    direction: &Tensor<1>,
    step: f64,
    at: impl Fn(f64) -> Result<Option<Point>>,
) -> Result<f64> {
    let (slope, mut largest) = (dot(&start.gradient, direction)?, 0.0f64);
    for share in NOISE_PROBES {
        let Some(point) = at(share * step)? else { return Ok(0.0) };
        let expected_rise = 0.5 * share * step * (slope + dot(&point.gradient, direction)?);
        largest = largest.max((point.loss - start.loss - expected_rise).abs());
    }
    Ok(NOISE_MARGIN * largest)
}
