//! Reading many parameters' numbers from a device in one host synchronisation.
//!
//! Burn hands an optimizer one parameter at a time. So each posts what it wants to read, and collects it in
//! its next step. The first to collect reads for all.

use std::sync::{Arc, Mutex, OnceLock, Weak};

use nys_core::Result;
use nys_core::internal::threads::lock;
use nys_kernels::Stored;

/// The letters that nobody has read yet.
#[derive(Debug, Default)]
pub(super) struct Mailbox(Mutex<Vec<Weak<Letter>>>);

/// Matrices of one device, of which there is at least one, and their values once they are read.
#[derive(Debug)]
pub(super) struct Letter {
    matrices: Vec<Stored>,
    values: OnceLock<Vec<Vec<f64>>>,
}

impl Mailbox {
    /// Leaves `matrices` to be read. If the letter is dropped first, they never are.
    pub fn post(&self, matrices: Vec<Stored>) -> Arc<Letter> {
        let letter = Arc::new(Letter { matrices, values: OnceLock::new() });
        lock(&self.0).push(Arc::downgrade(&letter));
        letter
    }

    /// The values of the letter's matrices. If they are not read yet, this reads every letter on their device.
    pub fn collect<'a>(&self, letter: &'a Arc<Letter>) -> Result<&'a [Vec<f64>]> {
        if letter.values.get().is_none() {
            let letters = self.take_with(letter);
            let matrices: Vec<&Stored> = letters.iter().flat_map(|letter| &letter.matrices).collect();
            let mut values = Stored::read_all(&matrices)?.into_iter();
            for letter in letters {
                let own = values.by_ref().take(letter.matrices.len()).collect();
                // Another thread may have read the same numbers meanwhile.
                letter.values.get_or_init(|| own);
            }
        }
        Ok(letter.values.wait())
    }

    /// `letter`, and the others on its device, which leave the mailbox.
    fn take_with(&self, letter: &Arc<Letter>) -> Vec<Arc<Letter>> {
        let device = letter.matrices[0].device();
        let mut taken = vec![letter.clone()];
        lock(&self.0).retain(|posted| match posted.upgrade() {
            Some(other) if other.matrices[0].device() != device => true,
            Some(other) if !Arc::ptr_eq(&other, letter) => {
                taken.push(other);
                false
            }
            _ => false,
        });
        taken
    }
}
