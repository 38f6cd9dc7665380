//! The running Nyström sketch of one Kronecker factor, and its refresh.
//!
//! [`nys_core::Sketch`] reads from the device several times, to be accurate to rounding. Whitening needs
//! only eigenvalues above a thousandth of the largest, which one Gram matrix gives.

use burn::tensor::Tensor;
use faer::{Mat, MatRef};
use nys_core::internal::products::long_matmul;
use nys_core::{Seed, Space};

use super::algebra::{divide_by_root, eigenpairs, product};
use super::constants::TINY;

/// Whitening divides a direction by this power of its eigenvalue over the tail. At 1/2, which would even out
/// one side alone, a direction that is large on both is all but stopped, and Q-learning falls far behind AdamW.
/// Each step down from there costs some of the gain elsewhere.
const POWER: f64 = 0.375;
/// The eigenvalues that a sketch leaves out count as at least this share of the largest, which bounds how
/// far a direction is shortened.
const TAIL_FLOOR: f64 = 1e-3;
/// The share is also at least this over the length of the matrix's shorter side. A narrow matrix, such as a
/// head with few classes, has its whole signal in a few directions, which must not be turned far down.
const NARROW_FLOOR: f64 = 0.1;
/// The factor is sketched with this share of its size added on the diagonal, which is then taken off the
/// eigenvalues (Tropp et al., 2017). The square of the share must stand out from f32's rounding.
const SHIFT: f64 = 1e-3;
/// A GPU that multiplies in TF32 keeps ten bits, and may need more. These multiples are tried in turn.
const SHIFT_MULTIPLES: [f64; 4] = [1.0, 10.0, 100.0, 1000.0];
/// The automatic rank starts at the first, and may grow to the second.
const FIRST_RANK: usize = 16;
pub(super) const GROWN_RANK: usize = 32;
/// It grows when the last eigenvalue is this many times the tail, so that there is more to whiten,
const STEEP: f64 = 2.0;
/// and when as many more eigenvalues of that size would hold this share of what the sketch leaves out.
const WORTHWHILE: f64 = 0.5;

/// A sketch of `F`, the decayed sum of `Z Z'` over a matrix's scaled gradients `Z` (or their transposes).
#[derive(Debug, Clone)]
pub(super) struct Factor<T = Tensor<3>> {
    /// The last eigenvectors, which are also the next test vectors, `[matrices, rank, side]`.
    pub basis: T,
    /// `basis F`, `[matrices, rank, side]`.
    pub products: T,
    /// What whitening adds along each vector, from -1 to 0, `[matrices, rank, 1]`.
    pub gains: T,
    /// The trace of `F`, `[matrices, 1, 1]`.
    pub trace: T,
}

/// What a refresh finds for one matrix.
struct Spectrum {
    /// The new basis is this times the old products (over the trace) stacked on the old basis,
    /// `[rank, 2 rank]`.
    mix: Mat<f64>,
    /// Shares of the trace, falling.
    values: Vec<f64>,
}

impl<T> Factor<T> {
    pub fn map<U>(self, mut change: impl FnMut(T) -> U) -> Factor<U> {
        Factor {
            basis: change(self.basis),
            products: change(self.products),
            gains: change(self.gains),
            trace: change(self.trace),
        }
    }
}

impl Factor {
    /// The sketch of nothing, for sides in `space`.
    pub fn new(space: &Space, matrices: usize, rank: Option<usize>, seed: Seed) -> Self {
        let rank = rank.unwrap_or(FIRST_RANK).min(space.dim());
        let basis = random_basis(space, matrices, rank, seed);
        let zeros = |rows| space.tensor(vec![0.0; matrices * rows], [matrices, rows, 1]);
        Self { products: basis.zeros_like(), basis, gains: zeros(rank), trace: zeros(1) }
    }

    /// The products over the trace, stacked on the basis, `[matrices, 2 rank, side]`.
    pub fn stacked(&self) -> Tensor<3> {
        let shares = self.products.clone() / self.trace.clone().clamp_min(TINY);
        Tensor::cat(vec![shares, self.basis.clone()], 1)
    }

    /// Moves the basis to the sketch's eigenvectors, and sets the gains. `grams` holds the Gram matrices of
    /// [`stacked`](Self::stacked). Returns whether a higher rank would have more to whiten.
    pub fn refresh(&mut self, stacked: Tensor<3>, grams: &[f64], space: &Space, other_side: usize) -> bool {
        let [matrices, rank, side] = self.basis.dims();
        let floor = TAIL_FLOOR.max(NARROW_FLOOR / side.min(other_side) as f64);
        let (mut mixes, mut values, mut gains, mut steep) = (Vec::new(), Vec::new(), Vec::new(), false);
        for gram in grams.chunks(4 * rank * rank) {
            let gram = MatRef::from_row_major_slice(gram, 2 * rank, 2 * rank);
            let spectrum = Spectrum::of(gram);
            let tail = spectrum.tail(side, floor);
            let (last, left_out) = (spectrum.values[rank - 1], tail * (side - rank) as f64);
            steep |= last > STEEP * tail && last * rank as f64 > WORTHWHILE * left_out;
            gains.extend(spectrum.values.iter().map(|value| (tail / value.max(tail)).powf(POWER) - 1.0));
            mixes.extend(spectrum.mix.row_iter().flat_map(|row| row.iter().copied()));
            values.extend(spectrum.values);
        }
        self.basis = space.tensor(mixes, [matrices, rank, 2 * rank]).matmul(stacked);
        self.gains = space.tensor(gains, [matrices, rank, 1]);
        // The factor is now taken to be its sketch, so these are its products with the new basis.
        let eigenvalues = space.tensor(values, [matrices, rank, 1]) * self.trace.clone();
        self.products = self.basis.clone() * eigenvalues;
        steep
    }

