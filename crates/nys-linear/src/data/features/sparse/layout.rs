//! Where each row's entries are.

use std::ops::Range;

use crate::data::features::sweep::Rows;

/// Rows that go through each stage of a pass together.
pub(super) const RUN: usize = 64;
/// Rows are held sorted by length within windows of this many. The CPU then predicts where each row's
/// loops end, which is most of the cost of short rows.
const WINDOW: usize = 1024;

/// A *slot* is a row's place in memory.
#[derive(Clone)]
pub(super) struct Layout {
    /// By slot.
    offsets: Vec<usize>,
    /// Each slot's row and each row's slot, counted from the start of their window.
    rows: Vec<u16>,
    slots: Vec<u16>,
}

impl Layout {
    /// Moves the `indices` and `values` of rows at these `offsets` into their slots.
    pub fn new(offsets: Vec<usize>, indices: &mut [u32], values: &mut [f64]) -> Self {
        let count = offsets.len() - 1;
        let mut layout = Self { offsets, rows: Vec::with_capacity(count), slots: vec![0; count] };
        for start in (0..count).step_by(WINDOW) {
            let window = start..count.min(start + WINDOW);
            let mut order: Vec<_> = window.clone().map(|row| (row, layout.span(row))).collect();
            order.sort_by_key(|(_, span)| span.len());
            reorder(indices, layout.offsets[start], &order);
            reorder(values, layout.offsets[start], &order);
            for (slot, (row, span)) in window.zip(order) {
                layout.offsets[slot + 1] = layout.offsets[slot] + span.len();
                layout.rows.push((row % WINDOW) as u16);
                layout.slots[row] = (slot % WINDOW) as u16;
            }
        }
        layout
    }

    pub fn row_count(&self) -> usize {
        self.slots.len()
    }

    /// Where a slot's entries are.
    #[inline(always)]
    pub fn span(&self, slot: usize) -> Range<usize> {
        self.offsets[slot]..self.offsets[slot + 1]
    }

    #[inline(always)]
    pub fn slot_of(&self, row: usize) -> usize {
        row / WINDOW * WINDOW + usize::from(self.slots[row])
    }

    /// Calls `each` with runs of the pass's rows, as slots and as positions.
    #[inline(always)]
    pub fn for_each_run(&self, rows: &Rows, mut each: impl FnMut(&[usize], &[usize])) {
        let (mut slots, mut positions) = (Vec::with_capacity(RUN), Vec::with_capacity(RUN));
        let all = match rows {
            Rows::Listed(list) => 0..list.len(),
            Rows::Range(range) => {
                range.start / WINDOW * WINDOW..self.rows.len().min(range.end.next_multiple_of(WINDOW))
            }
        };
        for start in all.clone().step_by(RUN) {
            slots.clear();
            positions.clear();
            let run = start..all.end.min(start + RUN);
            match rows {
                Rows::Listed(list) => {
                    slots.extend(list[run.clone()].iter().map(|&row| self.slot_of(row)));
                    positions.extend(run);
                }
                Rows::Range(range) => {
                    // A run lies in one window, of which the range may hold only a part.
                    let first = (start / WINDOW * WINDOW).wrapping_sub(range.start);
                    positions
                        .extend(self.rows[run.clone()].iter().map(|&row| first.wrapping_add(row.into())));
                    slots.extend(run);
                    if first >= range.len() || first + WINDOW > range.len() {
                        slots.retain(|slot| positions[slot - start] < range.len());
                        positions.retain(|&position| position < range.len());
                    }
                }
            }
            each(&slots, &positions);
        }
    }
}

/// Lays the spans of `order` one after another, from `start`.
fn reorder<T: Copy>(entries: &mut [T], start: usize, order: &[(usize, Range<usize>)]) {
    let moved: Vec<T> = order.iter().flat_map(|(_, span)| &entries[span.clone()]).copied().collect();
    entries[start..][..moved.len()].copy_from_slice(&moved);
}
