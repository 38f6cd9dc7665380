//! The vectors that a thread calculates with.

use burn_cubecl::cubecl::prelude::*;

use crate::gpu::trace::pack::LANES;

/// A thread's four entries.
pub type Four = Vector<f32, Const<LANES>>;
/// Their bits, or four indices.
pub type Bits = Vector<u32, Const<LANES>>;
