//! A parameter's buffers, side by side.

/// The same run of entries in each of a parameter's four buffers.
pub(super) struct Entries<'a> {
    pub weights: &'a mut [f32],
    /// The gradient, which the step overwrites with the update.
    pub grad: &'a mut [f32],
    pub momentum: &'a mut [f32],
    pub squares: &'a mut [f32],
}

impl Entries<'_> {
    pub fn chunks(
        &mut self,
        size: usize,
    ) -> impl DoubleEndedIterator<Item = Entries<'_>> + ExactSizeIterator + Send {
        let first = self.weights.chunks_mut(size).zip(self.grad.chunks_mut(size));
        let second = self.momentum.chunks_mut(size).zip(self.squares.chunks_mut(size));
        first.zip(second).map(|((weights, grad), (momentum, squares))| Entries {
            weights,
            grad,
            momentum,
            squares,
        })
    }
}
