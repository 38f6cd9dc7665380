//! Finding the entries of a stack in a tensor of any shape and strides.
//!
//! A reshape would copy a tensor that is transposed or padded. CUDA and ROCm pad rows, and a convolution's
//! gradient has its axes in another order.

use burn::tensor::DType;

use crate::gpu::trace::pack::LANES;
use crate::rounding::Half;

/// A tensor's axes that make up the stack's matrices, its rows and its columns. Each has its length and its
/// stride, and the innermost comes first.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Layout(pub [Vec<[usize; 2]>; 3]);

/// All of a buffer's layout and precision that a kernel's code depends on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Form {
    pub half: Option<Half>,
    /// How many of the tensor's axes make up each of the stack's.
    pub axes: [usize; 3],
    /// Whether a thread's four entries are one aligned vector.
    pub is_aligned: bool,
    pub is_written: bool,
}

/// What a kernel knows of a tensor that it binds.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Binding {
    pub form: Form,
    /// If not, it is a pack or the arena.
    pub is_buffer: bool,
    /// A buffer's arguments are the key to its rounding, and then the length and the stride of each axis.
    pub first_argument: usize,
    /// An earlier binding of the same tensor. A kernel may bind each only once.
    pub same_as: Option<usize>,
}

impl Binding {
    /// A pack, or the arena.
    pub const SMALL: Self = Self {
        form: Form { half: None, axes: [0; 3], is_aligned: true, is_written: true },
        is_buffer: false,
        first_argument: 0,
        same_as: None,
    };

    /// The size of what one load gets.
    pub fn item_bytes(self) -> usize {
        match (self.form.is_aligned, self.form.half) {
            (true, None) => LANES * size_of::<f32>(),
            (true, Some(_)) => LANES * size_of::<u16>(),
            (false, _) => size_of::<u32>(),
        }
    }
}

impl Layout {
    /// The layout of a stack of `dims`, whose lengths are products of successive ones in `shape`.
    pub fn new(shape: &[usize], strides: &[usize], dims: [usize; 3]) -> Self {
        let mut axes = shape.iter().zip(strides).rev().filter(|(length, _)| **length > 1);
        let mut groups: [Vec<[usize; 2]>; 3] = Default::default();
        for (group, wanted) in groups.iter_mut().zip(dims).rev() {
            while group.iter().map(|axis| axis[0]).product::<usize>() < wanted {
                let (&length, &stride) = axes.next().expect("the tensor has as many entries as the stack");
                match group.last_mut() {
                    Some([inner_length, inner_stride]) if *inner_length * *inner_stride == stride => {
                        *inner_length *= length;
                    }
                    _ => group.push([length, stride]),
                }
            }
            if group.is_empty() {
                group.push([1, 0]);
            }
        }
        Self(groups)
    }

    pub fn form(&self, dtype: DType, is_written: bool) -> Form {
        let [length, stride] = self.0[2][0];
        let mut outer_axes = self.0[0].iter().chain(&self.0[1]).chain(&self.0[2][1..]);
        let is_aligned = stride == 1
            && length.is_multiple_of(LANES)
            && outer_axes.all(|axis| axis[1].is_multiple_of(LANES));
        Form { half: Half::of(dtype), axes: self.0.each_ref().map(Vec::len), is_aligned, is_written }
    }

    /// The index of the last entry.
    pub fn reach(&self) -> usize {
        self.0.iter().flatten().map(|[length, stride]| (length - 1) * stride).sum()
    }
}
