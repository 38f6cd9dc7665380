//! One call of an optimizer on a module.

use burn::module::Module;
use burn::tensor::Tensor;
use nys_core::Result;

use super::evaluator::Evaluator;
use super::layout::Layout;
use super::loss::Loss;
use super::objective::ModuleObjective;
use super::parts::PartSource;
use crate::whole_model::budget::check_budget;
use crate::whole_model::penalised::PenalisedObjective;
use crate::whole_model::report::{Report, StepError, StepResult};
use crate::whole_model::settings::Settings;
use crate::whole_model::store::{State, StateStore, checked};

impl<S: State> StateStore<S> {
    /// Runs `work` on a module's flat weights, and writes the result back.
    pub fn on_module<'a, M: Module, B: Clone>(
        &mut self,
        settings: Result<&Settings>,
        model: M,
        data: PartSource<'a, B>,
        loss: impl FnMut(&M, &B) -> Loss + 'a,
        work: impl FnOnce(
            &mut S,
            &PenalisedObjective<ModuleObjective<'a, M, B>>,
            Tensor<1>,
        ) -> Result<(Tensor<1>, Report)>,
    ) -> StepResult<M> {
        let attempt = || {
            let settings = settings?;
            let (layout, weights) = Layout::flatten(&model)?;
            let (signature, space) = (layout.signature.clone(), layout.space.clone());
            check_budget(settings, &space, settings.rank.unwrap_or(1))?;
            let evaluator = Evaluator::new(model.clone(), layout, self.randomness, loss);
            let objective = ModuleObjective::new(evaluator, data);
            let mut problem = PenalisedObjective::new(&objective, settings, space.clone())?;
            problem.module = Some(&objective);
            let (weights, report) = self
                .transact(&signature, &space, |state| checked(&problem, work(state, &problem, weights)?))?;
            self.randomness = objective.randomness();
            Ok((objective.finish(&weights), report))
        };
        attempt().map_err(|error| StepError::new(model, error))
    }
}
