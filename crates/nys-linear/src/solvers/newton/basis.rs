//! Independent columns that span the chosen ones.
//!
//! A redundant column is a mix of basic ones. Of all the weights that give the same scores, those of least norm
//! have the lowest penalty. They follow from one *coefficient* for each basic column, and Newton's method works
//! on those.

use faer::linalg::triangular_solve::{solve_lower_triangular_in_place, solve_upper_triangular_in_place};
use faer::{Col, Mat, MatRef, Par};

use super::redundancy::{Size, Split, split};
use crate::error::Result;
use crate::math::vectors::accurate_sum;
use crate::objective::mean_loss::{ModelWeights, Problem};

pub(super) struct Basis {
    /// The basic columns, centred if there is an intercept and of unit length, and then the intercept's ones:
    /// `[rows, width]`.
    pub design: Mat<f64>,
    basic: Vec<Column>,
    redundant: Vec<Column>,
    /// Each redundant column as a mix of the basic ones, `[basic, redundant]`.
    mix: Mat<f64>,
    /// The penalty is `l2 / 2 * |penalty_root * coefficients|^2`, for `[basic, basic]`.
    pub penalty_root: Mat<f64>,
    /// The weights of the basic columns are this times the coefficients.
    to_weights: Mat<f64>,
}

#[derive(Clone, Copy)]
struct Column {
    index: usize,
    centre: f64,
    /// Its length after centring, as a weighted root mean square.
    length: f64,
    /// How much it varies, over that length.
    spread: f64,
}

impl Basis {
    /// The basis of the `chosen` columns, which rise; or `None` if their numbers overflow.
    pub fn new(problem: &Problem, chosen: &[usize]) -> Result<Option<Self>> {
        let (mut values, roots) = (read_columns(problem, chosen)?, root_shares(problem));
        let normalise =
            |(place, &index)| normalise(index, values.col_as_slice_mut(place), &roots, problem.intercept);
        let columns: Vec<Column> = chosen.iter().enumerate().map(normalise).collect();
        if !columns.iter().all(|column| column.length.is_finite()) {
            return Ok(None);
        }
        // The intercept's ones come before all, as they bear no penalty.
        let ones = usize::from(problem.intercept);
        let entry = |row: usize, at: usize| at.checked_sub(ones).map_or(1.0, |at| values[(row, at)]);
        let weighted =
            Mat::from_fn(problem.rows(), ones + columns.len(), |row, at| roots[row] * entry(row, at));
        let of_ones = std::iter::repeat_n(Size { length: f64::INFINITY, spread: 1.0 }, ones);
        let sizes = columns.iter().map(|&Column { length, spread, .. }| Size { length, spread });
        let Split { kept, mixes } = split(weighted, &of_ones.chain(sizes).collect::<Vec<_>>());

        let column_at = |at: usize| columns[at - ones];
        let basic: Vec<Column> = kept[ones..].iter().map(|&at| column_at(at)).collect();
        let redundant: Vec<Column> = mixes.iter().map(|(at, _)| column_at(*at)).collect();
        let mix = Mat::from_fn(basic.len(), redundant.len(), |i, j| {
            mixes[j].1.get(ones + i).map_or(0.0, |share| share * redundant[j].length / basic[i].length)
        });
        let design =
            Mat::from_fn(problem.rows(), kept.len(), |row, at| entry(row, kept[(at + ones) % kept.len()]));

        // With `L L' = I + mix mix'`, the least squared norm for the raw coefficients `v` is `|L^-1 v|^2`.
        let factor = root_of_identity_plus(&mix);
        let mut penalty_root =
            Mat::from_fn(basic.len(), basic.len(), |i, j| f64::from(i == j) / basic[i].length);
        solve_lower_triangular_in_place(factor.as_ref(), penalty_root.as_mut(), Par::Seq);
        let mut to_weights = penalty_root.clone();
        solve_upper_triangular_in_place(factor.transpose(), to_weights.as_mut(), Par::Seq);
        Ok(Some(Self { design, basic, redundant, mix, penalty_root, to_weights }))
    }

    /// The penalty's gradient in the coefficients at `model`, over `l2`: `[width, outputs]`.
    pub fn penalty_gradient(&self, model: &ModelWeights) -> Mat<f64> {
        let columns = model.weights.len() / model.intercepts.len();
        Mat::from_fn(self.design.ncols(), model.intercepts.len(), |at, output| {
            self.basic
                .get(at)
                .map_or(0.0, |column| model.weights[output * columns + column.index] / column.length)
        })
    }

