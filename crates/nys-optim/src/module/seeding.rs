//! Running a closure under a seed of ours, on a random stream that all threads share.

use std::cell::Cell;

use burn::tensor::{DType, Device, Distribution, Tensor};
use nys_core::internal::host::to_host;
use nys_core::{Result, Seed};

/// Touches no stream until it is first used.
pub(super) struct Seeder {
    salt: Cell<Option<u64>>,
    /// Where the user's stream goes on after the next call. Burn cannot save a stream, so the first is drawn
    /// from it, and none is used twice.
    resume: Cell<Option<Seed>>,
}

impl Seeder {
    pub fn new(salt: Option<u64>) -> Self {
        Self { salt: Cell::new(salt), resume: Cell::new(None) }
    }

    pub fn salt(&self) -> Option<u64> {
        self.salt.get()
    }

    /// Runs `work` with the stream of `device` at `seed`.
    pub fn under<T>(&self, device: &Device, seed: Seed, work: impl FnOnce() -> T) -> Result<T> {
        let salt = self.salt.get().map_or_else(|| draw(device).map(Seed::value), Ok)?;
        let resume = self.resume.get().map_or_else(|| draw(device), Ok)?;
        self.salt.set(Some(salt));
        self.resume.set(Some(resume.child(0)));
        device.seed(seed.child(salt).value());
        let result = work();
        device.seed(resume.value());
        Ok(result)
    }
}

/// A seed from the device's random stream.
fn draw(device: &Device) -> Result<Seed> {
    let numbers = to_host(Tensor::<1>::random([4], Distribution::Default, (device, DType::F32)))?;
    Ok(numbers.iter().fold(Seed::new(0), |seed, number| seed.child(number.to_bits())))
}
