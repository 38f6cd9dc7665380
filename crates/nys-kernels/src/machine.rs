//! The operations that a step is written in, and the checks of their shapes.

use std::sync::OnceLock;

use crate::error::ShapeError;
use crate::lane::Lane;
use crate::operands::{Factor, Output, Side, Source};

/// Makes a closure a formula: it takes its captures by value, and is inlined into the machine's loop. A closure
/// that is not inlined runs without the CPU's vector instructions.
#[macro_export]
macro_rules! formula {
    (|$($parameter:pat_param),*| $body:expr) => {
        { #[inline(always)] move |$($parameter),*| $body }
    };
}

/// In `inverse_cholesky`, the Gram matrix's diagonal grows by this share. That outweighs its rounding in f32.
pub(crate) const CHOLESKY_SHIFT: f64 = 1e-5;
/// A pivot is never less than its shift. One that is less than this share of its row's squared length is rounding.
pub(crate) const LEAST_PIVOT_SHARE: f64 = CHOLESKY_SHIFT / 2.0;
/// A row with a smaller squared length is zero. It is 100 times f32's least normal number.
pub(crate) const LEAST_SQUARED_LENGTH: f64 = 1e-36;

/// What each machine implements. [`Machine`] documents each operation, and has checked its shapes.
pub trait Primitives {
    type Matrix: Clone;
    type Lane: Lane;

    /// The step's first error.
    fn error(&self) -> &OnceLock<ShapeError>;
    fn shape_of(&self, matrix: &Self::Matrix) -> [usize; 2];
    /// Without `values`, it is zero.
    fn new_matrix(&self, values: Option<&[f64]>, shape: [usize; 2]) -> Self::Matrix;
    fn run_sweep<const C: usize, const R: usize, const S: usize>(
        &self,
        domain: [usize; 2],
        state: [&mut Self::Matrix; C],
        read: [Source<Self::Matrix>; R],
        outputs: [Output; S],
        formula: impl Fn([Self::Lane; C], [Self::Lane; R]) -> ([Self::Lane; C], [Self::Lane; S]) + Copy + Sync,
    ) -> [Self::Matrix; S];
    fn run_project(&self, matrix: &Self::Matrix, basis: &Self::Matrix, side: Side) -> Self::Matrix;
    fn run_inverse_cholesky(&self, gram: Self::Matrix) -> [Self::Matrix; 2];
    fn run_matmul(&self, factors: [Factor<Self::Matrix>; 2], shape: [usize; 2]) -> Self::Matrix;
    fn run_stack_total(&self, number: &Self::Matrix) -> Self::Matrix;
    fn run_scale(&self, matrix: Self::Matrix, factor: &Self::Matrix) -> Self::Matrix;

    fn host_values<'a>(&self, _matrix: &'a Self::Matrix) -> Option<&'a [f32]> {
        None
    }

    /// Whether `operation` may run: its `shapes` fit, and so did all before it.
    fn allows(&self, operation: &'static str, fits: bool, shapes: impl std::fmt::Debug) -> bool {
        if !fits {
            self.error().get_or_init(|| ShapeError::new(operation, shapes));
        }
        self.error().get().is_none()
    }
}

/// Arithmetic on matrices of the type `Self::Matrix`. Nothing here synchronises with the host.
///
/// Each is a *stack* of matrices, which are treated apart, and shapes leave the stack's axis out. A *thin* matrix
/// is `[rank, side]`: a few vectors, each as long as one side of the parameter. A *formula* says what happens at
/// one entry. It calculates with [`Lane`]s, and is written in [`formula!`].
///
/// Shapes that do not go together end the step with a [`ShapeError`].
pub trait Machine: Primitives {
    /// `[rows, columns]`.
    fn shape(&self, matrix: &Self::Matrix) -> [usize; 2] {
        self.shape_of(matrix)
    }

    /// A matrix of `values`, which are given by rows.
    fn matrix(&self, values: &[f64], shape: [usize; 2]) -> Self::Matrix {
        let fits = !values.is_empty() && values.len() == shape[0] * shape[1];
        let values = self.allows("matrix", fits, (values.len(), shape)).then_some(values);
        self.new_matrix(values, shape.map(|length| length.max(1)))
    }

