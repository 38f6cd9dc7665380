//! What all kernels of one step share.

use std::sync::OnceLock;

use super::scratch::Scratch;
use crate::error::ShapeError;

/// The machine for stacks of `matrices` matrices, with the vector instructions `S`.
pub struct Cpu<'a, S> {
    pub simd: S,
    pub matrices: usize,
    pub scratch: &'a Scratch,
    pub error: &'a OnceLock<ShapeError>,
}
