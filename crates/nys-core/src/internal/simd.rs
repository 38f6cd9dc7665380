//! Choosing the CPU's vector instructions at run time.

/// Runs `work` with the widest vector instructions at hand. It must be `#[inline(always)]`.
#[inline(always)]
pub fn vectorised<T>(work: impl FnOnce() -> T) -> T {
    pulp::Arch::new().dispatch(work)
}