    /// A matrix of zeros.
    fn zeros(&self, shape: [usize; 2]) -> Self::Matrix {
        self.allows("zeros", !shape.contains(&0), shape);
        self.new_matrix(None, shape.map(|length| length.max(1)))
    }

    /// A new matrix, with `formula` of what is `read` at each entry.
    fn map<const R: usize>(
        &self,
        read: [Source<Self::Matrix>; R],
        formula: impl Fn([Self::Lane; R]) -> Self::Lane + Copy + Sync,
    ) -> Self::Matrix {
        self.sum(Output::Entries, read, formula)
    }

    /// The sums of such a matrix that `output` names. The matrix itself is never stored.
    fn sum<const R: usize>(
        &self,
        output: Output,
        read: [Source<Self::Matrix>; R],
        formula: impl Fn([Self::Lane; R]) -> Self::Lane + Copy + Sync,
    ) -> Self::Matrix {
        let [found] = self.sweep([], read, [output], formula!(|[], read| ([], [formula(read)])));
        found
    }

    /// Gives each entry of `state` the `formula` of its old value, and of what is `read`.
    fn update<const R: usize>(
        &self,
        state: &mut Self::Matrix,
        read: [Source<Self::Matrix>; R],
        formula: impl Fn(Self::Lane, [Self::Lane; R]) -> Self::Lane + Copy + Sync,
    ) {
        self.sweep([state], read, [], formula!(|[old], read| ([formula(old, read)], [])));
    }

    /// Any number of updates, maps and sums, in one pass through memory. `formula` gets the entries of `state` and
    /// of `read`. It returns the new entries of `state`, and a value for each of `outputs`.
    fn sweep<const C: usize, const R: usize, const S: usize>(
        &self,
        state: [&mut Self::Matrix; C],
        read: [Source<Self::Matrix>; R],
        outputs: [Output; S],
        formula: impl Fn([Self::Lane; C], [Self::Lane; R]) -> ([Self::Lane; C], [Self::Lane; S]) + Copy + Sync,
    ) -> [Self::Matrix; S] {
        let of_state = state.each_ref().map(|matrix| Some(self.shape(matrix).map(Some)));
        let of_read = read.each_ref().map(|source| lengths(source, |matrix| self.shape(matrix)));
        let domain = common_shape(&of_state, &of_read);
        match (self.allows("sweep", domain.is_some(), (&of_state, &of_read)), domain) {
            (true, Some(domain)) => self.run_sweep(domain, state, read, outputs, formula),
            _ => outputs.map(|_| self.zeros([1, 1])),
        }
    }

    /// The coordinates of `matrix` in `basis`, which is thin and lies along `side`. They lie along the other.
    fn project(&self, matrix: &Self::Matrix, basis: &Self::Matrix, side: Side) -> Self::Matrix {
        let shapes = [self.shape(matrix), self.shape(basis)];
        let is_allowed = self.allows("project", shapes[0][side.axis()] == shapes[1][1], shapes);
        if is_allowed { self.run_project(matrix, basis, side) } else { self.zeros([1, 1]) }
    }

    /// For the Gram matrix `A A' = L L'` of a thin `A`: the inverse of the Cholesky factor `L`, and the diagonal of `L`
    /// as `[1, rank]`. The rows of `L^-1 A` are orthonormal, but one that is hardly new comes out short, or as zero.
    fn inverse_cholesky(&self, gram: Self::Matrix) -> [Self::Matrix; 2] {
        let shape @ [rows, columns] = self.shape(&gram);
        let is_allowed = self.allows("inverse_cholesky", rows == columns, shape);
        if is_allowed { self.run_inverse_cholesky(gram) } else { [gram, self.zeros([1, 1])] }
    }

