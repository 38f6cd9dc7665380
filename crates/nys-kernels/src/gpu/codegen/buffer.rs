//! Loading and storing a thread's entries of a buffer.
//!
//! Aligned entries are one vector, and others four numbers. Two numbers in half precision share a word, which two
//! workgroups may then change at once. So those are written by atomic operations.

use burn_cubecl::cubecl::ir::ExpandValue;
use burn_cubecl::cubecl::{self, prelude::*};

use super::context::Context;
use super::halves;
use super::lanes::{Bits, Four};
use super::layout::{Binding, Form};
use super::tally::Tally;
use super::tile::{Position, PositionExpand};

/// Four numbers in half precision.
type Pairs = Vector<u32, Const<2>>;

/// Declares the kernel's next tensor, as a slice of `T`.
pub fn declare<T: CubePrimitive>(builder: &mut KernelBuilder) -> ExpandValue {
    <[T]>::expand(&BufferCompilationArg { inplace: None }, builder).expand
}

/// Declares a kernel's next tensor, which has this `form`.
pub fn bind(form: Form, builder: &mut KernelBuilder) -> ExpandValue {
    match (form.is_aligned, form.half) {
        (true, None) => declare::<Bits>(builder),
        (true, Some(_)) => declare::<Pairs>(builder),
        (false, Some(_)) if form.is_written => declare::<Atomic<u32>>(builder),
        (false, _) => declare::<u32>(builder),
    }
}

impl Context<'_> {
    /// The bits of a thread's entries. They need not have arrived until [`decode`](Self::decode) takes them.
    pub fn load_bits(&self, scope: &Scope, binding: usize, at: &PositionExpand) -> NativeExpand<Bits> {
        let (form, _, offsets) = self.locate(scope, binding, at);
        let (tensor, tally) = (self.tensors[binding], &self.tally);
        match (form.is_aligned, form.half) {
            (true, None) => load_vector::expand(scope, &tensor.into(), offsets, at, tally),
            (true, Some(_)) => load_pairs::expand(scope, &tensor.into(), offsets, at, tally),
            (false, Some(_)) if form.is_written => {
                load_shared::expand(scope, &tensor.into(), offsets, at, tally)
            }
            (false, half) => load_each::expand(scope, &tensor.into(), offsets, at, tally, half.is_some()),
        }
    }

    pub fn decode(&self, scope: &Scope, binding: usize, bits: NativeExpand<Bits>) -> NativeExpand<Four> {
        let form = self.bindings[binding].form;
        match form.half {
            Some(half) if form.is_aligned => {
                halves::decode::expand(scope, unpaired::expand(scope, bits), half)
            }
            Some(half) => halves::decode::expand(scope, bits, half),
            None => Four::__expand_reinterpret(scope, bits),
        }
    }

    pub fn store_buffer(
        &self,
        scope: &Scope,
        binding: usize,
        at: &PositionExpand,
        entries: NativeExpand<Four>,
    ) {
        let (form, key, offsets) = self.locate(scope, binding, at);
        let (tensor, tally) = (self.tensors[binding], &self.tally);
        let bits = match form.half {
            Some(half) => halves::encode::expand(scope, entries, indices::expand(scope, at), key, half),
            None => Bits::__expand_reinterpret(scope, entries),
        };
        match (form.is_aligned, form.half) {
            (true, None) => store_vector::expand(scope, &mut tensor.into(), offsets, at, bits, tally),
            (true, Some(_)) => store_pairs::expand(scope, &mut tensor.into(), offsets, at, bits, tally),
            (false, Some(_)) => store_shared::expand(scope, &mut tensor.into(), offsets, at, bits, tally),
            (false, None) => store_each::expand(scope, &mut tensor.into(), offsets, at, bits, tally),
        }
    }

    /// A buffer's form, the key to its rounding, and the offsets of the thread's entries.
    fn locate(
        &self,
        scope: &Scope,
        binding: usize,
        at: &PositionExpand,
    ) -> (Form, NativeExpand<u32>, NativeExpand<Bits>) {
        let Binding { form, first_argument, .. } = self.bindings[binding];
        let mut axes = self.arguments[first_argument + 1..].chunks(2);
        let mut offsets = Bits::__expand_new(scope, 0u32.into());
        for (axis, count) in form.axes.into_iter().enumerate() {
            let mut indices = coordinate::expand(scope, at, axis);
            for (place, sizes) in axes.by_ref().take(count).enumerate() {
                (offsets, indices) =
                    advance::expand(scope, offsets, indices, sizes[0], sizes[1], place + 1 == count);
            }
        }
        (form, self.arguments[first_argument], offsets)
    }
}

/// The entries' indices along one `axis` of the stack.
#[cube]
fn coordinate(at: &Position, #[comptime] axis: usize) -> Bits {
    if comptime!(axis == 0) {
        Bits::new(CUBE_POS_Y)
    } else if comptime!(axis == 1) {
        Bits::new(at.row)
    } else {
        at.lanes
    }
}

