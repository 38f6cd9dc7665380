//! A formula's instructions.

use burn_cubecl::cubecl::{self, prelude::*};

use super::super::formula::Operator;
use super::{Bits, Four};
use crate::optimizers::kron::rounding::MAGNITUDE;

#[cube]
pub(super) fn number(number: f32) -> Four {
    Four::new(number)
}

#[cube]
pub(super) fn sqrt(entries: Four) -> Four {
    entries.sqrt()
}

#[cube]
pub(super) fn abs(entries: Four) -> Four {
    entries.abs()
}

#[cube]
pub(super) fn pair(first: Four, second: Four, #[comptime] operator: Operator) -> Four {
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
