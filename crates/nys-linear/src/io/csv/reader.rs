//! The reader of tables, as users set it up.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use super::apply::apply;
use super::learn::{Target, learn};
use super::number::Number;
use super::settings::Settings;
use crate::data::encoding::Encoding;
use crate::error::{Error, Result};
use crate::io::csv::table::Table;
use crate::model::linear_model::LinearModel;
use crate::text::normalised;

/// Reads a CSV file with a header, and encodes its columns as features.
///
/// It takes commas, semicolons, tabs or bars; decimal points or commas; quotes; UTF-8, UTF-16 or a legacy encoding; any
/// line ending; empty rows; a title above the header; and gzip, bzip2 or xz. Where a reading is ambiguous, the
/// error names the setting that settles it.
///
/// Text columns become indicators. An empty cell gets its column's mean or, among texts, an indicator of its own.
/// A column of all different texts is left out. [`Table::notices`] lists what was done.
///
/// A CSV file may have 50,000 columns, a column 10,000 categories, and a cell 128 KiB.
///
/// ```
/// use nys_linear::{LinearModelConfig, Prediction, TableReader};
///
/// let sold = "size;garden;sold\n1,5;no;slowly\n2,5;yes;fast\n;yes;fast\n1;no;slowly\n";
/// let table = TableReader::for_classes("sold").read_from(sold.as_bytes(), "sold.csv")?;
/// let model = LinearModelConfig::for_tables().fit(table.dataset()?, &Default::default())?.model;
///
/// let new = TableReader::for_model(&model)?.read_from("garden,size\nyes,3\n".as_bytes(), "new.csv")?;
/// let mut csv = Vec::new();
/// model.write_predictions(new.features(), Prediction::Labels, &mut csv)?;
/// assert_eq!(csv, b"sold\nfast\n");
/// # Ok::<(), nys_linear::Error>(())
/// ```
#[derive(Debug, Clone)]
pub struct TableReader {
    goal: Goal,
    settings: Settings,
}

#[derive(Debug, Clone)]
enum Goal {
    Learn(Target),
    Apply(Arc<Encoding>),
}

impl TableReader {
    /// A reader of rows to fit a regression on. The column named `target` holds the numbers to predict.
    pub fn for_values(target: impl Into<String>) -> Self {
        Self::for_target(Target { name: target.into(), holds_classes: false })
    }

    /// A reader of rows to fit a classifier on. The column named `target` holds the classes, as texts or numbers.
    pub fn for_classes(target: impl Into<String>) -> Self {
        Self::for_target(Target { name: target.into(), holds_classes: true })
    }

    /// A reader of rows for `model` to predict. It finds the model's columns by name, and skips any others. Fails
    /// unless the model was fitted on a CSV file.
    pub fn for_model(model: &LinearModel) -> Result<Self> {
        Ok(Self::for_encoding(Arc::new(model.encoding()?.clone())))
    }

    /// A reader of test rows, which it encodes as those of `table` are.
    pub fn for_table(table: &Table) -> Self {
        Self::for_encoding(table.encoding.clone())
    }

    fn for_target(target: Target) -> Self {
        Self { goal: Goal::Learn(target), settings: Settings::default() }
    }

    fn for_encoding(encoding: Arc<Encoding>) -> Self {
        let settings = Settings { missing: encoding.missing.clone(), ..Settings::default() };
        Self { goal: Goal::Apply(encoding), settings }
    }

    /// Leaves these columns out of a fit.
    #[must_use]
    pub fn with_ignored(mut self, columns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.settings.ignored.extend(columns.into_iter().map(Into::into));
        self
    }

    /// Makes these columns of a fit categories, also if they hold numbers, such as postal codes.
    #[must_use]
    pub fn with_categories(mut self, columns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.settings.categories.extend(columns.into_iter().map(Into::into));
        self
    }

    /// Takes each row's sample weight from this column, which is then no feature. Test rows may lack it.
    #[must_use]
    pub fn with_weight_column(mut self, column: impl Into<String>) -> Self {
        self.settings.weight_column = Some(column.into());
        self
    }

    /// Takes these texts for empty cells, as it does `NA`, `N/A`, `NaN`, `NULL`, `#N/A`, `<NA>`, `\N` and `?`. A number
    /// counts in any spelling. A model remembers them.
    #[must_use]
    pub fn with_missing(mut self, texts: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.settings.missing.extend(texts.into_iter().map(|text| normalised(&text.into()).into_owned()));
        self
    }

    /// Takes these texts for classes in the target's column, though they would be empty cells, as `NA` would.
    #[must_use]
    pub fn with_kept_classes(mut self, texts: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.settings
            .kept_classes
            .extend(texts.into_iter().map(|text| normalised(&text.into()).into_owned()));
        self
    }

    /// With `false`, a double quote is a character like any other. With `true`, quotes enclose a cell whatever it holds.
    /// Default: they enclose one, but one that holds whole rows is an error.
    #[must_use]
    pub fn with_quotes(mut self, enclose_cells: bool) -> Self {
        self.settings.quotes = Some(enclose_cells);
        self
    }

    /// The text's encoding, by a name of the WHATWG standard, such as `windows-1251` or `shift_jis`. A byte-order mark
    /// overrules it. Default: a guess from the bytes, which a notice names unless it is UTF-8.
    #[must_use]
    pub fn with_encoding(mut self, name: impl Into<String>) -> Self {
        self.settings.encoding = Some(name.into());
        self
    }

    /// What stands between cells. Default: whatever stands around the known names in the header.
    #[must_use]
    pub fn with_separator(mut self, separator: char) -> Self {
        self.settings.separator = Some(separator);
        self
    }

    /// A point or a comma. The other may then stand between thousands. Default: what the numbers show.
    #[must_use]
    pub fn with_decimal_mark(mut self, mark: char) -> Self {
        self.settings.decimal_mark = Some(mark);
        self
    }

    /// The header's line, counted from 1. Default: the one of the first hundred that holds the known names.
    #[must_use]
    pub fn with_header_line(mut self, line: usize) -> Self {
        self.settings.header_line = Some(line);
        self
    }

    /// Reads a file.
    pub fn read(&self, path: impl AsRef<Path>) -> Result<Table> {
        let path = path.as_ref();
        self.read_from(File::open(path).map_err(Error::io(path))?, path)
    }

    /// Reads any stream, such as standard input. Errors call it by this `name`.
    pub fn read_from(&self, mut bytes: impl Read + Send, name: impl AsRef<Path>) -> Result<Table> {
        self.read_dynamic(&mut bytes, name.as_ref())
    }

    /// Not generic, so that the reader is compiled once, and with this crate.
    fn read_dynamic(&self, bytes: &mut (dyn Read + Send), name: &Path) -> Result<Table> {
        self.settings.check().map_err(Error::Data)?;
        let numbers = self.settings.missing.iter().filter_map(|text| Number::plain(text.as_bytes()));
        let settings = Settings {
            missing_numbers: numbers.map(|number| number.value).collect(),
            ..self.settings.clone()
        };
        let found = match &self.goal {
            Goal::Learn(target) => {
                learn(bytes, target, &settings).map(|(parts, encoding)| (parts, encoding.into()))
            }
            Goal::Apply(encoding) => apply(bytes, encoding, &settings).map(|parts| (parts, encoding.clone())),
        };
        let (parts, encoding) = found.map_err(|fault| fault.into_error(name))?;
        parts.into_table(encoding)
    }
}
