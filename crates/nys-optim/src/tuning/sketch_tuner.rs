//! Refreshing the sketch, and choosing its rank and damping.
//!
//! Steps earn credit, and a refresh spends it. So sketching stays a bounded share of the work, and
//! the rank grows only while the spectrum asks for it and the run goes on.

use burn::tensor::Tensor;
use nys_core::{Curvature, Preconditioner, Result, Sketch, SketchConfig, Space};
use serde::{Deserialize, Serialize};

use super::cost::refresh_cost;
use super::rank::{FIRST_RANK, SMALLEST_RANK, next_rank};
use super::request::SketchRequest;
use crate::whole_model::budget::{check_budget, sketch_bytes};
use crate::whole_model::objective::{Objective, Sample};
use crate::whole_model::penalised::PenalisedObjective;
use crate::whole_model::record::Record;
use crate::whole_model::report::{Report, Warning};
use crate::whole_model::settings::Settings;
use crate::whole_model::stream::Stream;

/// Products with a larger relative error draw a warning.
const NOISY: f64 = 0.05;
/// A refresh is worthwhile if it reaches the rank wanted, or multiplies the last by this.
const WORTHWHILE_GROWTH: usize = 2;

/// The preconditioner in use, and what its next refresh may spend.
#[derive(Debug, Clone, Default)]
pub(crate) struct SketchTuner {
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

impl SketchTuner {
    pub fn rank(&self) -> usize {
        self.preconditioner.as_ref().map_or(0, |inverse| inverse.sketch().rank())
    }

    /// What the preconditioner divides by outside the sketch's directions; before the first refresh, 1.
    pub fn damping(&self) -> f64 {
        self.preconditioner.as_ref().map_or(1.0, Preconditioner::damping)
    }

    /// The preconditioner times `vector`; before the first refresh, `vector` itself.
    pub fn precondition(&self, vector: Tensor<1>) -> Result<Tensor<1>> {
        match &self.preconditioner {
            Some(inverse) => inverse.apply(vector),
            None => Ok(vector),
        }
    }

    /// The rank that the settings fix, or else that the last spectrum asks for, within the memory budget.
    pub fn wanted_rank(
        &self,
        settings: &Settings,
        space: &Space,
        negligible: f64,
        grow_when_flat: bool,
    ) -> usize {
        if let Some(rank) = settings.fixed_rank() {
            return rank.min(space.dim());
        }
        let wanted = self.preconditioner.as_ref().map_or(FIRST_RANK, |inverse| {
            next_rank(inverse.sketch().eigenvalues(), self.ledger.asked, negligible, grow_when_flat)
        });
        wanted.max(SMALLEST_RANK).min(fitting_rank(settings, space))
    }

    fn requested_rank<O: Objective>(
        &self,
        problem: &PenalisedObjective<O>,
        request: &SketchRequest,
    ) -> usize {
        self.wanted_rank(
            problem.settings,
            &problem.space,
            request.negligible_eigenvalue,
            request.grow_when_flat,
        )
    }

    /// The cost of the cheapest refresh that is worth making.
    pub fn worthwhile_cost<O: Objective>(
        &self,
        problem: &PenalisedObjective<O>,
        request: &SketchRequest,
    ) -> f64 {
        let mut rank = self.requested_rank(problem, request);
        if problem.settings.rank.is_none() {
            rank = rank.min(WORTHWHILE_GROWTH * self.ledger.asked.max(SMALLEST_RANK));
        }
        refresh_cost(problem, request, rank)
    }

    /// Whether the credit covers a worthwhile refresh.
    pub fn can_pay<O: Objective>(&self, problem: &PenalisedObjective<O>, request: &SketchRequest) -> bool {
        self.worthwhile_cost(problem, request) <= self.ledger.credit
    }

    /// Sketches the objective at `weights`, at the highest wanted rank that the credit covers.
    pub fn refresh<O: Objective>(
        &mut self,
        problem: &PenalisedObjective<O>,
        weights: &Tensor<1>,
        request: &SketchRequest,
    ) -> Result<()> {
        let settings = problem.settings;
        let mut rank = self.requested_rank(problem, request);
        if settings.fixed_rank().is_none() {
            let lowest = SMALLEST_RANK.min(rank);
            let affordable = |&rank: &usize| refresh_cost(problem, request, rank) <= self.ledger.credit;
            rank = (lowest..=rank).rfind(affordable).unwrap_or(lowest);
        }
        check_budget(settings, &problem.space, rank)?;

        // Credit that the rank leaves over buys more samples.
        let (fewest, most) = request.sample_range(problem, rank).into_inner();
        let spare_credit = self.ledger.credit - refresh_cost(problem, request, rank);
        let sample_cost = rank as f64 * problem.cost.block_product;
        let extra_samples = ((spare_credit / sample_cost) as usize).min(most - fewest);
        self.ledger.credit = (spare_credit - extra_samples as f64 * sample_cost).max(0.0);

        self.refresh_at(problem, weights, rank, fewest + extra_samples)
    }

    /// Sketches the objective at `weights`, at this `rank` on so many `samples`, as far as the settings allow.
    pub fn refresh_at<O: Objective>(
        &mut self,
        problem: &PenalisedObjective<O>,
        weights: &Tensor<1>,
        rank: usize,
        samples: usize,
    ) -> Result<()> {
        let settings = problem.settings;
        let rank = if settings.fixed_rank().is_some() {
            rank
        } else {
            rank.min(fitting_rank(settings, &problem.space))
        };
        let sample = Sample::Random(settings.curvature_samples.unwrap_or(samples));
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
        let seed = Stream::TestVectors.seed(settings.seed, self.ledger.refreshes);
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
        self.invert(settings, sketch, shift)
    }

    /// Damps the sketch that it has for another `shift`.
    pub fn shift(&mut self, settings: &Settings, shift: f64) -> Result<()> {
        let sketch = self.preconditioner.as_ref().map(|inverse| inverse.sketch().clone());
        sketch.map_or(Ok(()), |sketch| self.invert(settings, sketch, shift))
    }

    fn invert(&mut self, settings: &Settings, sketch: Sketch, shift: f64) -> Result<()> {
        // What the sketch misses is about as large as the last eigenvalue that it holds.
        let damping = settings.damping.or(sketch.eigenvalues().last().copied()).unwrap_or(0.0) + shift;
        self.preconditioner = Some(Preconditioner::new(sketch, if damping > 0.0 { damping } else { 1.0 })?);
        Ok(())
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

    fn warning(&self) -> Option<Warning> {
        let asymmetry = self.ledger.asymmetry;
        (asymmetry > NOISY).then_some(Warning::NoisyCurvature { asymmetry })
    }
}

/// The highest rank that the memory budget and the space allow.
fn fitting_rank(settings: &Settings, space: &Space) -> usize {
    let fitting = (settings.memory_budget / sketch_bytes(1, space)).max(1);
    usize::try_from(fitting).unwrap_or(usize::MAX).min(space.dim())
}
