//! A state's small matrices in one tensor, as a kernel may bind only a few.

use burn::tensor::Tensor;

use super::stored::{Stages, Stored};

/// The numbers that a GPU's thread loads at once. Each row of a small matrix is padded with zeros to a multiple.
pub(super) const LANES: usize = 4;
/// A slice of a tensor is not copied if its ends are multiples of this many numbers.
pub(super) const ALIGNMENT: usize = 64;

/// Where one stack lies in a pack.
#[derive(Debug, Clone, Copy)]
pub(super) struct Spot {
    pub start: usize,
    pub dims: [usize; 3],
}

impl Spot {
    /// The stack's shape with its padding.
    pub fn padded(self) -> [usize; 3] {
        let [matrices, rows, columns] = self.dims;
        [matrices, rows, columns.next_multiple_of(LANES)]
    }

    pub fn end(self) -> usize {
        self.start + self.padded().iter().product::<usize>()
    }
}

/// The numbers, and where each matrix is. What a review reads comes first.
#[derive(Debug, Clone)]
pub(super) struct Pack<T = Tensor<1>> {
    pub numbers: T,
    pub ignored: Spot,
    pub activity: Option<Spot>,
    pub table_rate: Option<Spot>,
    pub stages: Option<Stages<Spot>>,
}

impl Pack {
    /// Puts the matrices into `stored`, and returns the count of ignored gradients.
    pub fn unpack(self, stored: &mut Stored<Tensor<3>>) -> Tensor<1> {
        let tensor = |spot: Spot| {
            let padded = self.numbers.clone().slice(spot.start..spot.end()).reshape(spot.padded());
            padded.narrow(2, 0, spot.dims[2])
        };
        stored.extras.activity = self.activity.map(tensor);
        stored.extras.table_rate = self.table_rate.map(tensor);
        stored.stages = self.stages.map(|stages| Box::new(stages.map(tensor)));
        self.numbers.narrow(0, self.ignored.start, 1)
    }

    /// The first numbers, which include all that a review reads.
    pub fn head(&self) -> Tensor<3> {
        let length = self.activity.unwrap_or(self.ignored).end().next_multiple_of(ALIGNMENT);
        self.numbers.clone().narrow(0, 0, length).unsqueeze()
    }

    /// The count of ignored gradients and the rows' activity, if there is one, from the values of the head.
    pub fn read_head(&self, head: &[f64]) -> Vec<Vec<f64>> {
        let values = |spot: Spot| {
            let rows = head[spot.start..spot.end()].chunks(spot.padded()[2]);
            rows.flat_map(|row| &row[..spot.dims[2]]).copied().collect()
        };
        [self.ignored].into_iter().chain(self.activity).map(values).collect()
    }
}
