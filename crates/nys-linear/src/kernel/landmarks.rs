//! The RBF kernel on landmarks: some of the training rows, picked at random (Williams and Seeger, 2001).
//!
//! A score is `sum(a_j exp(-gamma |x - z_j|^2))` over the landmarks `z_j`, and the penalty is on `a' K a`, where `K` is
//! the landmarks' closeness to each other.

use std::collections::HashSet;
use std::sync::Arc;

use faer::Mat;
use nys_core::Seed;
use nys_core::internal::simd::vectorised;
use nys_core::internal::threads;

use super::categories::Categories;
use super::rbf::Kernel;
use crate::config::LinearModelConfig;
use crate::data::dataset::Dataset;
use crate::data::distances::{Distances, Entries};
use crate::data::features::computed::{BLOCK, Computed};
use crate::data::features::matrix::Features;
use crate::error::{Error, Result};
use crate::math::cholesky::{Cholesky, all_threads};
use crate::math::vectors::inner;

/// This is added to the diagonal of `K`. Below it, rounding a closeness to f32 would show in the features.
const RIDGE: f64 = 1e-6;
/// By default, the landmarks are this many times the fourth root of the rows, and at most the second figure. The time
/// of a search grows with their square.
const LANDMARKS_A_ROOT: f64 = 100.0;
const MOST_BY_DEFAULT: usize = 2000;
/// A fit holds this many f64 matrices of landmarks by landmarks.
const MATRICES: u64 = 4;
/// It keeps the closeness of rows in at most `memory_budget` over this.
const KEPT_PART: u64 = 8;
/// To find different landmarks, it looks at this many rows for each.
const ROWS_A_LANDMARK: usize = 20;
/// The usual distance is taken from this many landmarks to all others.
const PROBES: usize = 64;

/// The landmarks of a fit or a model, at any width.
pub(crate) struct Landmarks {
    kernel: Kernel,
    distances: Distances,
    categories: Categories,
}

impl std::fmt::Debug for Landmarks {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Landmarks({})", self.count())
    }
}

impl Landmarks {
    /// Those of a model's `kernel`.
    pub fn of(kernel: Kernel) -> Self {
        Self { distances: Distances::new(&kernel.centres), kernel, categories: Categories::default() }
    }

    /// The same, for rows that may hold categories which no training row had.
    pub fn with_categories(self, categories: Categories) -> Self {
        Self { categories, ..self }
    }

    /// Picks different rows of `data`, which is in host memory.
    pub fn pick(config: &LinearModelConfig, data: &Dataset) -> Result<Self> {
        let mut rows = Seed::new(config.seed).child(1).choose(data.labels().len(), data.labels().len());
        rows.retain(|&row| data.sample_weight(row) > 0.0);
        let usual = (LANDMARKS_A_ROOT * (rows.len() as f64).powf(0.25)).round() as usize;
        let count = config.landmarks.unwrap_or(usual.min(MOST_BY_DEFAULT)).min(rows.len());
        let (needed, budget) = (MATRICES * 8 * (count as u64).pow(2), config.memory_budget);
        if needed > budget {
            return Err(Error::Data(format!(
                "{count} landmarks need {needed} bytes, over the budget of {budget}: use fewer, or raise `memory_budget`"
            )));
        }
        let mut kernel =
            Kernel { ridge: Some(RIDGE), ..Kernel::without_centres(0.0, data, config.standardize)? };
        let mut seen = HashSet::new();
        let mut is_new = |row: &Entries| {
            seen.insert(row.iter().map(|&(column, value)| (column, value.to_bits())).collect::<Vec<_>>())
        };
        let candidates =
            rows.into_iter().take(ROWS_A_LANDMARK * count).map(|row| kernel.scaled_row(data.features(), row));
        kernel.centres = candidates
            .filter(|row| row.as_ref().map_or(true, &mut is_new))
            .take(count)
            .collect::<Result<_>>()?;
        Ok(Self::of(kernel))
    }

    pub fn count(&self) -> usize {
        self.kernel.centres.len()
    }

    /// What a model's file holds.
    pub fn kernel(&self, gamma: f64) -> Kernel {
        Kernel { gamma, ..self.kernel.clone() }
    }

    /// One over the median squared distance between two landmarks.
    pub fn usual_gamma(&self) -> f64 {
        let mut distances = self.distances.from(&self.kernel.centres[..PROBES.min(self.count())]);
        let mut places = 0..;
        distances.retain(|_| places.next().is_some_and(|at| at / self.count() != at % self.count()));
        distances.sort_by(f64::total_cmp);
        distances
            .get(distances.len() / 2)
            .map(|median| median.recip())
            .filter(|gamma| gamma.is_normal())
            .unwrap_or(1.0)
    }

