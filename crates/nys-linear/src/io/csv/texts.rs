//! A column of texts while it is read. Each different text is held once, and a row holds its code.

use std::collections::{HashMap, HashSet};

use super::cell::{is_missing, is_missing_class, text};
use super::fault::Fault;
use super::number::Number;
use super::numbers::{Numbers, Purpose, stray_word};
use super::settings::{MOST_CATEGORIES, Settings};
use super::spelling::Value;

/// Words are strays among numbers if there is one, or they fill up to this share of the cells,
const STRAY_SHARE: f64 = 0.05;
/// or if up to this many different words stand among more than the second figure of different numbers.
const FEW_WORDS: usize = 3;
const MANY_NUMBERS: usize = 20;
/// A notice names this many of the words among numbers.
const NAMED_WORDS: usize = 8;
/// A column names its rows, as an id or a date does, if this share of its cells are the first with their text.
const ALL_DIFFERENT: f64 = 0.9;

/// The codes of the cells seen so far.
type Codes = HashMap<Box<[u8]>, u16, foldhash::fast::RandomState>;

/// A column whose texts are not known beforehand. It may yet turn out to hold numbers.
pub(super) struct Texts<'a> {
    settings: &'a Settings,
    is_missing: fn(&str, &Settings) -> bool,
    known: Codes,
    /// By code. Two may differ only in their padding or their encoding, and so have one text.
    pub entries: Vec<Entry>,
    pub codes: Vec<u16>,
    text_bytes: usize,
}

pub(super) struct Entry {
    /// Empty for a missing value.
    pub text: String,
    pub number: Option<Number>,
    /// Where it first stands.
    pub line: usize,
    pub cells: usize,
}

impl Entry {
    fn is_word(&self) -> bool {
        self.number.is_none() && !self.text.is_empty()
    }
}

impl<'a> Texts<'a> {
    pub fn new(settings: &'a Settings) -> Self {
        Self {
            settings,
            is_missing,
            known: Codes::default(),
            entries: Vec::new(),
            codes: Vec::new(),
            text_bytes: 0,
        }
    }

    pub fn of_classes(settings: &'a Settings) -> Self {
        Self { is_missing: is_missing_class, ..Self::new(settings) }
    }

    /// Returns whether the cell is the first of its kind. The caller keeps those within the limit.
    #[inline]
    pub fn push(&mut self, cell: &[u8], line: usize) -> bool {
        if let Some(&code) = self.known.get(cell) {
            self.entries[usize::from(code)].cells += 1;
            self.codes.push(code);
            return false;
        }
        let text =
            Some(text(cell)).filter(|text| !(self.is_missing)(text, self.settings)).unwrap_or_default();
        let code = self.entries.len() as u16;
        self.text_bytes += cell.len() + text.len();
        self.entries.push(Entry { number: Number::parse(&text), text: text.into(), line, cells: 1 });
        self.known.insert(cell.into(), code);
        self.codes.push(code);
        true
    }

    pub fn bytes_held(&self) -> usize {
        size_of_val(&self.codes[..]) + size_of_val(&self.entries[..]) + self.text_bytes
    }

    /// How many entries pass the `test`, and how many cells hold them.
    pub fn count(&self, test: impl Fn(&Entry) -> bool) -> (usize, usize) {
        let passed = self.entries.iter().filter(|entry| test(entry));
        passed.fold((0, 0), |(entries, cells), entry| (entries + 1, cells + entry.cells))
    }

    /// Whether it holds numbers, perhaps with stray words.
    pub fn holds_numbers(&self) -> bool {
        let (words, word_cells) = self.count(Entry::is_word);
        let (numbers, number_cells) = self.count(|entry| entry.number.is_some());
        let are_rare =
            word_cells <= 1 || word_cells as f64 <= STRAY_SHARE * (word_cells + number_cells) as f64;
        are_rare && number_cells > word_cells || words <= FEW_WORDS && numbers > MANY_NUMBERS
    }

    /// The first few of its words, if most of its cells are numbers.
    pub fn words_among_numbers(&self) -> Vec<String> {
        let is_mostly_numbers = self.count(|entry| entry.number.is_some()).1 > self.count(Entry::is_word).1;
        let words = self.entries.iter().filter(|entry| is_mostly_numbers && entry.is_word());
        words.take(NAMED_WORDS).map(|entry| entry.text.clone()).collect()
    }

