//! The tensors that a step changes, in whichever form a layer of Burn holds them.

use crate::optimizers::kron::state::Whitening;

/// The weights, and the tensors of their [`NysKronState`](crate::NysKronState).
#[derive(Debug, Clone)]
pub(super) struct Operands<T> {
    pub weights: T,
    pub momentum: T,
    pub squares: T,
    pub peaks: Option<T>,
    pub activity: T,
    pub ignored: T,
    pub whitening: Option<Whitening<T>>,
}

impl<T> Operands<T> {
    /// Applies `change` to every tensor, always in the same order.
    pub fn map<U>(self, mut change: impl FnMut(T) -> U) -> Operands<U> {
        Operands {
            weights: change(self.weights),
            momentum: change(self.momentum),
            squares: change(self.squares),
            peaks: self.peaks.map(&mut change),
            activity: change(self.activity),
            ignored: change(self.ignored),
            whitening: self.whitening.map(|whitening| whitening.map(change)),
        }
    }

    /// The tensors, in the order of [`map`](Self::map).
    pub fn into_vec(self) -> Vec<T> {
        let mut all = Vec::new();
        self.map(|tensor| all.push(tensor));
        all
    }
}
