//! Which columns of a sparse matrix hold an entry.

use super::entries::Index;

const WORD: usize = u64::BITS as usize;

/// One bit for each column.
pub(super) struct UsedColumns(Vec<u64>);

impl UsedColumns {
    pub fn new(indices: &[impl Index], columns: usize) -> Self {
        let mut words = vec![0; columns.div_ceil(WORD)];
        indices.iter().for_each(|&index| words[index.get() / WORD] |= 1 << (index.get() % WORD));
        Self(words)
    }

    pub fn count(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    /// The columns in use, rising.
    pub fn list(&self) -> Vec<u32> {
        let filled = self.0.iter().enumerate().filter(|(_, word)| **word != 0);
        let of_word = |(at, &word): (usize, &u64)| {
            (0..WORD).filter(move |bit| word >> bit & 1 == 1).map(move |bit| (at * WORD + bit) as u32)
        };
        filled.flat_map(of_word).collect()
    }

    /// Each index's place in [`list`](Self::list).
    pub fn renumber<I: Index>(&self, indices: &[I]) -> Vec<I> {
        let running_count =
            |count: &mut u32, word: &u64| Some(std::mem::replace(count, *count + word.count_ones()));
        let before: Vec<u32> = self.0.iter().scan(0, running_count).collect();
        let place = |index: &I| {
            let (word, bit) = (index.get() / WORD, index.get() % WORD);
            I::new(before[word] + (self.0[word] & ((1 << bit) - 1)).count_ones())
        };
        indices.iter().map(place).collect()
    }
}
