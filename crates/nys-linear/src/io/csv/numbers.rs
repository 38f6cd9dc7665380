//! A column of numbers while it is read.

use super::cell::{is_missing, text};
use super::fault::Fault;
use super::number::{Number, Shows};
use super::settings::{CATEGORIES, DECIMAL, IGNORE, MISSING, Settings};
use crate::text::quoted;

/// What a column of numbers is for, which decides what it may hold.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Purpose {
    /// A feature of a fit, which the user could still treat otherwise.
    Feature,
    /// A feature of a model, or a target to fit.
    Required,
    /// A target that only scores predictions. A word there counts as missing.
    Optional,
    /// Sample weights: none is missing or negative.
    Weights,
}

pub(super) struct Numbers<'a> {
    settings: &'a Settings,
    purpose: Purpose,
    /// NaN where a value is missing.
    values: Vec<f64>,
    /// The decimal mark, once it is known, and the line that showed it.
    mark: Option<(char, Option<usize>)>,
    /// Until then, the cells such as 1,234.
    unsure: Vec<Unsure>,
}

struct Unsure {
    row: usize,
    line: usize,
    mark: char,
}

impl<'a> Numbers<'a> {
    pub fn new(settings: &'a Settings, purpose: Purpose) -> Self {
        let mark = settings.decimal_mark.map(|mark| (mark, None));
        Self { settings, purpose, values: Vec::new(), mark, unsure: Vec::new() }
    }

    #[inline]
    pub fn push(&mut self, cell: &[u8], line: usize) -> Result<(), Fault> {
        let number = match Number::plain(cell)
            .filter(|number| !self.settings.missing_numbers.contains(&number.value))
        {
            Some(number) => number,
            None => self.read_slowly(&text(cell), line)?,
        };
        self.push_number(number, line)
    }

    fn read_slowly(&self, text: &str, line: usize) -> Result<Number, Fault> {
        if is_missing(text, self.settings) {
            return Ok(Number::MISSING);
        }
        let number = Number::parse(text).or((self.purpose == Purpose::Optional).then_some(Number::MISSING));
        number.ok_or_else(|| stray_word(text, line, self.purpose))
    }

    #[inline]
    pub fn push_number(&mut self, Number { mut value, shows }: Number, line: usize) -> Result<(), Fault> {
        match (shows, self.mark) {
            (Shows::Nothing, _) => {}
            (Shows::Mark(mark) | Shows::Unsure(mark), Some((known, _))) if mark == known => {}
            (Shows::Mark(mark), Some((known, source))) => return Err(other_mark(mark, line, known, source)),
            (Shows::Mark(mark), None) => self.settle(mark, Some(line)),
            (Shows::Unsure(_), Some(_)) => value = in_thousands(value),
            (Shows::Unsure(mark), None) => self.unsure.push(Unsure { row: self.values.len(), line, mark }),
        }
        if self.purpose == Purpose::Weights && (value.is_nan() || value < 0.0) {
            return Err(Fault::at(line, "every row needs a weight, and none may be negative"));
        }
        self.values.push(value);
        Ok(())
    }

    fn settle(&mut self, mark: char, source: Option<usize>) {
        self.mark = Some((mark, source));
        for cell in std::mem::take(&mut self.unsure).into_iter().filter(|cell| cell.mark != mark) {
            self.values[cell.row] = in_thousands(self.values[cell.row]);
        }
    }

    /// The decimal mark, if the column shows it.
    pub fn mark(&self) -> Option<char> {
        self.mark.map(|(mark, _)| mark)
    }

    pub fn bytes_held(&self) -> usize {
        size_of_val(&self.values[..]) + size_of_val(&self.unsure[..])
    }

    /// The values, with NaN where one is missing.
    pub fn finish(mut self, convention: Convention) -> Result<Vec<f64>, Fault> {
        if let Some(mark) = convention.mark {
            self.settle(mark, None);
        }
        // Semicolons are the separator of countries that write 1.234 for a thousand and more.
        let is_doubtful = |cell: &&Unsure| cell.mark == ',' || convention.separator == ';';
        let Some(cell) = self.unsure.iter().find(is_doubtful) else { return Ok(self.values) };
        let (small, large) = (self.values[cell.row], in_thousands(self.values[cell.row]));
        let written = format!("{small:.3}").replace('.', &cell.mark.to_string());
        let cause = format!(
            "{written:?} may be {small} or {large}, and the other numbers do not show which: name the decimal mark with {DECIMAL}"
        );
        Err(Fault::at(cell.line, cause))
    }
}

/// How a whole table is written, for the columns that do not show it themselves.
#[derive(Clone, Copy)]
pub(super) struct Convention {
    pub separator: char,
    pub mark: Option<char>,
}

/// The number whose three digits after the mark were no fraction.
fn in_thousands(value: f64) -> f64 {
    (value * 1000.0).round()
}

pub(super) fn stray_word(text: &str, line: usize, purpose: Purpose) -> Fault {
    let more = match purpose {
        Purpose::Feature => format!(". If the column is text, name it with {CATEGORIES} or {IGNORE}"),
        _ => String::new(),
    };
    let cause = format!(
        "{} is not a number, in a column of numbers: correct it, or declare it a missing value with {MISSING}{more}",
        quoted(text)
    );
    Fault::at(line, cause)
}

fn other_mark(mark: char, line: usize, known: char, source: Option<usize>) -> Fault {
    let source = source.map_or(format!("{DECIMAL} says"), |line| format!("line {line} has"));
    Fault::at(
        line,
        format!("this number's decimal mark is {mark:?}, but {source} {known:?}: write them alike"),
    )
}
