//! A formula's instructions.

use burn_cubecl::cubecl::{self, prelude::*};

use super::lanes::{Bits, Four};
use crate::gpu::trace::graph::Operator;
use crate::rounding::MAGNITUDE;

#[cube]
pub fn number(number: f32) -> Four {
    Four::new(number)
}

#[cube]
pub fn sqrt(entries: Four) -> Four {
    entries.sqrt()
}

#[cube]
pub fn abs(entries: Four) -> Four {
    entries.abs()
}

#[cube]
pub fn pair(first: Four, second: Four, #[comptime] operator: Operator) -> Four {
    match operator {
        Operator::Add => first + second,
        Operator::Sub => first - second,
        Operator::Mul => first * second,
        Operator::Div => first / second,
        Operator::Min => min(first, second),
        Operator::Max => max(first, second),
        Operator::IsBelow => Four::cast_from(first.less_than(&second)),
        Operator::IsBounded => {
            let size = Bits::reinterpret(first) & Bits::new(MAGNITUDE);
            Four::cast_from(size.less_than(&Bits::reinterpret(second)))
        }
        Operator::Gated => {
            let is_open = Bits::cast_from(Four::new(0.0).less_than(&second));
            Four::reinterpret(Bits::reinterpret(first) * is_open) * second
        }
    }
}
