//! A state's small matrices in one tensor, the *pack*, as a kernel may bind only a few tensors.

use std::sync::Arc;

use burn::tensor::{DType, Device, Tensor, TensorData};

/// The numbers that a GPU's thread loads at once. Each row of a small matrix is padded with zeros to a multiple.
pub const LANES: usize = 4;
/// A slice of a tensor is not copied if its ends are multiples of this many numbers. A pack's length is one.
pub const ALIGNMENT: usize = 64;

/// Where one stack lies in a pack.
#[derive(Debug, Clone, Copy, Hash)]
pub struct Spot {
    pub start: usize,
    pub dims: [usize; 3],
}

impl Spot {
    /// The stack's shape with its padding.
    fn padded(self) -> [usize; 3] {
        let [matrices, rows, columns] = self.dims;
        [matrices, rows, columns.next_multiple_of(LANES)]
    }

    pub fn end(self) -> usize {
        self.start + self.padded().iter().product::<usize>()
    }

    pub fn tensor(self, pack: &Tensor<1>) -> Tensor<3> {
        pack.clone().slice(self.start..self.end()).reshape(self.padded()).narrow(2, 0, self.dims[2])
    }

    /// The shortest slice of `pack` that holds the stack and needs no copy.
    pub fn surroundings(self, pack: &Tensor<1>) -> Tensor<3> {
        let start = self.start - self.start % ALIGNMENT;
        pack.clone().slice(start..self.end().next_multiple_of(ALIGNMENT)).unsqueeze()
    }

    /// The stack's values, from those of its `surroundings`.
    pub fn values_among(self, surroundings: &[f64]) -> Vec<f64> {
        let padded = &surroundings[self.start % ALIGNMENT..][..self.end() - self.start];
        padded.chunks(self.padded()[2]).flat_map(|row| &row[..self.dims[2]]).copied().collect()
    }
}

/// The pack that a step reads, as the pieces that it is joined from.
#[derive(Debug, Default)]
pub struct OldPack {
    pub pieces: Vec<(Piece, Spot)>,
}

impl OldPack {
    pub fn length(&self) -> usize {
        self.pieces.last().map_or(0, |(_, last)| last.end())
    }

    pub fn add(&mut self, piece: Piece) -> Spot {
        let spot = Spot { start: self.length(), dims: piece.dims() };
        self.pieces.push((piece, spot));
        spot
    }

    /// Adds an earlier step's `pack`, unless it is here already. Returns where its `spot` then is.
    pub fn add_packed(&mut self, pack: Arc<Tensor<1>>, spot: Spot) -> Spot {
        let is_same = |piece: &Piece| matches!(piece, Piece::Pack(known) if Arc::ptr_eq(known, &pack));
        let known = self.pieces.iter().find(|(piece, _)| is_same(piece)).map(|&(_, spot)| spot);
        Spot { start: known.unwrap_or_else(|| self.add(Piece::Pack(pack))).start + spot.start, ..spot }
    }

    /// The pieces as one tensor, if there are any.
    pub fn join(self, device: &Device) -> Option<Tensor<1>> {
        let mut pieces: Vec<_> =
            self.pieces.into_iter().map(|(piece, _)| piece.into_numbers(device)).collect();
        if pieces.len() > 1 { Some(Tensor::cat(pieces, 0)) } else { pieces.pop() }
    }
}

/// A part of the pack that a step reads.
#[derive(Debug)]
pub enum Piece {
    /// The pack that an earlier step wrote.
    Pack(Arc<Tensor<1>>),
    Stack(Box<Tensor<3>>),
    /// The values of a stack with this shape, by rows.
    Numbers(Vec<f32>, [usize; 3]),
}

impl Piece {
    /// Its shape, without padding.
    fn dims(&self) -> [usize; 3] {
        match self {
            Self::Pack(pack) => [1, 1, pack.dims()[0]],
            Self::Stack(stack) => stack.dims(),
            Self::Numbers(_, dims) => *dims,
        }
    }

    /// Its numbers with their padding.
    fn into_numbers(self, device: &Device) -> Tensor<1> {
        let [matrices, rows, columns] = self.dims();
        let padding = columns.next_multiple_of(LANES) - columns;
        match self {
            Self::Pack(pack) => Arc::unwrap_or_clone(pack),
            Self::Stack(stack) if padding == 0 => stack.cast(DType::F32).flatten(0, 2),
            Self::Stack(stack) => {
                let zeros = Tensor::zeros([matrices, rows, padding], (device, DType::F32));
                Tensor::cat(vec![stack.cast(DType::F32), zeros], 2).flatten(0, 2)
            }
            Self::Numbers(values, _) => {
                let padded = values.chunks(columns).flat_map(|row| [row, &[0.0; LANES][..padding]].concat());
                let data = TensorData::new(padded.collect(), [matrices * rows * (columns + padding)]);
                Tensor::from_data(data, (device, DType::F32))
            }
        }
    }
}
