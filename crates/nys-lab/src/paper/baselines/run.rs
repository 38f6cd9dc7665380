//! A baseline's epochs.

use burn::tensor::Tensor;
use nys_core::{Result, Seed};
use nys_linear::LinearObjective;
use nys_optim::Objective;

use super::lbfgs::Pairs;
use super::oracle::{Oracle, Vector, vector};
use super::s4qn::S4qn;

/// SQN forms a pair after this many steps, on this many batches' samples.
const SQN_INTERVAL: usize = 10;

/// A baseline.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Baseline {
    /// Stochastic gradient descent.
    Sgd,
    /// Stochastic variance-reduced gradient.
    Svrg,
    /// Adam.
    Adam,
    /// Online L-BFGS: pairs from two gradients of one batch.
    Obfgs,
    /// Pairs from a sampled Hessian, between averaged iterates.
    Sqn,
    /// SQN's pairs, with SVRG's gradient.
    SvrgSqn,
    /// Pairs from the full gradients of consecutive snapshots, with SVRG's gradient.
    SvrgLbfgs,
    /// A sampled Hessian with a quasi-Newton correction.
    S4qnNewton,
    /// A sampled Fisher matrix with a quasi-Newton correction.
    S4qnFisher,
}

impl Baseline {
    /// All of them.
    pub const ALL: [Self; 9] = [
        Self::Sgd,
        Self::Svrg,
        Self::Adam,
        Self::Obfgs,
        Self::Sqn,
        Self::SvrgSqn,
        Self::SvrgLbfgs,
        Self::S4qnNewton,
        Self::S4qnFisher,
    ];

    /// Its name in the paper.
    pub fn name(self) -> &'static str {
        ["SGD", "SVRG", "Adam", "oBFGS", "SQN", "SVRG-SQN", "SVRG-LBFGS", "S4QN-N", "S4QN-F"][self as usize]
    }

    /// Whether it is one of the two S4QN variants.
    pub fn is_s4qn(self) -> bool {
        matches!(self, Self::S4qnNewton | Self::S4qnFisher)
    }
}

/// A baseline under way.
pub struct BaselineRun<'a> {
    baseline: Baseline,
    oracle: Oracle<'a>,
    lr: f64,
    weights: Vector,
    epochs: u64,
    steps: usize,
    pairs: Pairs,
    /// The snapshot's weights and full gradient.
    snapshot: Option<(Vector, Vector)>,
    /// Adam's two moments.
    moments: [Vector; 2],
    /// SQN's sum of recent iterates, and the mean of those before them.
    averages: (Vector, Option<Vector>),
    s4qn: S4qn,
}

impl<'a> BaselineRun<'a> {
    /// A run from `start`, with step `lr` and l2 strength `l2`.
    pub fn new(
        baseline: Baseline,
        objective: &'a LinearObjective,
        l2: f64,
        lr: f64,
        start: Tensor<1>,
    ) -> Result<Self> {
        let weights = vector(start)?;
        let zeros = Vector::zeros(weights.nrows());
        Ok(Self {
            baseline,
            oracle: Oracle { objective, l2 },
            lr,
            weights,
            epochs: 0,
            steps: 0,
            pairs: Pairs::default(),
            snapshot: None,
            moments: [zeros.clone(), zeros.clone()],
            averages: (zeros, None),
            s4qn: S4qn::default(),
        })
    }

    /// One pass over the data. Returns the weights after it.
    pub fn epoch(&mut self) -> Result<Tensor<1>> {
        let oracle = self.oracle;
        if matches!(self.baseline, Baseline::Svrg | Baseline::SvrgSqn | Baseline::SvrgLbfgs) {
            let gradient = oracle.full_gradient(&self.weights)?;
            if let Some((weights, before)) =
                self.snapshot.take().filter(|_| self.baseline == Baseline::SvrgLbfgs)
            {
                self.pairs.push(&self.weights - weights, &gradient - before);
            }
            self.snapshot = Some((self.weights.clone(), gradient));
        }
        let batches = oracle
            .objective
            .batches(Seed::new(self.epochs))
            .map(|batch| Ok(batch?.0))
            .collect::<Result<Vec<_>>>()?;
        // S4QN's batches grow by half in each epoch.
        let joined =
            if self.baseline.is_s4qn() { 1.5f64.powi(self.epochs as i32).round() as usize } else { 1 };
        for batches in batches.chunks(joined) {
            self.step(&batches.concat())?;
            if !self.weights.is_all_finite() {
                return Err(nys_core::Error::NonFinite("update"));
            }
        }
        self.epochs += 1;
        Ok(oracle.tensor(&self.weights))
    }

    fn step(&mut self, batch: &Vec<usize>) -> Result<()> {
        let oracle = self.oracle;
        let gradient = match &self.snapshot {
            Some((weights, full)) => oracle.gradient_change(&self.weights, weights, batch)? + full,
            None => oracle.gradient(&self.weights, batch)?,
        };
        self.steps += 1;
        let change = match self.baseline {
            Baseline::Adam => self.adam(&gradient) * -self.lr,
            kind if kind.is_s4qn() => self.s4qn.step(
                oracle,
                &self.weights,
                &gradient,
                batch,
                self.lr,
                kind == Baseline::S4qnFisher,
            )?,
            _ => self.pairs.solve(gradient.clone()) * -self.lr,
        };
        self.weights += &change;
        match self.baseline {
            Baseline::Obfgs => {
                // One batch says little about flat directions, so its secant is damped.
                let secant = oracle.gradient(&self.weights, batch)? - gradient + &change * 0.1;
                self.pairs.push(change, secant);
            }
            Baseline::Sqn | Baseline::SvrgSqn => self.sample_pair(batch.len())?,
            _ => {}
        }
        Ok(())
    }

    fn adam(&mut self, gradient: &Vector) -> Vector {
        let [first, second] = &mut self.moments;
        let warmed = [0.9f64, 0.999].map(|decay| 1.0 - decay.powi(self.steps as i32));
        Vector::from_fn(gradient.nrows(), |i| {
            first[i] += 0.1 * (gradient[i] - first[i]);
            second[i] += 0.001 * (gradient[i] * gradient[i] - second[i]);
            first[i] / warmed[0] / ((second[i] / warmed[1]).sqrt() + 1e-8)
        })
    }

    fn sample_pair(&mut self, batch_size: usize) -> Result<()> {
        self.averages.0 += &self.weights;
        if self.steps.is_multiple_of(SQN_INTERVAL) {
            let mean = std::mem::replace(&mut self.averages.0, Vector::zeros(self.weights.nrows()))
                / SQN_INTERVAL as f64;
            if let Some(before) = self.averages.1.replace(mean.clone()) {
                let sample = Seed::new(self.steps as u64)
                    .child(1)
                    .choose(self.oracle.objective.samples(), SQN_INTERVAL * batch_size);
                let change = &mean - before;
                let secant = self.oracle.hessian_product(&mean, &sample, &change)?;
                self.pairs.push(change, secant);
            }
        }
        Ok(())
    }
}
