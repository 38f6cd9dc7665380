//! The paper's preconditioner alone, between a backward pass and any Burn optimizer.

use burn::module::{Module, ModuleVisitor, Param};
use burn::optim::{GradientsParams, LearningRate, ModuleOptimizer};
use burn::tensor::Tensor;
use nys_core::{Curvature, Error, Result, Sketch, Space};
use serde::{Deserialize, Serialize};

use crate::module::layout::Layout;
use crate::module::ties::retied;
use crate::tuning::sketch_tuner::SketchTuner;
use crate::whole_model::budget::check_budget;
use crate::whole_model::finite::check_finite;
use crate::whole_model::record::Record;
use crate::whole_model::report::{Report, StepError};
use crate::whole_model::settings::{Settings, sketch_settings};
use crate::whole_model::store::{State, StateStore, record_methods};

/// With no steps to weigh a sketch against, the automatic rank stays at or below this.
const HIGHEST_AUTOMATIC_RANK: usize = 32;

/// Settings of [`NysPreconditioner`].
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct NysPreconditionerConfig {
    #[serde(flatten)]
    shared: Settings,
}

sketch_settings!(NysPreconditionerConfig {
    /// Adds this to the damping, for an l2 penalty that is in the gradients but not in the
    /// curvature (the paper's `lambda`). Default: 0.
    with_l2(l2: f64) => shared.l2;
});

impl NysPreconditionerConfig {
    /// Names the first invalid setting. Each refresh checks this too.
    pub fn validate(&self) -> Result<()> {
        self.shared.validate()
    }

    /// The preconditioner, which needs a refresh before its first use.
    pub fn init(&self) -> NysPreconditioner {
        NysPreconditioner { config: self.clone(), store: StateStore::default() }
    }
}

/// Maps gradients to `(N + (damping + l2) I)^-1 gradients`.
///
/// Fix the damping if the optimizer behind it depends on the gradients' scale, as SGD does.
///
/// ```
/// use burn::optim::{GradientsParams, SgdConfig};
/// use burn::{nn::{Linear, LinearConfig}, tensor::{Device, Tensor}};
/// use nys_optim::{ModuleCurvature, NysPreconditionerConfig};
///
/// let device = Device::default().autodiff();
/// device.seed(0);
/// let mut model = LinearConfig::new(3, 1).init(&device);
/// let loss = |model: &Linear| (model.forward(Tensor::<2>::ones([1, 3], &device)) - 5.0).square().mean();
///
/// let mut sgd = SgdConfig::new().init();
/// let mut preconditioner = NysPreconditionerConfig::new().with_rank(2).with_damping(0.1).init();
/// preconditioner.refresh(&model, ModuleCurvature::new(&model, loss)?)?;
/// let grads = GradientsParams::from_grads(loss(&model).backward(), &model);
/// model = preconditioner.step(&mut sgd, 1.0, model, grads)?;
/// assert!(loss(&model).into_scalar::<f32>() < 0.05);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone)]
pub struct NysPreconditioner {
    config: NysPreconditionerConfig,
    store: StateStore<SketchTuner>,
}

record_methods!(NysPreconditioner);

impl NysPreconditioner {
    /// Sketches the `curvature` of `model`'s trainable parameters. The report has no loss or step.
    pub fn refresh(&mut self, model: &impl Module, mut curvature: impl Curvature) -> Result<Report> {
        self.config.validate()?;
        let (settings, layout) = (&self.config.shared, Layout::of(model)?);
        if curvature.space() != layout.space {
            let found = curvature.space();
            return Err(Error::Mismatch(format!(
                "the model is in {:?}, the curvature in {found:?}",
                layout.space
            )));
        }
        let ((), report) = self.store.transact(&layout.signature, &layout.space, |tuner| {
            let mut rank = tuner.wanted_rank(settings, &layout.space, settings.l2, false);
            if settings.fixed_rank().is_none() {
                rank = rank.min(HIGHEST_AUTOMATIC_RANK);
            }
            check_budget(settings, &layout.space, rank)?;
            tuner.sketch(settings, &mut curvature, rank, settings.l2)?;
            let mut report = Report { refreshed: true, ..tuner.report(settings.l2) };
            report.evaluations.products = settings.vectors.unwrap_or(rank).min(layout.space.dim());
            Ok(((), report))
        })?;
        Ok(report)
    }

    /// Preconditions `grads`; an absent one counts as zero. A parameter that was frozen since the
    /// last refresh gets no gradient, and one that was unfrozen has its own divided by the damping.
    pub fn apply(&mut self, model: &impl Module, mut grads: GradientsParams) -> Result<GradientsParams> {
        let unrefreshed =
            || Error::Mismatch("the preconditioner has no sketch yet: call `refresh` first".into());
        let signature = self.store.signature().ok_or_else(unrefreshed)?.clone();
        let layout = Layout::of(model)?;
        signature.check(&layout.signature)?;
        let layout = layout.with_trainable(signature.trainable.clone())?;
        let (preconditioned, Report { damping, .. }) =
            self.store.transact(&signature, &layout.space, |tuner| {
                let inverse = tuner.preconditioner.as_ref().ok_or_else(unrefreshed)?;
                let gradient = match layout.gather(model, &mut grads)? {
                    Some(gradient) => gradient,
                    None if grads.is_empty() => {
                        return Err(Error::NoGradient("none of the gradients belongs to this model"));
                    }
                    None => layout.space.zeros(),
                };
                check_finite(&gradient, "gradient")?;
                Ok((inverse.apply(gradient)?, tuner.report(0.0)))
            })?;
        let mut scatter =
            Scatter { layout, preconditioned, damping, rest: grads, result: GradientsParams::new() };
        model.visit(&mut scatter);
        Ok(scatter.result)
    }

    /// [`apply`](Self::apply), and then a step of `optim`. Burn's optimizers move only the first of two tied
    /// parameters; this moves both. After an error, `model` comes back as it was.
    pub fn step<M: Module>(
        &mut self,
        optim: &mut ModuleOptimizer,
        lr: LearningRate,
        model: M,
        grads: GradientsParams,
    ) -> std::result::Result<M, StepError<M>> {
        match self.apply(&model, grads) {
            Ok(grads) => Ok(retied(optim.step(lr, model, grads))),
            Err(error) => Err(StepError::new(model, error)),
        }
    }

    /// The sketch in use, to study the model's curvature. `None` until this value's first refresh or use.
    pub fn sketch(&self) -> Option<&Sketch> {
        Some(self.store.live()?.preconditioner.as_ref()?.sketch())
    }
}

struct Scatter {
    layout: Layout,
    /// `[dim]`.
    preconditioned: Tensor<1>,
    damping: f64,
    /// The gradients that have no place in the sketch.
    rest: GradientsParams,
    result: GradientsParams,
}

impl ModuleVisitor for Scatter {
    fn visit_float<const D: usize>(&mut self, param: &Param<Tensor<D>>) {
        let grad = self.layout.part(&self.preconditioned, param.id, param.dims());
        let grad = grad.or_else(|| self.rest.remove(param.id).map(|grad: Tensor<D>| grad / self.damping));
        if let Some(grad) = grad.filter(|_| param.is_require_grad()) {
            self.result.register(param.id, grad);
        }
    }
}

impl State for SketchTuner {
    const NAME: &'static str = "NysPreconditioner";

    fn save(&self, record: &mut Record) -> Result<()> {
        SketchTuner::save(self, record)
    }

    fn load(record: &Record, space: &Space) -> Result<Self> {
        SketchTuner::load(record, space)
    }
}
