//! Independent columns that span the chosen ones.
//!
//! A redundant column is a mix of basic ones. Of all the weights that give the same scores, those of least norm
//! have the lowest penalty. They follow from one *coefficient* for each basic column, and Newton's method works
//! on those.

use faer::linalg::solvers::Solve;
use faer::linalg::triangular_solve::{solve_lower_triangular_in_place, solve_upper_triangular_in_place};
use faer::{Col, ColRef, Mat, MatRef, Par, Side};

use crate::api::error::Result;
use crate::problem::mean_loss::{ModelWeights, Problem};
use crate::problem::vectors::accurate_sum;

/// A column is redundant if the others explain it up to this share of its length, which is rounding,
const REDUNDANT: f64 = 1e-13;
/// and up to this share of its spread. Columns far from zero are all much alike, and yet differ.
const WITHIN_SPREAD: f64 = 1e-6;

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
        // Longest first, so that a mix has no large numbers. The intercept's ones come before all.
        let mut order: Vec<usize> = (0..chosen.len()).collect();
        order.sort_by(|&a, &b| columns[b].length.total_cmp(&columns[a].length));
        let ones = usize::from(problem.intercept);
        let entry = |row: usize, at: usize| at.checked_sub(ones).map_or(1.0, |at| values[(row, order[at])]);
        let weighted =
            Mat::from_fn(problem.rows(), ones + order.len(), |row, at| roots[row] * entry(row, at));
        let spreads = std::iter::repeat_n(1.0, ones).chain(order.iter().map(|&place| columns[place].spread));
        let (kept, mixes) = split(weighted, &spreads.collect::<Vec<_>>());

        let column_at = |at: usize| columns[order[at - ones]];
        let basic: Vec<Column> = kept[ones..].iter().map(|&at| column_at(at)).collect();
        let redundant: Vec<Column> = mixes.iter().map(|(at, _)| column_at(*at)).collect();
        let mix = Mat::from_fn(basic.len(), redundant.len(), |i, j| {
            mixes[j].1.get(ones + i).map_or(0.0, |share| share * redundant[j].length / basic[i].length)
        });
        let design =
            Mat::from_fn(problem.rows(), kept.len(), |row, at| entry(row, kept[(at + ones) % kept.len()]));

        // With `L L' = I + mix mix'`, the least squared norm for the raw coefficients `v` is `|L^-1 v|^2`.
        let Ok(factor) =
            (Mat::<f64>::identity(basic.len(), basic.len()) + &mix * mix.transpose()).llt(Side::Lower)
        else {
            return Ok(None);
        };
        let unscale = Mat::from_fn(basic.len(), basic.len(), |i, j| f64::from(i == j) / basic[i].length);
        let (to_weights, mut penalty_root) = (factor.solve(&unscale), unscale);
        solve_lower_triangular_in_place(factor.L(), penalty_root.as_mut(), Par::Seq);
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

/// Columns that are independent, and the others, each as its mix of the first so many of those.
type Split = (Vec<usize>, Vec<(usize, Vec<f64>)>);

/// Whether a column with this `spread` is redundant, if a `mix` of others leaves a part of this `length`.
fn is_redundant(length: f64, mix: ColRef<f64>, spread: f64) -> bool {
    length <= (REDUNDANT * (1.0 + mix.norm_l2())).min(WITHIN_SPREAD * spread)
}

/// Splits the columns of `matrix`, which have unit length and these `spreads`.
fn split(matrix: Mat<f64>, spreads: &[f64]) -> Split {
    if matrix.nrows() <= 2 * matrix.ncols() {
        return split_in_order(matrix.as_ref(), spreads);
    }
    // A tall matrix's triangular factor has the same lengths and angles. But faer rounds small parts of it to
    // zero, so the mixes are checked on the matrix itself.
    let (mut kept, mut mixes) = split_in_order(matrix.qr().thin_R(), spreads);
    let mut recipes = Mat::<f64>::zeros(matrix.ncols(), mixes.len());
    for (recipe, (at, mix)) in mixes.iter().enumerate() {
        recipes[(*at, recipe)] = -1.0;
        kept.iter().zip(mix).for_each(|(&basic, &share)| recipes[(basic, recipe)] = share);
    }
    let remainders = matrix * recipes;
    let mut lengths = remainders.col_iter().map(|remainder| remainder.norm_l2());
    mixes.retain(|(at, mix)| {
        let holds =
            lengths.next().is_some_and(|length| is_redundant(length, ColRef::from_slice(mix), spreads[*at]));
        kept.extend((!holds).then_some(*at));
        holds
    });
    (kept, mixes)
}

/// From the left, keeps each column that is independent of those kept so far.
fn split_in_order(matrix: MatRef<f64>, spreads: &[f64]) -> Split {
    let most = matrix.nrows().min(matrix.ncols());
    let (mut axes, mut triangle) = (Mat::<f64>::zeros(matrix.nrows(), most), Mat::<f64>::zeros(most, most));
    let (mut kept, mut mixes) = (Vec::new(), Vec::new());
    for (at, column) in matrix.col_iter().enumerate() {
        let rank = kept.len();
        let (along, rest) = project(axes.subcols(0, rank), column);
        let mut mix = along.clone();
        solve_upper_triangular_in_place(triangle.submatrix(0, 0, rank, rank), mix.as_mat_mut(), Par::Seq);
        let left = rest.norm_l2();
        if rank == most || is_redundant(left, mix.as_ref(), spreads[at]) {
            mixes.push((at, mix.iter().copied().collect()));
            continue;
        }
        axes.col_mut(rank).copy_from(rest / left);
        triangle.col_mut(rank).subrows_mut(0, rank).copy_from(along);
        triangle[(rank, rank)] = left;
        kept.push(at);
    }
    (kept, mixes)
}

/// A column's coordinates along orthonormal `axes`, and what is left of it. The second round removes the
/// rounding of the first.
fn project(axes: MatRef<f64>, column: ColRef<f64>) -> (Col<f64>, Col<f64>) {
    let (mut along, mut rest) = (Col::zeros(axes.ncols()), column.to_owned());
    for _ in 0..2 {
        let more = axes.transpose() * &rest;
        rest -= axes * &more;
        along += more;
    }
    (along, rest)
}