    /// The rank that the setting `rank` asks of this factor, if it has another.
    pub fn wanted_rank(&self, rank: Option<usize>) -> Option<usize> {
        let [_, current, side] = self.basis.dims();
        let wanted = rank.unwrap_or(current.clamp(FIRST_RANK, GROWN_RANK)).min(side);
        (wanted != current).then_some(wanted)
    }

    /// Drops the weakest directions, or adds test vectors, which have no gain until the next refresh.
    pub fn resize(&mut self, wanted: usize, space: &Space, seed: Seed) {
        let [matrices, rank, side] = self.basis.dims();
        let wanted = wanted.min(side);
        if wanted <= rank {
            for rows in [&mut self.basis, &mut self.products, &mut self.gains] {
                rows.inplace(|rows| rows.narrow(1, 0, wanted));
            }
            return;
        }
        let added = wanted - rank;
        let random = random_basis(space, matrices, added, seed);
        let inside = long_matmul(random.clone(), self.basis.clone().transpose()).matmul(self.basis.clone());
        let no_gains = space.tensor(vec![0.0; matrices * added], [matrices, added, 1]);
        self.gains = Tensor::cat(vec![self.gains.clone(), no_gains], 1);
        self.products = Tensor::cat(vec![self.products.clone(), random.zeros_like()], 1);
        self.basis = Tensor::cat(vec![self.basis.clone(), random - inside], 1);
    }
}

impl Spectrum {
    /// Keeps the basis, and whitens nothing.
    fn empty(rank: usize) -> Self {
        Self { mix: Mat::from_fn(rank, 2 * rank, |i, j| f64::from(j == rank + i)), values: vec![0.0; rank] }
    }

    /// The spectrum with the smallest shift that outweighs the rounding in `gram`.
    fn of(gram: MatRef<f64>) -> Self {
        let rank = gram.nrows() / 2;
        let size = (0..rank).map(|i| gram[(i, i)]).sum::<f64>().sqrt();
        if size == 0.0 {
            return Self::empty(rank);
        }
        let with_multiple = |multiple: &f64| Self::with_shift(gram, multiple * SHIFT * size);
        let found = gram.is_all_finite().then(|| SHIFT_MULTIPLES.iter().find_map(with_multiple));
        found.flatten().unwrap_or_else(|| {
            log::warn!("NysKron cannot factorise a sketch, and does not whiten by it until the next refresh");
            Self::empty(rank)
        })
    }

    /// The eigenpairs of the Nyström approximation `Y' (B Y')^-1 Y`, for the basis `B` and the shifted
    /// products `Y`. `None` if `B Y'` is not positive definite.
    fn with_shift(gram: MatRef<f64>, shift: f64) -> Option<Self> {
        let rank = gram.nrows() / 2;
        // `Y` is this times the stack.
        let shifted =
            Mat::from_fn(rank, 2 * rank, |i, j| f64::from(j == i) + shift * f64::from(j == rank + i));
        let with_stack = product(shifted.as_ref(), gram);
        let core = with_stack.subcols(rank, rank);
        // Test vectors that depend on each other would leave the core singular.
        let core = (core + core.transpose()) * 0.5 + Mat::<f64>::identity(rank, rank) * (SHIFT * shift);

        // The approximation is `R' R`, where `R` is `root` times the stack.
        let root = divide_by_root(core, shifted)?;
        let root_gram = product(product(root.as_ref(), gram).as_ref(), root.transpose());
        let (falling, vectors) = eigenpairs(root_gram.as_ref())?;
        let falling: Vec<f64> = falling.into_iter().map(|value| value.max(shift)).collect();
        let rotated = product(vectors.as_ref(), root.as_ref());
        Some(Self {
            mix: Mat::from_fn(rank, 2 * rank, |i, j| rotated[(i, j)] / falling[i].sqrt()),
            values: falling.iter().map(|value| value - shift).collect(),
        })
    }

    /// The level that whitening brings larger eigenvalues down to: the mean of those that the sketch
    /// leaves out, or the smallest if it leaves out none.
    fn tail(&self, side: usize, floor: f64) -> f64 {
        let rank = self.values.len();
        let level = match side - rank {
            0 => self.values[rank - 1],
            left_out => (1.0 - self.values.iter().sum::<f64>()) / left_out as f64,
        };
        level.max(floor * self.values[0]).max(f64::MIN_POSITIVE)
    }
}

/// Random rows of unit length, `[matrices, rank, side]`. No two share a column, so they are orthogonal.
fn random_basis(space: &Space, matrices: usize, rank: usize, seed: Seed) -> Tensor<3> {
    let side = space.dim();
    let mut rows = vec![0.0; rank * side];
    for (turn, (column, value)) in
        seed.child(0).choose(side, side).into_iter().zip(seed.normals()).enumerate()
    {
        rows[turn % rank * side + column] = value;
    }
    for row in rows.chunks_mut(side) {
        let length = row.iter().map(|value| value * value).sum::<f64>().sqrt();
        row.iter_mut().for_each(|value| *value /= length);
    }
    space.tensor(rows.repeat(matrices), [matrices, rank, side])
}
