//! One column while it is read, in the form that its use and its cells so far call for.

use super::fault::Fault;
use super::numbers::Numbers;
use super::rows::Batch;
use super::settings::{IGNORE, MOST_CATEGORIES};
use super::texts::{KnownTexts, Texts};

/// With this many different cells, an open column is looked at. If they are numbers, it holds numbers from then on.
const FIRST_LOOK: usize = 256;

pub(super) struct Column<'a> {
    /// Counted from 0.
    pub place: usize,
    pub name: String,
    pub cells: Cells<'a>,
}

pub(super) enum Cells<'a> {
    /// Numbers or texts: the cells decide.
    Open(Texts<'a>),
    Numbers(Numbers<'a>),
    Categories(Texts<'a>),
    Classes(Texts<'a>),
    Known(KnownTexts<'a>),
    /// Texts that name their rows. They are not kept, but for some words if most were numbers.
    AllDifferent(Vec<String>),
}

impl Column<'_> {
    pub fn read(&mut self, batch: &Batch) -> Result<(), Fault> {
        for row in batch.rows() {
            for _ in 0..row.empty_rows_before {
                self.push(b"", row.line)?;
            }
            self.push(row.cells.get(self.place).unwrap_or_default(), row.line)?;
        }
        Ok(())
    }

    #[inline]
    fn push(&mut self, cell: &[u8], line: usize) -> Result<(), Fault> {
        let result = match &mut self.cells {
            Cells::Numbers(numbers) => numbers.push(cell, line),
            Cells::Open(texts) | Cells::Categories(texts) | Cells::Classes(texts) => {
                if texts.push(cell, line) { self.reconsider(line) } else { Ok(()) }
            }
            Cells::Known(known) => {
                known.push(cell);
                Ok(())
            }
            Cells::AllDifferent(_) => Ok(()),
        };
        result.map_err(|fault| fault.in_column(self.place, &self.name))
    }

    /// Changes the form if the new text on this `line` calls for that.
    fn reconsider(&mut self, line: usize) -> Result<(), Fault> {
        let is_over = |texts: &Texts| texts.entries.len() > MOST_CATEGORIES;
        match &self.cells {
            Cells::Open(texts)
                if (texts.entries.len() == FIRST_LOOK || is_over(texts)) && texts.holds_numbers() =>
            {
                self.cells = Cells::Numbers(texts.to_numbers()?);
            }
            Cells::Open(texts) if is_over(texts) && texts.is_all_different() => {
                self.cells = Cells::AllDifferent(texts.words_among_numbers());
            }
            Cells::Open(texts) | Cells::Categories(texts) if is_over(texts) => {
                let cause = format!(
                    "it is over the limit of {MOST_CATEGORIES} categories: leave it out with {IGNORE}"
                );
                return Err(Fault::at(line, cause));
            }
            Cells::Classes(texts) if is_over(texts) => {
                let cause = format!(
                    "it is over the limit of {MOST_CATEGORIES} classes: use least squares for regression"
                );
                return Err(Fault::at(line, cause));
            }
            _ => {}
        }
        Ok(())
    }

    /// After the last row: an open column of numbers becomes one. Any other stays open.
    pub fn close(&mut self) -> Result<(), Fault> {
        if let Cells::Open(texts) = &self.cells
            && texts.holds_numbers()
        {
            let numbers = texts.to_numbers().map_err(|fault| fault.in_column(self.place, &self.name))?;
            self.cells = Cells::Numbers(numbers);
        }
        Ok(())
    }

    /// The decimal mark, if the column shows it.
    pub fn mark(&self) -> Option<char> {
        if let Cells::Numbers(numbers) = &self.cells { numbers.mark() } else { None }
    }

    pub fn bytes_held(&self) -> usize {
        match &self.cells {
            Cells::Numbers(numbers) => numbers.bytes_held(),
            Cells::Open(texts) | Cells::Categories(texts) | Cells::Classes(texts) => texts.bytes_held(),
            Cells::Known(known) => size_of_val(&known.codes[..]),
            Cells::AllDifferent(_) => 0,
        }
    }
}
