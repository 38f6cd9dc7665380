//! Refreshing the sketch, and choosing its rank and damping. None of this is the paper's.
//!
//! Steps earn credit, and a refresh spends it. So sketching stays a bounded share of the work, and
//! the rank grows only while the spectrum asks for it and the run goes on.

use std::ops::RangeInclusive;

use burn::tensor::Tensor;
use nys_core::{Curvature, Error, Preconditioner, Result, Seed, Sketch, SketchConfig, Space};
use serde::{Deserialize, Serialize};

use crate::problem::{Problem, Stream};
use crate::record::Record;
use crate::settings::Settings;
use crate::{Objective, Report, Sample, Warning};

/// Samples that are enough for the curvature at a modest rank.
pub(crate) const CURVATURE_SAMPLES: usize = 4096;
const SMALLEST_RANK: usize = 8;
const FIRST_RANK: usize = 64;
/// The rank grows by at most this factor at a refresh.
const GROWTH: usize = 4;
/// A spectrum is flat if its middle eigenvalue is within this factor of its last.
const FLAT: f64 = 1.2;
/// Products with a larger relative error draw a warning.
const NOISY: f64 = 0.05;
const POWER_ITERATIONS: usize = 10;

#[derive(Debug, Clone, Default)]
pub(crate) struct Tuner {
    pub preconditioner: Option<Preconditioner>,
    pub ledger: Ledger,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Ledger {
    pub refreshes: usize,
    /// Work that a refresh may spend, in the units of [`Cost`](crate::Cost).
    pub credit: f64,
    /// The rank that the last refresh asked for.
    asked: usize,
    asymmetry: f64,
}

/// What a method wants from its next sketch.
pub(crate) struct Wish {
    /// Eigenvalues below this do not slow it down.
    pub harmless: f64,
    /// How many times it will apply the preconditioner before the refresh after.
    pub uses: f64,
    /// Whether it is slow now, so that the rank should grow even on a flat spectrum.
    pub struggling: bool,
    /// Samples in the curvature, unless the settings or the rank ask for more.
    pub samples: usize,
    /// Whether, on a tight budget, it gains more from rank than from samples. A method whose own
    /// gradients are noisy does.
    pub thrifty: bool,
}

impl Tuner {
    pub fn rank(&self) -> usize {
        self.preconditioner.as_ref().map_or(0, |inverse| inverse.sketch().rank())
    }

    pub fn apply(&self, vector: Tensor<1>) -> Result<Tensor<1>> {
        match &self.preconditioner {
            Some(inverse) => inverse.apply(vector),
            None => Ok(vector),
        }
    }

    /// The rank that the last spectrum asks for, within the memory budget.
    pub fn wanted(&self, settings: &Settings, space: &Space, harmless: f64, struggling: bool) -> usize {
        if let Some(rank) = settings.rank.or(settings.vectors) {
            return rank.min(space.dim());
        }
        let wanted = self.preconditioner.as_ref().map_or(FIRST_RANK, |inverse| {
            let values = inverse.sketch().eigenvalues();
            let above = |level: f64| values.iter().filter(|&&value| value > level).count();
            let with_margin = |rank: usize| rank + (rank / 4).max(4);
            match values.last() {
                None => SMALLEST_RANK,
                Some(&last) if last <= harmless || values.len() < self.ledger.asked => {
                    with_margin(above(harmless))
                }
                Some(&last) if values[values.len() / 2] < FLAT * last && !struggling => {
                    with_margin(above(FLAT * last))
                }
                Some(_) => GROWTH * values.len(),
            }
        });
        let fitting = (settings.memory_budget / bytes(1, space)).max(1);
        wanted.max(SMALLEST_RANK).min(space.dim()).min(usize::try_from(fitting).unwrap_or(usize::MAX))
    }

    /// The lowest rank that is worth a refresh: the one wanted, or a good step toward it.
    pub fn worthwhile<O: Objective>(&self, problem: &Problem<O>, wish: &Wish) -> usize {
        let wanted = self.wanted(problem.settings, &problem.space, wish.harmless, wish.struggling);
        match problem.settings.rank {
            Some(_) => wanted,
            None => wanted.min((2 * self.ledger.asked).max(2 * SMALLEST_RANK)),
        }
    }

    /// What a refresh at `rank` costs, with its uses.
    pub fn price<O: Objective>(problem: &Problem<O>, wish: &Wish, rank: usize) -> f64 {
        let samples = *Self::samples(problem, wish, rank).start() as f64;
        let (k, dim) = (rank as f64, problem.space.dim() as f64);
        let products = k * samples * problem.cost.block_product;
        let algebra = k * dim * (10.0 + 0.12 * k) + k * k * (200.0 + 0.6 * k);
        products + algebra + wish.uses * k * dim * 0.25
    }

    /// Whether the credit covers a worthwhile refresh.
    pub fn can_pay<O: Objective>(&self, problem: &Problem<O>, wish: &Wish) -> bool {
        Self::price(problem, wish, self.worthwhile(problem, wish)) <= self.ledger.credit
    }

