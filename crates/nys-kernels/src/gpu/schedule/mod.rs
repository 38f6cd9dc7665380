//! From a graph to kernels. Each file uses only those before it:
//!
//! | File | Decides |
//! |---|---|
//! | `grid` | The blocks that a launch can cut a matrix into |
//! | `analysis` | What each operation reads, and how it can be divided |
//! | `fill` | Which operations one launch can do |
//! | `passes` | Which of those share a loop |
//! | `storage` | Which of their results are in shared memory, and which in global memory |
//! | `rounds` | The grid of each launch, so that there are the fewest |
//! | `ir`, `lower` | The kernels and their arguments |

mod analysis;
mod fill;
pub mod grid;
pub mod ir;
pub mod iterations;
pub mod lower;
mod passes;
pub mod print;
mod rounds;
mod storage;
#[cfg(test)]
mod tests;