    /// Gives each value that `is_merged` its first spelling. Returns the first two spellings that were made one.
    pub fn merge_spellings(&mut self, is_merged: impl Fn(&Value) -> bool) -> Option<[String; 2]> {
        let (mut spellings, mut first_pair) = (HashMap::new(), None);
        for entry in &mut self.entries {
            let Some(value) = Value::among_others(&entry.text).filter(&is_merged) else { continue };
            let first: &String = spellings.entry(value).or_insert_with(|| entry.text.clone());
            if *first != entry.text {
                let other = std::mem::replace(&mut entry.text, first.clone());
                first_pair.get_or_insert([first.clone(), other]);
            }
        }
        first_pair
    }

    pub fn is_all_different(&self) -> bool {
        let (_, cells) = self.count(|entry| !entry.text.is_empty());
        let texts = self.entries.iter().map(|entry| entry.text.as_str()).filter(|text| !text.is_empty());
        texts.collect::<HashSet<_>>().len() as f64 >= ALL_DIFFERENT * cells as f64
    }

    /// The number of each entry, by code. Fails at the first word.
    pub fn entries_as_numbers(&self) -> Result<Numbers<'a>, Fault> {
        self.numbers_of(0..self.entries.len())
    }

    /// The number of each row. Fails at the first word.
    pub fn to_numbers(&self) -> Result<Numbers<'a>, Fault> {
        self.numbers_of(self.codes.iter().map(|&code| code.into()))
    }

    fn numbers_of(&self, codes: impl Iterator<Item = usize>) -> Result<Numbers<'a>, Fault> {
        if let Some(word) = self.entries.iter().find(|entry| entry.is_word()) {
            return Err(stray_word(&word.text, word.line, Purpose::Feature));
        }
        let mut numbers = Numbers::new(self.settings, Purpose::Feature);
        for entry in codes.map(|code| &self.entries[code]) {
            numbers.push_number(entry.number.unwrap_or(Number::MISSING), entry.line)?;
        }
        Ok(numbers)
    }

    /// The different texts in order, and each row's place among them.
    pub fn into_sorted(self) -> (Vec<String>, Vec<u16>) {
        let mut sorted: Vec<String> = self.entries.iter().map(|entry| entry.text.clone()).collect();
        sorted.sort_unstable();
        sorted.dedup();
        let place = |entry: &Entry| sorted.partition_point(|text| *text < entry.text) as u16;
        let places: Vec<u16> = self.entries.iter().map(place).collect();
        let mut codes = self.codes;
        codes.iter_mut().for_each(|code| *code = places[usize::from(*code)]);
        (sorted, codes)
    }
}

/// Gives the place of a text that a model knows.
pub(super) type Lookup<'a> = Box<dyn Fn(&str) -> Option<usize> + Send + 'a>;

/// A column whose texts a model knows. It may hold any number of others.
pub(super) struct KnownTexts<'a> {
    settings: &'a Settings,
    lookup: Lookup<'a>,
    seen: Codes,
    /// Each row's place, or one of the two codes below.
    pub codes: Vec<u16>,
    pub first_unknown: Option<String>,
}

impl<'a> KnownTexts<'a> {
    pub const MISSING: u16 = u16::MAX;
    pub const UNKNOWN: u16 = u16::MAX - 1;

    pub fn new(settings: &'a Settings, lookup: Lookup<'a>) -> Self {
        Self { settings, lookup, seen: Codes::default(), codes: Vec::new(), first_unknown: None }
    }

    pub fn push(&mut self, cell: &[u8]) {
        let code = self.seen.get(cell).copied().unwrap_or_else(|| self.look_up(cell));
        self.codes.push(code);
    }

    fn look_up(&mut self, cell: &[u8]) -> u16 {
        let text = text(cell);
        // A model's own text stays one, unless the user calls it missing.
        let known = (self.lookup)(&text)
            .filter(|_| !text.is_empty() && !self.settings.missing.iter().any(|named| *named == text));
        let code = if let Some(place) = known {
            place as u16
        } else if is_missing(&text, self.settings) {
            Self::MISSING
        } else {
            self.first_unknown.get_or_insert_with(|| text.into());
            return Self::UNKNOWN;
        };
        if self.seen.len() < MOST_CATEGORIES {
            self.seen.insert(cell.into(), code);
        }
        code
    }

    /// How many rows have this code.
    pub fn count(&self, code: u16) -> usize {
        self.codes.iter().filter(|&&own| own == code).count()
    }
}
