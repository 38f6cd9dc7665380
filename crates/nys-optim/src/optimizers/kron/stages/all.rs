//! The states of all of a parameter's stages.

use std::convert::Infallible;

use super::adam::Adam;
use super::bursts::Bursts;
use super::field::Extent::{Columns, Rows};
use super::field::{Field, state};
use super::momentum::Momentum;
use super::persistence::Persistence;
use super::rotated_adam::RotatedAdam;
use super::screen::Screen;
use super::spectral_clip::SpectralClip;
use super::spikes::Spikes;
use super::subspace::Subspace;
use super::table::Table;

#[derive(Debug, Clone)]
pub struct Stages<T> {
    pub momentum: Momentum<T>,
    pub screen: Screen<T>,
    pub adam: Adam<Option<T>>,
    pub table: Table<Option<T>>,
    pub legacy: Legacy<Option<T>>,
    /// What a matrix has in place of Adam's second moment.
    pub matrix: Option<Box<MatrixStages<T>>>,
}

#[derive(Debug, Clone, Default)]
pub struct MatrixStages<T> {
    pub spikes: Spikes<T>,
    pub bursts: Bursts<T>,
    pub persistence: Persistence<T>,
    pub subspace: Subspace<T>,
    pub rotated_adam: RotatedAdam<T>,
    pub spectral_clip: SpectralClip<T>,
}

state! {
    /// What only a state of an earlier format has, until its next step.
    Legacy {
        /// What formats 1 to 3 kept of a half-precision weight beside it. It is added to the weight.
        remainder: Field::signed("remainder", [Rows, Columns]),
    }
}

impl<T> Stages<T> {
    /// Those of a parameter that has taken Adam's steps, or none.
    pub fn of_adam(momentum: T, second_moment: T, ignored: T) -> Self {
        Self {
            momentum: Momentum { sum: momentum },
            screen: Screen { ignored },
            adam: Adam { second_moment: Some(second_moment), maximum: None },
            table: Table::default(),
            legacy: Legacy::default(),
            matrix: None,
        }
    }

    /// Applies `change` to every matrix.
    pub fn map<U>(self, mut change: impl FnMut(Field, T) -> U) -> Stages<U> {
        let mut required = |field: Field, matrix: T| Ok::<U, Infallible>(change(field, matrix));
        let (Ok(momentum), Ok(screen)) =
            (self.momentum.try_map(&mut required), self.screen.try_map(&mut required));
        let Ok(matrix) = self.matrix.map(|stages| stages.try_map(&mut required).map(Box::new)).transpose();
        let mut optional =
            |field: Field, matrix: Option<T>| matrix.map(|matrix| required(field, matrix)).transpose();
        let (Ok(adam), Ok(table)) = (self.adam.try_map(&mut optional), self.table.try_map(&mut optional));
        let Ok(legacy) = self.legacy.try_map(&mut optional);
        Stages { momentum, screen, adam, table, legacy, matrix }
    }
}

impl<T> MatrixStages<T> {
    pub fn try_map<U, E>(
        self,
        change: &mut impl FnMut(Field, T) -> Result<U, E>,
    ) -> Result<MatrixStages<U>, E> {
        Ok(MatrixStages {
            spikes: self.spikes.try_map(change)?,
            bursts: self.bursts.try_map(change)?,
            persistence: self.persistence.try_map(change)?,
            subspace: self.subspace.try_map(change)?,
            rotated_adam: self.rotated_adam.try_map(change)?,
            spectral_clip: self.spectral_clip.try_map(change)?,
        })
    }
}
