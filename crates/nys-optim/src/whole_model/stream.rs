//! The random streams of a run.

use nys_core::Seed;

/// What a random stream is for. The numbers decide what a stored run does next: keep them.
#[derive(Clone, Copy)]
pub(crate) enum Stream {
    TestVectors = 0,
    CurvatureSample = 1,
    BatchOrder = 2,
    BatchNoise = 3,
    FullPass = 4,
    Snapshot = 5,
    Smoothness = 6,
}

impl Stream {
    /// The seed numbered `index` in this stream, for a run with the seed `root`.
    pub fn seed(self, root: u64, index: usize) -> Seed {
        Seed::new(root).child(self as u64).child(index as u64)
    }
}
