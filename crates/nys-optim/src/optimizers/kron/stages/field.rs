//! Declaring a stored matrix. Its buffer, its place in a record and the checks on it all follow from that.

use nys_kernels::Label;

/// The length of one axis of a stored matrix.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Extent {
    One,
    Rows,
    Columns,
    /// The lesser of the rows and the columns, and the greater.
    Short,
    Long,
    /// The rank of the subspace, and that of the sketch.
    SubspaceRank,
    SketchRank,
}

/// The numbers that a matrix may hold.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Sign {
    Any,
    NonNegative,
}

#[derive(Debug, Clone, Copy)]
pub struct Field {
    /// Its name in a record, which never changes.
    pub name: &'static str,
    pub shape: [Extent; 2],
    pub sign: Sign,
    /// Whether a record may lack it. It is then zero.
    pub is_zero_if_absent: bool,
    /// Whether it is one number that a whole stack shares. A record holds that once.
    pub is_shared: bool,
}

impl Field {
    pub fn signed(name: &'static str, shape: [Extent; 2]) -> Self {
        Self { name, shape, sign: Sign::Any, is_zero_if_absent: false, is_shared: false }
    }

    pub fn non_negative(name: &'static str, shape: [Extent; 2]) -> Self {
        Self { sign: Sign::NonNegative, ..Self::signed(name, shape) }
    }

    /// A number of the last step, which only reports read.
    pub fn gauge(name: &'static str) -> Self {
        Self::non_negative(name, [Extent::One; 2]).zero_if_absent()
    }

    /// For a `[1, 1]` matrix that an earlier format lacks.
    pub fn zero_if_absent(self) -> Self {
        Self { is_zero_if_absent: true, ..self }
    }

    /// A count for the whole stack.
    pub fn counter(name: &'static str) -> Self {
        Self { is_shared: true, ..Self::non_negative(name, [Extent::One; 2]) }
    }

    pub fn label(self) -> Label {
        let is_per_weight = self.shape == [Extent::Rows, Extent::Columns];
        if is_per_weight { Label::PerWeight(self.name) } else { Label::Small(self.name) }
    }
}

/// Declares a stage's state: a struct of matrices of the type `T`, each with its [`Field`].
macro_rules! state {
    ($(#[$doc:meta])* $stage:ident { $($(#[$matrix_doc:meta])* $matrix:ident: $field:expr,)* }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Default)]
        pub struct $stage<T> {
            $($(#[$matrix_doc])* pub $matrix: T,)*
        }

        impl<T> $stage<T> {
            pub fn try_map<U, E>(self, change: &mut impl FnMut(Field, T) -> Result<U, E>) -> Result<$stage<U>, E> {
                Ok($stage { $($matrix: change($field, self.$matrix)?,)* })
            }
        }
    };
}
pub(super) use state;
