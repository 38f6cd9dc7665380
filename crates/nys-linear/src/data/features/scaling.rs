//! Standardising columns.

use nys_core::internal::threads;

use super::by_column::{ByColumn, Numbers};
use super::matrix::Features;
use crate::error::Result;

/// A column's standardised value is `(value - centre) / deviation`.
#[derive(Debug, Clone)]
pub(crate) struct Scaling {
    pub centres: Vec<f64>,
    pub deviations: Vec<f64>,
}

impl Scaling {
    /// Divides by these `deviations`, and centres nothing.
    pub fn by(deviations: Vec<f64>) -> Self {
        Self { centres: vec![0.0; deviations.len()], deviations }
    }

    /// The scaling of `features` whose rows have this `weight`. A constant column keeps its scale, and so do a table's
    /// indicators: scaled, a rare category would escape the penalty.
    ///
    /// It centres only where that `may_centre`, and never sparse rows, which would become dense. An intercept takes
    /// up any shift, so the fit is the same.
    pub fn of(features: &Features, weight: impl Fn(usize) -> f64 + Sync, may_centre: bool) -> Result<Self> {
        let spreads = match features.as_columns() {
            Some(table) => spreads_of_table(table, weight),
            None => spreads_of_rows(features, weight)?,
        };
        let is_centred = may_centre && (features.as_columns().is_some() || !features.is_sparse());
        let mut scaling = Self::by(vec![1.0; features.columns()]);
        for (column, spread) in spreads {
            // A mean that overflows cannot be taken out.
            scaling.centres[column] =
                Some(spread.mean()).filter(|mean| is_centred && mean.is_finite()).unwrap_or(0.0);
            scaling.deviations[column] = spread.deviation();
        }
        Ok(scaling)
    }

    /// The standardised features. A table's share their memory with it; others are a copy in f64.
    pub fn apply(&self, features: &Features) -> Result<Features> {
        let scaled = |(column, value): (usize, f64)| (value - self.centres[column]) / self.deviations[column];
        if let Some(table) = features.as_columns().filter(|table| self.spares_indicators(table)) {
            let rescaled = |own: &Numbers| Numbers {
                centre: own.centre + self.centres[own.place] / own.factor,
                factor: own.factor / self.deviations[own.place],
                ..own.clone()
            };
            return Ok(Features::of_columns(
                table.with_numbers(table.numbers.iter().map(rescaled).collect()),
            ));
        }
        let (rows, columns) = (features.rows(), features.columns());
        if features.is_sparse() {
            let (mut offsets, mut indices, mut values) = (vec![0], Vec::new(), Vec::new());
            for row in 0..rows {
                let entries = features.row(row)?;
                indices.extend(entries.iter().map(|&(column, _)| column as u32));
                values.extend(entries.into_iter().map(scaled));
                offsets.push(values.len());
            }
            return Features::sparse(offsets, indices, values, columns);
        }
        let mut values = (0..columns).map(|column| scaled((column, 0.0))).collect::<Vec<f64>>().repeat(rows);
        for (row, values) in values.chunks_mut(columns).enumerate() {
            features.row(row)?.into_iter().for_each(|entry| values[entry.0] = scaled(entry));
        }
        Features::dense_f64(values, columns)
    }

    fn spares_indicators(&self, table: &ByColumn) -> bool {
        let is_number = |column: usize| table.numbers.binary_search_by_key(&column, |own| own.place).is_ok();
        (0..table.columns).all(|column| self.deviations[column] == 1.0 || is_number(column))
    }
}

fn spreads_of_table(table: &ByColumn, weight: impl Fn(usize) -> f64 + Sync) -> Vec<(usize, Spread)> {
    threads::map(table.numbers.iter().collect(), |own| {
        let cells = || own.values.iter().enumerate().map(|(row, &value)| (own.feature(value), weight(row)));
        let mut spread = Spread::EMPTY;
        cells().for_each(|(value, weight)| spread.add(value, weight));
        let (mean, unit) = (spread.mean(), spread.unit().recip());
        spread.squares = cells().map(|(value, weight)| weight * ((value - mean) * unit).powi(2)).sum();
        (own.place, spread)
    })
}

fn spreads_of_rows(features: &Features, weight: impl Fn(usize) -> f64) -> Result<Vec<(usize, Spread)>> {
    let rows: Vec<usize> = (0..features.rows()).filter(|&row| weight(row) > 0.0).collect();
    let total: f64 = rows.iter().map(|&row| weight(row)).sum();
    let mut spreads = vec![Spread::EMPTY; features.columns()];
    for &row in &rows {
        features.row(row)?.into_iter().for_each(|(column, value)| spreads[column].add(value, weight(row)));
    }
    // A row lists no zeros.
    for spread in spreads.iter_mut().filter(|spread| spread.count < rows.len()) {
        let of_zeros = (total - spread.weight).max(f64::MIN_POSITIVE);
        spread.add(0.0, of_zeros);
        spread.add_square(0.0, of_zeros);
    }
    for &row in &rows {
        features
            .row(row)?
            .into_iter()
            .for_each(|(column, value)| spreads[column].add_square(value, weight(row)));
    }
    Ok(spreads.into_iter().enumerate().collect())
}

/// A column's weighted mean, from one pass, and its deviation, from a second.
#[derive(Clone)]
struct Spread {
    count: usize,
    weight: f64,
    sum: f64,
    lowest: f64,
    highest: f64,
    /// Of the distances from the mean, in [`unit`](Self::unit)s.
    squares: f64,
}

impl Spread {
    const EMPTY: Self = Self {
        count: 0,
        weight: 0.0,
        sum: 0.0,
        lowest: f64::INFINITY,
        highest: f64::NEG_INFINITY,
        squares: 0.0,
    };

    #[inline(always)]
    fn add(&mut self, value: f64, weight: f64) {
        if weight > 0.0 {
            self.count += 1;
            self.weight += weight;
            self.sum += weight * value;
            self.lowest = if value < self.lowest { value } else { self.lowest };
            self.highest = if value > self.highest { value } else { self.highest };
        }
    }

    fn add_square(&mut self, value: f64, weight: f64) {
        self.squares += weight * ((value - self.mean()) / self.unit()).powi(2);
    }

    fn mean(&self) -> f64 {
        if self.lowest == self.highest { self.lowest } else { self.sum / self.weight }
    }

    /// A length in which no square overflows.
    fn unit(&self) -> f64 {
        self.highest - self.lowest
    }

    /// 1 for a constant column.
    fn deviation(&self) -> f64 {
        let deviation = self.unit() * (self.squares / self.weight).sqrt();
        if deviation.is_normal() { deviation } else { 1.0 }
    }
}
