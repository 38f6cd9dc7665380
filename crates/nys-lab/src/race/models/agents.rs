//! The models that learn from rewards.

use burn::module::Module;
use burn::tensor::activation::{log_softmax, softmax};
use burn::tensor::{Distribution, Tensor};

use super::layers::{Layers, split};

/// Each action's value in a state, learnt by Q-learning.
///
/// A sample is a state, the state that followed it, the action, the reward,
/// and the action's exact value, which training never sees.
#[derive(Module, Debug)]
pub struct QFunction {
    pub layers: Layers,
}

impl QFunction {
    /// What a reward is worth if it comes a step later.
    pub const DISCOUNT: f32 = 0.8;

    /// The squared difference from the reward plus the next state's value, as the model now has it.
    pub(super) fn loss(&self, rows: Tensor<2>) -> Tensor<1> {
        let width = self.layers.inputs();
        let next_value = self.layers.forward(rows.clone().narrow(1, width, width)).detach().max_dim(1);
        let wanted = rows.clone().narrow(1, 2 * width + 1, 1) + next_value * Self::DISCOUNT;
        (self.value(rows) - wanted).square().mean()
    }

    /// The squared difference from the exact value.
    pub(super) fn error(&self, rows: Tensor<2>) -> Tensor<1> {
        (self.value(rows.clone()) - rows.slice_dim(1, -1..)).square().mean()
    }

    fn value(&self, rows: Tensor<2>) -> Tensor<2> {
        let width = self.layers.inputs();
        self.layers.forward(rows.clone().narrow(1, 0, width)).gather(1, rows.narrow(1, 2 * width, 1).int())
    }
}

/// Each action's probability in a context, learnt by policy gradients. A sample is a context and the rewards
/// of all actions, of which training sees only the one that it draws.
#[derive(Module, Debug)]
pub struct Policy {
    pub layers: Layers,
}

impl Policy {
    /// The weight of the bonus for entropy, which keeps the policy exploring.
    const EXPLORATION: f64 = 0.05;

    /// REINFORCE, with the batch's mean reward as the baseline.
    pub(super) fn loss(&self, rows: Tensor<2>) -> Tensor<1> {
        let (contexts, rewards) = split(rows, self.layers.inputs());
        let log_chances = log_softmax(self.layers.forward(contexts), 1);
        // The largest logarithm, after Gumbel noise is added, is a draw from the policy.
        let gumbel = -(-rewards.random_like(Distribution::Uniform(1e-9, 1.0)).log()).log();
        let actions = (log_chances.clone().detach() + gumbel).argmax(1);
        let reward = rewards.gather(1, actions.clone());
        let advantage = reward.clone() - reward.mean_dim(0);
        let entropy = -(log_chances.clone().exp() * log_chances.clone()).sum_dim(1);
        -(log_chances.gather(1, actions) * advantage + entropy * Self::EXPLORATION).mean()
    }

    /// How much less the policy expects to earn than the best action does.
    pub(super) fn regret(&self, rows: Tensor<2>) -> Tensor<1> {
        let (contexts, rewards) = split(rows, self.layers.inputs());
        let expected = (softmax(self.layers.forward(contexts), 1) * rewards.clone()).sum_dim(1);
        (rewards.max_dim(1) - expected).mean()
    }
}
