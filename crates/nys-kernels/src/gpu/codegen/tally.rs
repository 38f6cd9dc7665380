//! Counting the numbers that a thread loads from global memory, and stores there.

#![allow(dead_code, reason = "some methods are called only in their `expand` form")]

use burn_cubecl::cubecl::{self, prelude::*};

#[derive(CubeType)]
pub struct Tally {
    whole_loads: RuntimeCell<u32>,
    whole_stores: RuntimeCell<u32>,
    small_loads: RuntimeCell<u32>,
    small_stores: RuntimeCell<u32>,
    /// Without this, the kernel has no code for counting.
    #[cube(comptime)]
    counts: bool,
}

#[cube]
impl Tally {
    pub fn new(#[comptime] counts: bool) -> Tally {
        Tally {
            whole_loads: RuntimeCell::new(0u32),
            whole_stores: RuntimeCell::new(0u32),
            small_loads: RuntimeCell::new(0u32),
            small_stores: RuntimeCell::new(0u32),
            counts,
        }
    }

    pub fn whole_load(&self, #[comptime] numbers: u32) {
        add(&self.whole_loads, numbers, self.counts);
    }

    pub fn whole_store(&self, #[comptime] numbers: u32) {
        add(&self.whole_stores, numbers, self.counts);
    }

    pub fn small_load(&self, #[comptime] numbers: u32) {
        add(&self.small_loads, numbers, self.counts);
    }

    pub fn small_store(&self, #[comptime] numbers: u32) {
        add(&self.small_stores, numbers, self.counts);
    }

    /// Adds this thread's counts to the launch's.
    pub fn report(&self, counters: &mut [Atomic<u32>]) {
        counters[0].fetch_add(self.whole_loads.read());
        counters[1].fetch_add(self.whole_stores.read());
        counters[2].fetch_add(self.small_loads.read());
        counters[3].fetch_add(self.small_stores.read());
    }
}

#[cube]
fn add(count: &RuntimeCell<u32>, #[comptime] numbers: u32, #[comptime] counts: bool) {
    if counts {
        count.store(count.read() + numbers);
    }
}
