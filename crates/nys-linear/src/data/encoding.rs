//! How a table's columns become features and labels. A model's file holds this.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::data::labels::Labels;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Encoding {
    /// The name of the column to predict.
    pub target: String,
    /// By rising label; none for regression.
    pub classes: Vec<Class>,
    /// Whether labels only number the classes. Otherwise each is its class's own number.
    pub has_text_classes: bool,
    /// In the order of their features.
    pub columns: Vec<ColumnEncoding>,
    /// Texts that the user declared to be missing values.
    pub missing: Vec<String>,
    /// How the rows fitted were written.
    pub separator: char,
    pub decimal_mark: Option<char>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Class {
    pub label: f64,
    pub name: String,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum ColumnEncoding {
    /// One feature. An empty cell gets `fill`.
    Number { name: String, fill: f64 },
    /// An indicator for each category. They are sorted, and the empty text stands for empty cells.
    Category { name: String, categories: Vec<String> },
}

impl ColumnEncoding {
    pub fn name(&self) -> &str {
        let (Self::Number { name, .. } | Self::Category { name, .. }) = self;
        name
    }
}

impl Encoding {
    /// A column of numbers has its own name, and an indicator `column=category`.
    pub fn feature_names(&self) -> Vec<String> {
        let names = |column: &ColumnEncoding| match column {
            ColumnEncoding::Number { name, .. } => vec![name.clone()],
            ColumnEncoding::Category { name, categories } => {
                let shown = categories.iter().map(|text| if text.is_empty() { "NA" } else { text });
                shown.map(|category| format!("{name}={category}")).collect()
            }
        };
        self.columns.iter().flat_map(names).collect()
    }

    /// The features of each column of categories.
    pub fn indicators(&self) -> impl Iterator<Item = Range<u32>> {
        let mut end = 0;
        self.columns.iter().filter_map(move |column| {
            let count = if let ColumnEncoding::Category { categories, .. } = column {
                Some(categories.len() as u32)
            } else {
                None
            };
            end += count.unwrap_or(1);
            count.map(|count| end - count..end)
        })
    }

    /// The place of the class with this `name`, which may also be read as this `number`.
    pub fn class_named(&self, name: &str, number: Option<f64>) -> Option<usize> {
        if self.has_text_classes {
            return self.classes.binary_search_by(|class| class.name.as_str().cmp(name)).ok();
        }
        let as_written = self.classes.iter().position(|class| class.name == name);
        as_written.or_else(|| self.classes.iter().position(|class| Some(class.label) == number))
    }

    /// A label that no class has.
    pub fn unseen_label(&self) -> f64 {
        let is_free = |label: &f64| self.classes.iter().all(|class| class.label != *label);
        (1..).map(|count| -f64::from(count)).find(is_free).unwrap_or(f64::MIN)
    }

    /// The name of each class that a model with these `labels` predicts.
    pub fn class_names(&self, labels: &Labels) -> Vec<String> {
        let names = |is_wanted: &dyn Fn(f64) -> bool| -> Vec<&str> {
            self.classes
                .iter()
                .filter(|class| is_wanted(class.label))
                .map(|class| class.name.as_str())
                .collect()
        };
        let Labels::Positive(positive) = labels else {
            let name = |&label: &f64| {
                names(&|own| own == label).pop().map_or_else(|| label.to_string(), String::from)
            };
            return labels.classes().iter().map(name).collect();
        };
        let (named, others) = (names(&|own| positive.contains(&own)), names(&|own| !positive.contains(&own)));
        match (&others[..], named.join(" or ")) {
            (_, named) if named.is_empty() => vec!["-1".into(), "1".into()],
            ([other], named) => vec![other.to_string(), named],
            (_, named) => vec![format!("not {named}"), named],
        }
    }

    /// Whether a file's encoding can be this one. A kernel model has no fixed number of `features`.
    pub fn is_valid(&self, features: Option<usize>) -> bool {
        // A row holds a category's place in 16 bits, of which the highest values have other meanings.
        let fits = |count: usize| count < i16::MAX as usize;
        let is_sound = |column: &ColumnEncoding| match column {
            ColumnEncoding::Number { .. } => true,
            ColumnEncoding::Category { categories, .. } => {
                !categories.is_empty() && fits(categories.len()) && categories.is_sorted_by(|a, b| a < b)
            }
        };
        !self.columns.is_empty()
            && self.columns.iter().all(is_sound)
            && fits(self.classes.len())
            && (!self.has_text_classes || self.classes.is_sorted_by(|a, b| a.name < b.name))
            && features.is_none_or(|features| features == self.feature_names().len())
    }
}
