//! A parameter's buffers, side by side.

/// The same run of entries in each of a parameter's buffers.
pub(super) struct Entries<'a> {
    pub weights: &'a mut [f32],
    /// The gradient, which the step overwrites with the update.
    pub grad: &'a mut [f32],
    pub momentum: &'a mut [f32],
    pub squares: &'a mut [f32],
    /// Only with AMSGrad.
    pub peaks: Option<&'a mut [f32]>,
}

impl Entries<'_> {
    /// The entries in runs of `size`. The last may be shorter.
    pub fn chunks(&mut self, size: usize) -> Chunks<'_> {
        let rest = Entries {
            weights: self.weights,
            grad: self.grad,
            momentum: self.momentum,
            squares: self.squares,
            peaks: self.peaks.as_deref_mut(),
        };
        Chunks { rest, size }
    }
}

pub(super) struct Chunks<'a> {
    rest: Entries<'a>,
    size: usize,
}

impl<'a> Chunks<'a> {
    /// Takes the same part off each buffer, or `None` if there is nothing to take.
    fn cut(&mut self, take: impl Fn(&mut &'a mut [f32]) -> Option<&'a mut [f32]>) -> Option<Entries<'a>> {
        let Entries { weights, grad, momentum, squares, peaks } = &mut self.rest;
        Some(Entries {
            weights: take(weights).filter(|part| !part.is_empty())?,
            grad: take(grad)?,
            momentum: take(momentum)?,
            squares: take(squares)?,
            peaks: peaks.as_mut().and_then(take),
        })
    }
}

impl<'a> Iterator for Chunks<'a> {
    type Item = Entries<'a>;

    fn next(&mut self) -> Option<Entries<'a>> {
        let end = self.size.min(self.rest.weights.len());
        self.cut(|buffer| buffer.split_off_mut(..end))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        let count = self.rest.weights.len().div_ceil(self.size);
        (count, Some(count))
    }
}

impl<'a> DoubleEndedIterator for Chunks<'a> {
    fn next_back(&mut self) -> Option<Entries<'a>> {
        let start = self.len().checked_sub(1)? * self.size;
        self.cut(|buffer| buffer.split_off_mut(start..))
    }
}

impl ExactSizeIterator for Chunks<'_> {}