    /// The change of a model like `zeros` that changes the coefficients by `change`, `[width, outputs]`.
    pub fn to_model(&self, change: MatRef<f64>, mut zeros: ModelWeights) -> ModelWeights {
        let (rank, columns) = (self.basic.len(), zeros.weights.len() / zeros.intercepts.len());
        let basic = &self.to_weights * change.subrows(0, rank);
        let redundant = self.mix.transpose() * &basic;
        for (output, weights) in zeros.weights.chunks_mut(columns).enumerate() {
            let values = basic.col(output).iter().chain(redundant.col(output).iter());
            self.columns().zip(values).for_each(|(column, &value)| weights[column.index] = value);
            if let Some(&centred) = change.col(output).iter().nth(rank) {
                zeros.intercepts[output] = centred - self.shift(weights);
            }
        }
        zeros
    }

    /// `model` with the least-norm weights that give the same scores.
    pub fn least_norm(&self, mut model: ModelWeights) -> ModelWeights {
        if self.redundant.is_empty() {
            return model;
        }
        let (outputs, columns) = (model.intercepts.len(), model.weights.len() / model.intercepts.len());
        let pick = |list: &[Column]| {
            Mat::from_fn(list.len(), outputs, |at, output| model.weights[output * columns + list[at].index])
        };
        let raw = pick(&self.basic) + &self.mix * pick(&self.redundant);
        let coefficients =
            Mat::from_fn(self.design.ncols(), outputs, |at, output| match self.basic.get(at) {
                Some(column) => raw[(at, output)] * column.length,
                None => model.intercepts[output] + self.shift(&model.weights[output * columns..]),
            });
        model.intercepts.fill(0.0);
        self.to_model(coefficients.as_ref(), model)
    }

    fn columns(&self) -> impl Iterator<Item = &Column> {
        self.basic.iter().chain(&self.redundant)
    }

    /// The score that one output's `weights` give to the centre.
    fn shift(&self, weights: &[f64]) -> f64 {
        accurate_sum(0.0, self.columns().map(|column| (column.centre, weights[column.index])))
    }
}

/// The lower triangle `L` with `L L' = I + mix mix'`. Forming that sum would round the identity away beside a large
/// mix, and a QR factorisation does not.
fn root_of_identity_plus(mix: &Mat<f64>) -> Mat<f64> {
    let (basic, redundant) = mix.shape();
    if basic == 0 || redundant == 0 {
        return Mat::identity(basic, basic);
    }
    let entry = |i: usize, j: usize| if i < redundant { mix[(j, i)] } else { f64::from(i - redundant == j) };
    Mat::from_fn(redundant + basic, basic, entry).qr().thin_R().transpose().to_owned()
}

/// `[rows, chosen]`.
fn read_columns(problem: &Problem, chosen: &[usize]) -> Result<Mat<f64>> {
    let mut values = Mat::zeros(problem.rows(), chosen.len());
    for row in (0..problem.rows()).filter(|&row| problem.share(row) > 0.0) {
        for (column, value) in problem.features().row(row)? {
            chosen.binary_search(&column).into_iter().for_each(|place| values[(row, place)] = value);
        }
    }
    Ok(values)
}

fn root_shares(problem: &Problem) -> Vec<f64> {
    (0..problem.rows()).map(|row| problem.share(row).sqrt()).collect()
}

/// Centres a column's `values` if there is an `intercept`, and scales them to unit length.
fn normalise(index: usize, values: &mut [f64], roots: &[f64], intercept: bool) -> Column {
    // Summed from one of its values, a constant column's mean is exact.
    let anchor = values.iter().zip(roots).find(|(_, root)| **root > 0.0).map_or(0.0, |(value, _)| *value);
    let mean =
        anchor + values.iter().zip(roots).map(|(value, root)| root * root * (value - anchor)).sum::<f64>();
    let length_from =
        |centre: f64| Col::from_fn(values.len(), |row| roots[row] * (values[row] - centre)).norm_l2();
    let centre = if intercept { mean } else { 0.0 };
    let (length, deviation) = (length_from(centre), length_from(mean));
    for (value, &root) in values.iter_mut().zip(roots) {
        *value = if length > 0.0 && root > 0.0 { (*value - centre) / length } else { 0.0 };
    }
    Column { index, centre, length, spread: if deviation > 0.0 { deviation / length } else { 1.0 } }
}
