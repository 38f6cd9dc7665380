//! How far to go along a descent direction.

use burn::tensor::Tensor;
use nys_core::internal::dot;
use nys_core::{Result, Seed};

use crate::Objective;
use crate::problem::{Point, Problem};

/// Armijo's share of the promised fall.
const SUFFICIENT: f64 = 1e-4;
/// A full step is stretched if more than this share of the slope is left.
const STILL_STEEP: f64 = 0.25;
const TRIALS: usize = 24;

/// A lower point along `direction` and the multiple that reaches it, or `None` if there is none.
/// The first multiple tried is `first`.
pub(super) fn search<O: Objective>(
    problem: &Problem<O>,
    start: &Point,
    direction: &Tensor<1>,
    first: f64,
    seed: Seed,
) -> Result<Option<(Point, f64)>> {
    let slope = dot(&start.gradient, direction)?;
    if slope >= 0.0 {
        return Ok(None);
    }
    let at = |step: f64| problem.full_gradient(&(direction.clone() * step + start.weights.clone()), seed);
    let noise = problem.noise(start.loss);
    let mut step = first;
    for trial in 0..TRIALS {
        let point = at(step)?;
        let (rise, end_slope) = (point.loss - start.loss, dot(&point.gradient, direction)?);
        // Near the minimum the loss drowns in rounding long before the slope does.
        let falls =
            if rise.abs() > noise { rise <= SUFFICIENT * step * slope } else { end_slope <= -0.8 * slope };
        if falls {
            if trial == 0 && rise < -noise && end_slope < STILL_STEEP * slope {
                // Past the secant's estimate, as the slope of a classification loss flattens out.
                let longer = step
                    * if end_slope > 0.6 * slope { (slope / (slope - end_slope)).powf(1.5) } else { 4.0 };
                let farther = at(longer)?;
                if farther.loss < point.loss {
                    return Ok(Some((farther, longer)));
                }
            }
            return Ok(Some((point, step)));
        }
        if -step * slope <= noise && trial >= 2 {
            break;
        }
        // The minimum of the parabola through both losses and the first slope.
        let shrink = -0.5 * step * slope / (rise - step * slope);
        step *= if shrink.is_finite() { shrink.clamp(0.1, 0.6) } else { 0.5 };
    }
    Ok(None)
}