    /// `K`, with its ridge.
    pub fn gram(&self, gamma: f64) -> Mat<f64> {
        let mut gram = Mat::zeros(self.count(), self.count());
        for (first, block) in (0..).step_by(BLOCK).zip(self.kernel.centres.chunks(BLOCK)) {
            for (own, distances) in (first..).zip(self.distances.from(block).chunks(self.count())) {
                for (other, distance) in distances.iter().enumerate().skip(own + 1) {
                    let closeness = (-gamma * distance).exp();
                    (gram[(other, own)], gram[(own, other)]) = (closeness, closeness);
                }
                gram[(own, own)] = 1.0 + self.kernel.ridge.unwrap_or_default();
            }
        }
        gram
    }

    /// Fills `out` with the closeness of these `rows` of `features`, which are in host memory.
    fn closeness(&self, gamma: f64, features: &Features, rows: impl Iterator<Item = usize>, out: &mut [f32]) {
        // Only a device can fail to give a row.
        let rows: Vec<Entries> =
            rows.map(|row| self.kernel.scaled_row(features, row).unwrap_or_default()).collect();
        let mut distances = self.distances.from(&rows);
        self.categories.allow_for_unseen(&rows, &mut distances);
        vectorised(
            #[inline(always)]
            || {
                out.iter_mut()
                    .zip(&distances)
                    .for_each(|(out, distance)| *out = decay((gamma * distance) as f32))
            },
        );
    }

    /// The features of `source`, or of some of its `rows`.
    pub fn features(
        self: &Arc<Self>,
        gamma: f64,
        source: &Features,
        rows: Option<Vec<usize>>,
        budget: u64,
    ) -> Result<Features> {
        let gram = self.gram(gamma);
        let unfactorised = || {
            Error::Data(
                "the features differ so much in scale that their distances are lost: standardise them".into(),
            )
        };
        let factor = Cholesky::on(all_threads(), gram.clone()).ok_or_else(unfactorised)?;
        let (count, landmarks, source) =
            (rows.as_ref().map_or(source.rows(), Vec::len), self.clone(), source.clone());
        let compute = move |wanted: &[usize], out: &mut [f32]| {
            landmarks.closeness(
                gamma,
                &source,
                wanted.iter().map(|&row| rows.as_ref().map_or(row, |rows| rows[row])),
                out,
            );
        };
        let storage = Computed::new(
            count,
            (gram, factor),
            Box::new(compute),
            self.distances.cost(),
            budget / KEPT_PART,
        );
        Ok(Features::computed(storage))
    }

    /// A model's scores of some `rows`, `[rows, outputs]`, from its `weights`, `[outputs, landmarks]`.
    pub fn scores(&self, features: &Features, rows: std::ops::Range<usize>, weights: &[f64]) -> Vec<f64> {
        let (count, outputs) = (self.count(), weights.len() / self.count());
        let mut scores = vec![0.0; rows.len() * outputs];
        threads::for_each(scores.chunks_mut(BLOCK * outputs).enumerate(), |(block, scores)| {
            let mut closeness = vec![0.0; scores.len() / outputs * count];
            let own = (rows.start + block * BLOCK..).take(scores.len() / outputs);
            self.closeness(self.kernel.gamma, features, own, &mut closeness);
            for (closeness, scores) in closeness.chunks(count).zip(scores.chunks_mut(outputs)) {
                let closeness: Vec<f64> = closeness.iter().map(|&value| value.into()).collect();
                scores
                    .iter_mut()
                    .zip(weights.chunks(count))
                    .for_each(|(score, weights)| *score = inner(&closeness, weights));
            }
        });
        scores
    }
}

/// `exp(-x)` for an `x` that is not negative, to f32's precision, in operations that vectorise.
#[inline(always)]
fn decay(x: f32) -> f32 {
    /// Past this, the result is taken as zero. Products of two such stay far above the numbers that slow a CPU down.
    const FARTHEST: f32 = 40.0;
    /// Adding this rounds to a whole number, and leaves that in the last bits.
    const ROUNDER: f32 = 12_582_912.0;
    /// The logarithm of 2 in two parts, so that a multiple of the first is exact.
    const LN_2: [f32; 2] = [355.0 / 512.0, -2.121_944_4e-4];
    let power = -x.min(FARTHEST);
    let shifted = power * std::f32::consts::LOG2_E + ROUNDER;
    let doublings = shifted - ROUNDER;
    let rest = power - doublings * LN_2[0] - doublings * LN_2[1];
    let mut series: f32 = 1.0 / 5040.0;
    for factorial in [720.0, 120.0, 24.0, 6.0, 2.0, 1.0, 1.0] {
        series = series * rest + 1.0 / factorial;
    }
    let scaled = f32::from_bits(series.to_bits().wrapping_add(shifted.to_bits() << 23));
    if x < FARTHEST { scaled } else { 0.0 }
}
