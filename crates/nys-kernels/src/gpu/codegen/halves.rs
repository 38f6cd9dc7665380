//! Half precision as integer bits, so that no kernel needs a device's own f16 or bf16. `rounding` has the same
//! steps for the host.

use burn_cubecl::cubecl::{self, prelude::*};

use super::lanes::{Bits, Four};
use crate::rounding::{Half, INFINITY, MAGNITUDE, MIXERS};

/// The numbers whose 16 `bits` are given.
#[cube]
pub fn decode(bits: Bits, #[comptime] half: Half) -> Four {
    if comptime!(half.rebias == 0) {
        Four::reinterpret(bits << Bits::new(16u32))
    } else {
        let magnitude = bits & Bits::new(0x7fffu32);
        let wide = magnitude << Bits::new(comptime!(half.dropped));
        let normal = wide + Bits::new(comptime!(half.rebias << 23));
        let small =
            Bits::reinterpret(Four::cast_from(wide) * Four::new(comptime!(half.small_scale().recip())));
        let finite = select_many(normal.less_than(&Bits::new(comptime!(half.least_normal()))), small, normal);
        let is_finite = magnitude.less_than(&Bits::new(comptime!(half.infinity)));
        let sign = (bits >> Bits::new(15u32)) << Bits::new(31u32);
        Four::reinterpret(select_many(is_finite, finite, wide | Bits::new(INFINITY)) | sign)
    }
}

/// The 16 bits of each of `entries`, rounded at random by `key` and their `indices`.
#[cube]
pub fn encode(entries: Four, indices: Bits, key: u32, #[comptime] half: Half) -> Bits {
    let seeds = indices ^ Bits::new(key);
    let mixed = (seeds ^ (seeds >> Bits::new(16u32))) * Bits::new(comptime!(MIXERS[0]));
    let noise = (mixed ^ (mixed >> Bits::new(15u32))) * Bits::new(comptime!(MIXERS[1]));

    let bits = Bits::reinterpret(entries);
    let magnitude = bits & Bits::new(MAGNITUDE);
    let mut wide = magnitude;
    if comptime!(half.rebias > 0) {
        let least_normal = Bits::new(comptime!(half.least_normal()));
        let small =
            Four::reinterpret(min(magnitude, least_normal)) * Four::new(comptime!(half.small_scale()));
        let normal = magnitude - Bits::new(comptime!(half.rebias << 23));
        wide = select_many(magnitude.less_than(&least_normal), Bits::cast_from(small), normal);
    }
    let raised = wide + (noise >> Bits::new(comptime!(32 - half.dropped)));
    let rounded = min(raised >> Bits::new(comptime!(half.dropped)), Bits::new(comptime!(half.infinity - 1)));
    let infinity = Bits::new(INFINITY);
    let not_finite =
        select_many(magnitude.equal(&infinity), Bits::new(comptime!(half.infinity)), Bits::new(0x7fffu32));
    let sign = (bits >> Bits::new(31u32)) << Bits::new(15u32);
    select_many(magnitude.less_than(&infinity), rounded, not_finite) | sign
}