    /// Sketches the objective at `weights`, at the highest wanted rank that the credit covers.
    pub fn refresh<O: Objective>(
        &mut self,
        problem: &Problem<O>,
        weights: &Tensor<1>,
        wish: &Wish,
    ) -> Result<()> {
        let settings = problem.settings;
        let mut rank = self.wanted(settings, &problem.space, wish.harmless, wish.struggling);
        if settings.rank.or(settings.vectors).is_none() {
            let floor = SMALLEST_RANK.min(rank);
            rank = (floor..=rank)
                .rfind(|&rank| Self::price(problem, wish, rank) <= self.ledger.credit)
                .unwrap_or(floor);
        }
        check_budget(settings, &problem.space, rank)?;
        // Credit that the rank leaves over buys more samples.
        let (fewest, most) = Self::samples(problem, wish, rank).into_inner();
        let (spare, each) =
            (self.ledger.credit - Self::price(problem, wish, rank), rank as f64 * problem.cost.block_product);
        let more = ((spare / each) as usize).min(most - fewest);
        self.ledger.credit = (spare - more as f64 * each).max(0.0);
        let sample = Sample::Random(fewest + more);
        let seed = problem.seed(Stream::CurvatureSample, self.ledger.refreshes);
        let mut curvature = problem.curvature(weights, sample, seed, false)?;

        self.sketch(settings, &mut curvature, rank, problem.shift)
    }

    /// Sketches `curvature` at `rank`, and damps the result.
    pub fn sketch(
        &mut self,
        settings: &Settings,
        curvature: &mut dyn Curvature,
        rank: usize,
        shift: f64,
    ) -> Result<()> {
        let seed =
            Seed::new(settings.seed).child(Stream::TestVectors as u64).child(self.ledger.refreshes as u64);
        let sketch = SketchConfig::new(rank)
            .with_vectors(settings.vectors.unwrap_or(rank))
            .with_test_matrix(settings.test_matrix)
            .with_seed(seed.value())
            .sketch(curvature, self.preconditioner.as_ref().map(Preconditioner::sketch))?;
        self.ledger = Ledger {
            refreshes: self.ledger.refreshes + 1,
            asked: rank,
            asymmetry: sketch.asymmetry(),
            ..self.ledger
        };
        if let Some(warning) = self.warning() {
            log::warn!("{warning}");
        }
        // What the sketch misses is about as large as the last eigenvalue that it holds.
        let damping = settings.damping.or(sketch.eigenvalues().last().copied()).unwrap_or(0.0) + shift;
        self.preconditioner = Some(Preconditioner::new(sketch, if damping > 0.0 { damping } else { 1.0 })?);
        Ok(())
    }

    /// The largest preconditioned curvature of `batch`: its reciprocal is a stable step.
    pub fn smoothness<O: Objective>(
        &self,
        problem: &Problem<O>,
        weights: &Tensor<1>,
        batch: &O::Batch,
        seed: Seed,
    ) -> Result<f64> {
        let Some(inverse) = &self.preconditioner else { return Ok(1.0) };
        let mut curvature = problem.curvature(weights, Sample::Batch(batch), seed, true)?;
        // A batch may happen to be flat. Along the sketch's top direction the data set is not.
        let top = inverse.sketch().eigenvalues().first().map_or(1.0, |top| top / (top + inverse.damping()));
        Ok(inverse.smoothness(&mut curvature, 0.0, POWER_ITERATIONS)?.max(top).max(f64::from(f32::EPSILON)))
    }

    /// A report with the sketch's part filled in.
    pub fn report(&self, shift: f64) -> Report {
        let damping = self.preconditioner.as_ref().map_or(0.0, |inverse| inverse.damping() - shift);
        Report { rank: self.rank(), damping, warning: self.warning(), ..Report::default() }
    }

    pub fn save(&self, record: &mut Record) -> Result<()> {
        record.put("ledger", &self.ledger)?;
        let inverse = self.preconditioner.as_ref();
        let pieces = inverse.map_or(&[][..], |inverse| inverse.sketch().basis_pieces());
        record.put("sketch", &inverse.map(|it| (it.sketch().eigenvalues(), it.damping(), pieces.len())))?;
        pieces
            .iter()
            .enumerate()
            .try_for_each(|(i, piece)| record.put_tensor(&format!("basis.{i}"), Some(piece)))
    }

    pub fn load(record: &Record, space: &Space) -> Result<Self> {
        let stored: Option<(Vec<f64>, f64, usize)> = record.get("sketch")?;
        let preconditioner = stored.map(|(eigenvalues, damping, pieces)| {
            let pieces = (0..pieces).map(|i| record.tensor(&format!("basis.{i}"), space));
            let sketch = Sketch::from_parts(space.clone(), pieces.collect::<Result<_>>()?, eigenvalues)?;
            Preconditioner::new(sketch, damping)
        });
        Ok(Self { preconditioner: preconditioner.transpose()?, ledger: record.get("ledger")? })
    }

    /// The fewest samples that a sketch of this rank needs, and the most that it gains from.
    fn samples<O: Objective>(problem: &Problem<O>, wish: &Wish, rank: usize) -> RangeInclusive<usize> {
        let most = wish.samples.max(16 * rank);
        let fewest = if wish.thrifty { (wish.samples / 4).max(8 * rank) } else { most };
        let settle =
            |samples| problem.settings.curvature_samples.unwrap_or(samples).min(problem.objective.samples());
        settle(fewest)..=settle(most)
    }

    fn warning(&self) -> Option<Warning> {
        let asymmetry = self.ledger.asymmetry;
        (asymmetry > NOISY).then_some(Warning::NoisyCurvature { asymmetry })
    }
}

/// A refresh holds the old basis and the new products.
fn bytes(rank: usize, space: &Space) -> u64 {
    (2 * space.dtype().size() as u64 * space.dim() as u64).saturating_mul(rank as u64)
}

/// Refuses a sketch that would not fit, before anything is allocated for it.
pub(crate) fn check_budget(settings: &Settings, space: &Space, rank: usize) -> Result<()> {
    let rank = settings.vectors.unwrap_or(rank).min(space.dim());
    let (needed, budget) = (bytes(rank, space), settings.memory_budget);
    if needed > budget { Err(Error::OverBudget { rank, needed, budget }) } else { Ok(()) }
}