/// Moves `offsets` along one of a tensor's axes. It also returns the indices that are left for the outer ones.
#[cube]
fn advance(
    offsets: Bits,
    indices: Bits,
    length: u32,
    stride: u32,
    #[comptime] is_outermost: bool,
) -> (Bits, Bits) {
    let own = if is_outermost { indices } else { indices % Bits::new(length) };
    (offsets + own * Bits::new(stride), indices / Bits::new(length))
}

/// The entries' places in the stack, counted by rows.
#[cube]
fn indices(at: &Position) -> Bits {
    Bits::new((CUBE_POS_Y * at.rows + at.row) * at.columns) + at.lanes
}

#[cube]
fn load_vector(tensor: &[Bits], offsets: Bits, at: &Position, tally: &Tally) -> Bits {
    let mut bits = Bits::new(0u32);
    if at.is_inside.extract(0usize) {
        bits = tensor[offsets.extract(0usize) as usize / 4];
        tally.whole_load(4u32);
    }
    bits
}

#[cube]
fn store_vector(tensor: &mut [Bits], offsets: Bits, at: &Position, bits: Bits, tally: &Tally) {
    if at.is_inside.extract(0usize) {
        tensor[offsets.extract(0usize) as usize / 4] = bits;
        tally.whole_store(4u32);
    }
}

#[cube]
fn load_pairs(tensor: &[Pairs], offsets: Bits, at: &Position, tally: &Tally) -> Bits {
    let mut bits = Bits::new(0u32);
    if at.is_inside.extract(0usize) {
        let pairs = tensor[offsets.extract(0usize) as usize / 4];
        bits.insert(0usize, pairs.extract(0usize));
        bits.insert(1usize, pairs.extract(1usize));
        tally.whole_load(4u32);
    }
    bits
}

/// The four numbers that `load_pairs` left in two lanes.
#[cube]
fn unpaired(pairs: Bits) -> Bits {
    let mut bits = Bits::new(0u32);
    #[unroll]
    for lane in 0..4usize {
        bits.insert(lane, half_of(pairs.extract(lane / 2), lane as u32));
    }
    bits
}

#[cube]
fn store_pairs(tensor: &mut [Pairs], offsets: Bits, at: &Position, bits: Bits, tally: &Tally) {
    if at.is_inside.extract(0usize) {
        let mut pairs = Pairs::new(bits.extract(0usize) | bits.extract(1usize) << 16);
        pairs.insert(1usize, bits.extract(2usize) | bits.extract(3usize) << 16);
        tensor[offsets.extract(0usize) as usize / 4] = pairs;
        tally.whole_store(4u32);
    }
}

#[cube]
fn load_each(tensor: &[u32], offsets: Bits, at: &Position, tally: &Tally, #[comptime] is_half: bool) -> Bits {
    let mut bits = Bits::new(0u32);
    #[unroll]
    for lane in 0..4usize {
        if at.is_inside.extract(lane) {
            let offset = offsets.extract(lane);
            if is_half {
                bits.insert(lane, half_of(tensor[offset as usize / 2], offset));
            } else {
                bits.insert(lane, tensor[offset as usize]);
            }
            tally.whole_load(1u32);
        }
    }
    bits
}

#[cube]
fn store_each(tensor: &mut [u32], offsets: Bits, at: &Position, bits: Bits, tally: &Tally) {
    #[unroll]
    for lane in 0..4usize {
        if at.is_inside.extract(lane) {
            tensor[offsets.extract(lane) as usize] = bits.extract(lane);
            tally.whole_store(1u32);
        }
    }
}

#[cube]
fn load_shared(tensor: &[Atomic<u32>], offsets: Bits, at: &Position, tally: &Tally) -> Bits {
    let mut bits = Bits::new(0u32);
    #[unroll]
    for lane in 0..4usize {
        if at.is_inside.extract(lane) {
            let offset = offsets.extract(lane);
            bits.insert(lane, half_of(tensor[offset as usize / 2].load(), offset));
            tally.whole_load(1u32);
        }
    }
    bits
}

#[cube]
fn store_shared(tensor: &mut [Atomic<u32>], offsets: Bits, at: &Position, bits: Bits, tally: &Tally) {
    #[unroll]
    for lane in 0..4usize {
        if at.is_inside.extract(lane) {
            let offset = offsets.extract(lane);
            let shift = 16 * (offset % 2);
            tensor[offset as usize / 2].fetch_and(0xffff_0000u32 >> shift);
            tensor[offset as usize / 2].fetch_or(bits.extract(lane) << shift);
            tally.whole_store(2u32);
        }
    }
}

/// The half of a `word` that holds the number at `offset`.
#[cube]
fn half_of(word: u32, offset: u32) -> u32 {
    (word >> (16 * (offset % 2))) & 0xffff
}
