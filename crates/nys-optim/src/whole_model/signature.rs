//! Telling whether a state belongs to a model.

use nys_core::{Error, Result};
use serde::{Deserialize, Serialize};

/// The parameters that a state belongs to.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Signature {
    pub shapes: Vec<Vec<usize>>,
    pub trainable: Vec<bool>,
}

impl Signature {
    /// Fails unless `other` is the same model, whatever is frozen in it.
    pub fn check(&self, other: &Self) -> Result<()> {
        if self.shapes == other.shapes {
            return Ok(());
        }
        let at = self.shapes.iter().zip(&other.shapes).take_while(|(a, b)| a == b).count();
        Err(Error::Mismatch(format!(
            "this optimizer's state or record is for another model (parameter {at} had shape {:?}, \
             and has {:?}): start a new optimizer",
            self.shapes.get(at),
            other.shapes.get(at)
        )))
    }
}
