//! The matrices that the rule keeps for a parameter. Their names and shapes stand here alone: records, moves
//! between devices and the host's buffers all go through `try_map`.

use std::convert::Infallible;

/// The length of one axis of a stored matrix.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Extent {
    One,
    Rows,
    Columns,
    /// The lesser of the rows and the columns, and the greater.
    Short,
    Long,
    /// The number of tracked directions, and of test vectors.
    Tracked,
    Sketched,
}

/// A stored matrix's name in a record, and its shape.
#[derive(Debug, Clone, Copy)]
pub(super) struct Field {
    pub name: &'static str,
    pub shape: [Extent; 2],
}

impl Field {
    /// Whether it has an entry for each weight.
    pub fn is_whole(self) -> bool {
        self.shape == [Extent::Rows, Extent::Columns]
    }

    /// Whether only reports read it. A record may lack such a one.
    pub fn is_for_reports(self) -> bool {
        self.name.starts_with("last_")
    }
}

/// Declares a struct of matrices, each with its shape.
macro_rules! matrices {
    ($(#[$doc:meta])* $group:ident { $($(#[$field_doc:meta])* $field:ident: [$rows:ident, $columns:ident],)* }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Default)]
        pub(super) struct $group<T> {
            $($(#[$field_doc])* pub $field: T,)*
        }

        impl<T> $group<T> {
            pub fn try_map<U, E>(self, change: &mut impl FnMut(Field, T) -> Result<U, E>) -> Result<$group<U>, E> {
                let field = |name, shape| Field { name, shape };
                Ok($group {
                    $($field: change(field(stringify!($field), [Extent::$rows, Extent::$columns]), self.$field)?,)*
                })
            }
        }
    };
}

matrices! {
    /// What every parameter has. Sums of gradients, and of their squares, decay at each step.
    Core {
        /// The sum of gradients.
        momentum: [Rows, Columns],
    }
}

matrices! {
    /// What any parameter may have.
    Extras {
        /// The sum of squared gradients. A matrix has it only with AMSGrad.
        squares: [Rows, Columns],
        /// With AMSGrad, the highest that `squares` has been.
        peaks: [Rows, Columns],
        /// The decayed count of gradients that touched each row. A vector has none.
        activity: [One, Rows],
        /// How many times the rate this takes while it is a table. Without it, that is 1.
        table_rate: [One, One],
        /// What formats 1 to 3 kept of a half-precision weight beside it. The next step adds it to the weight.
        remainder: [Rows, Columns],
    }
}

matrices! {
    /// What a matrix has in place of `squares`.
    Stages {
        /// The running mean of the gradient's squared norm, over the steps that had one.
        usual_energy: [One, One],
        /// The sums of the gradient's mean squares: one for each place on the short side, and on the long.
        whole_short: [One, Short],
        whole_long: [One, Long],
        /// The same for the rest of the gradient, outside the tracked directions.
        rest_short: [One, Short],
        rest_long: [One, Long],
        /// The orthonormal directions in which gradients are largest.
        directions: [Tracked, Long],
        /// The decayed sum of the gradient's energy in each direction.
        energies: [One, Tracked],
        /// The sum of squared gradients along each direction.
        squares_along: [Tracked, Short],
        /// The next sketch's test vectors: nearly the last update's leading singular vectors.
        test_vectors: [Sketched, Short],
        /// The first test vectors, which are random.
        first_vectors: [Sketched, Short],
        /// These three are only for reports. The share of the last update that was plain Adam's.
        last_steadiness: [One, One],
        /// What brought it back to its length, once it was cut.
        last_stretch: [One, One],
        /// Its squared norm, at a rate of 1.
        last_energy: [One, One],
    }
}

/// All of a parameter's matrices.
#[derive(Debug, Clone)]
pub(super) struct Stored<T> {
    pub core: Core<T>,
    pub extras: Extras<Option<T>>,
    pub stages: Option<Box<Stages<T>>>,
}

impl<T> Stored<T> {
    pub fn new(momentum: T, squares: T) -> Self {
        Self {
            core: Core { momentum },
            extras: Extras { squares: Some(squares), ..Extras::default() },
            stages: None,
        }
    }

    /// Applies `change` to every matrix, until it fails.
    pub fn try_map<U, E>(self, mut change: impl FnMut(Field, T) -> Result<U, E>) -> Result<Stored<U>, E> {
        Ok(Stored {
            core: self.core.try_map(&mut change)?,
            extras: self
                .extras
                .try_map(&mut |field, matrix| matrix.map(|it| change(field, it)).transpose())?,
            stages: self.stages.map(|stages| stages.try_map(&mut change).map(Box::new)).transpose()?,
        })
    }

    pub fn map<U>(self, mut change: impl FnMut(Field, T) -> U) -> Stored<U> {
        let Ok(stored) = self.try_map(|field, matrix| Ok::<U, Infallible>(change(field, matrix)));
        stored
    }
}

impl<T> Stages<T> {
    pub fn map<U>(self, change: impl Fn(T) -> U) -> Stages<U> {
        let Ok(stages) = self.try_map(&mut |_, matrix| Ok::<U, Infallible>(change(matrix)));
        stages
    }
}
