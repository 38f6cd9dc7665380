//! One value in several spellings, as two programs write it: `11` and `11.0`, or `TRUE` and `True`.

use std::collections::HashMap;

use super::number::{Number, Shows};
use crate::text::loses_digits;

/// What all spellings of a value share.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Value {
    Truth(bool),
    /// Its bits.
    Number(u64),
}

impl Value {
    /// `None` for a text that has one spelling. Codes such as `2E5`, and ids of many digits, are such.
    pub fn of(text: &str) -> Option<Self> {
        if let Some(truth) = [false, true]
            .into_iter()
            .find(|truth| text.eq_ignore_ascii_case(if *truth { "true" } else { "false" }))
        {
            return Some(Self::Truth(truth));
        }
        let number =
            Number::plain(text.as_bytes()).filter(|_| !text.contains(['e', 'E']) && !loses_digits(text))?;
        // Adding zero makes -0 and 0 one value.
        (!matches!(number.shows, Shows::Unsure(_))).then_some(Self::Number((number.value + 0.0).to_bits()))
    }

    /// The same for a text among others of its own table, where `01` and `1` are two codes.
    pub fn among_others(text: &str) -> Option<Self> {
        let is_padded = matches!(text.as_bytes(), [b'0', b'0'..=b'9', ..]);
        Self::of(text).filter(|_| !is_padded)
    }
}

/// Finds a text among sorted, different `known` ones: as it is spelt, or else by its value, if only one has that.
pub(super) fn lookup<'a>(known: Vec<&'a str>) -> impl Fn(&str) -> Option<usize> + Send + 'a {
    let mut by_value: HashMap<Value, Option<usize>> = HashMap::new();
    for (place, value) in known.iter().enumerate().filter_map(|(place, text)| Some((place, Value::of(text)?)))
    {
        by_value.entry(value).and_modify(|only| *only = None).or_insert(Some(place));
    }
    move |text| known.binary_search(&text).ok().or_else(|| *by_value.get(&Value::of(text)?)?)
}
