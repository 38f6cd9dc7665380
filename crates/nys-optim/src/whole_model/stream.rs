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
    SnapshotMasks = 7,
}

impl Stream {
    /// The seed numbered `index` in this stream, for a run with the seed `root`.
    pub fn seed(self, root: u64, index: usize) -> Seed {
        Seed::new(root).child(self as u64).child(index as u64)
    }
}

/// What a module's loss draws from the device's random stream.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Draws {
    Nothing,
    /// Only what layers such as dropout draw, which can be switched off.
    Dropout,
    /// Other noise too.
    OwnNoise,
}

/// What an optimizer knows of a loss's randomness.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Randomness {
    /// `None` until it is measured. Records leave it out.
    pub draws: Option<Draws>,
    /// Drawn once from the user's random stream, if the loss draws anything. It makes dropout masks depend on
    /// the user's seed, yet repeat after a resume.
    pub salt: Option<u64>,
}
