//! Random numbers that are drawn on the host, so that every backend sees the same ones.

use rand::{SeedableRng, seq::SliceRandom};
use rand_distr::{Distribution, StandardNormal};
use rand_pcg::Pcg64Mcg;

/// A node in a tree of random streams. A seed and a counter are a run's whole random state.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Seed(u64);

impl Seed {
    /// The root of a tree.
    pub fn new(value: u64) -> Self {
        Self(value)
    }

    /// The number behind this seed.
    pub fn value(self) -> u64 {
        self.0
    }

    /// The independent stream numbered `index` under this one.
    #[must_use]
    pub fn child(self, index: u64) -> Self {
        // SplitMix64's finaliser, twice, so that (seed, index) and (index, seed) differ.
        let mix = |x: u64| {
            let x = x.wrapping_add(0x9e37_79b9_7f4a_7c15);
            let x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
            let x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
            x ^ (x >> 31)
        };
        Self(mix(mix(self.0) ^ index))
    }

    /// An endless stream of standard normal numbers.
    pub fn normals(self) -> impl Iterator<Item = f64> {
        StandardNormal.sample_iter(self.rng())
    }

    /// `count` distinct numbers below `length`, in random order; all of them if `count` is larger.
    pub fn choose(self, length: usize, count: usize) -> Vec<usize> {
        let mut rng = self.rng();
        if count < length {
            return rand::seq::index::sample(&mut rng, length, count).into_vec();
        }
        let mut all: Vec<usize> = (0..length).collect();
        all.shuffle(&mut rng);
        all
    }

    fn rng(self) -> Pcg64Mcg {
        Pcg64Mcg::seed_from_u64(self.0)
    }
}