    /// The rows of `thin`, made orthonormal, and the length that was new in each, `[1, rank]`. This is Cholesky QR,
    /// twice: the second round mends the rows that were hardly new.
    fn orthonormalise(&self, thin: Self::Matrix) -> [Self::Matrix; 2] {
        let round = |thin: Self::Matrix| {
            let [inverse, lengths] = self.inverse_cholesky(self.project(&thin, &thin, Side::Columns));
            // The shift would leave each row that much too short.
            let inverse =
                self.map([Source::Take(inverse)], formula!(|[entry]| entry * (1.0 + CHOLESKY_SHIFT / 2.0)));
            [self.project(&thin, &inverse, Side::Rows), lengths]
        };
        let [nearly, first] = round(thin);
        let [basis, second] = round(nearly);
        [
            basis,
            self.map([Source::Take(first), Source::Take(second)], formula!(|[first, second]| first * second)),
        ]
    }

    /// The product of two matrices of any size: by faer on a CPU, and by Burn on a GPU. For a thin one,
    /// [`project`](Self::project) and [`Source::Product`] are faster, as they fuse with their neighbours.
    fn matmul(&self, left: Factor<Self::Matrix>, right: Factor<Self::Matrix>) -> Self::Matrix {
        let shapes @ [[rows, inner], [right_rows, columns]] = [&left, &right].map(|factor| {
            let (matrix, is_transposed) = factor.parts();
            let [rows, columns] = self.shape(matrix);
            if is_transposed { [columns, rows] } else { [rows, columns] }
        });
        let is_allowed = self.allows("matmul", inner == right_rows, shapes);
        if is_allowed { self.run_matmul([left, right], [rows, columns]) } else { self.zeros([1, 1]) }
    }

    /// The sum of a `[1, 1]` matrix over the whole stack. Each matrix of the stack gets it.
    fn stack_total(&self, number: &Self::Matrix) -> Self::Matrix {
        let is_allowed = self.allows("stack_total", self.shape(number) == [1, 1], self.shape(number));
        if is_allowed { self.run_stack_total(number) } else { self.zeros([1, 1]) }
    }

    /// `matrix` times a `[1, 1]` `factor` that is not negative. If that is 0, NaN and infinity become zero too.
    /// A factor of 1 costs no pass through memory.
    fn scale(&self, matrix: Self::Matrix, factor: &Self::Matrix) -> Self::Matrix {
        let is_allowed = self.allows("scale", self.shape(factor) == [1, 1], self.shape(factor));
        if is_allowed { self.run_scale(matrix, factor) } else { matrix }
    }

    /// The values of the whole stack, on a machine that has them with no wait.
    fn peek<'a>(&self, matrix: &'a Self::Matrix) -> Option<&'a [f32]> {
        self.host_values(matrix)
    }
}

impl<P: Primitives> Machine for P {}

/// The rows and the columns that an operand of a sweep asks for, where it asks. It is `None` if it is misshapen.
type Lengths = Option<[Option<usize>; 2]>;

#[inline(always)]
fn lengths<T>(source: &Source<T>, shape: impl Fn(&T) -> [usize; 2]) -> Lengths {
    let entrywise = |shape: [usize; 2]| Some(if shape == [1, 1] { [None; 2] } else { shape.map(Some) });
    let length = |thin: &T, rank: usize| (shape(thin)[0] == rank).then(|| Some(shape(thin)[1]));
    match source {
        Source::Of(matrix) => entrywise(shape(matrix)),
        Source::Take(matrix) => entrywise(shape(matrix)),
        Source::Number(_) => Some([None; 2]),
        Source::EachRow(vector) => Some([length(vector, 1)?, None]),
        Source::EachColumn(vector) => Some([None, length(vector, 1)?]),
        Source::Product(left, right) => Some([Some(shape(left)[1]), length(right, shape(left)[0])?]),
    }
}

/// The shape that all operands agree on. A side that none asks for is 1.
#[inline(always)]
fn common_shape(state: &[Lengths], read: &[Lengths]) -> Option<[usize; 2]> {
    let mut common = [None; 2];
    for lengths in state.iter().chain(read) {
        for (common, length) in common.iter_mut().zip((*lengths)?) {
            if length.is_some_and(|length| *common.get_or_insert(length) != length) {
                return None;
            }
        }
    }
    Some(common.map(|length| length.unwrap_or(1)))
}
