//! Reading a table to fit: its columns decide the encoding.

use std::collections::HashSet;
use std::io::Read;

use super::column::{Cells, Column};
use super::far_values::far_row;
use super::fault::Fault;
use super::layout::Layout;
use super::numbers::{Convention, Numbers, Purpose};
use super::rows::{Keep, Rows};
use super::scan::{common_mark, scan};
use super::settings::Settings;
use super::spelling::Value;
use super::texts::{Entry, Texts};
use super::totals::Totals;
use crate::data::encoding::{Class, ColumnEncoding, Encoding};
use crate::io::csv::notice::{Notice, Reason};
use crate::io::csv::table::Parts;
use crate::text::{loses_digits, quoted};

/// The column to predict.
#[derive(Debug, Clone)]
pub(super) struct Target {
    pub name: String,
    pub holds_classes: bool,
}

pub(super) fn learn(
    bytes: impl Read + Send,
    target: &Target,
    settings: &Settings,
) -> Result<(Parts, Encoding), Fault> {
    let named = settings.ignored.iter().chain(&settings.categories).chain(&settings.weight_column);
    let wanted: Vec<&str> = named.chain([&target.name]).map(String::as_str).collect();
    let (rows, layout) = Rows::open(bytes, &wanted, settings)?;
    layout.places_of(&wanted)?;
    let target_place = layout.places_of(&[&target.name])?[0];
    let weight_place = layout.places_of(settings.weight_column.as_slice())?.pop();
    if weight_place == Some(target_place) {
        return Err(Fault::at(layout.line, "the target cannot also be the column of weights"));
    }
    let mut columns = choose_columns(&layout, (target, target_place), weight_place, settings)?;
    let keep = if target.holds_classes { Keep::WithClass } else { Keep::WithValue };
    let counts = scan(rows, &layout, &mut columns, keep(target_place))?;

    let convention = Convention { separator: layout.separator.into(), mark: common_mark(&columns) };
    let mut encoding = Encoding {
        target: layout.names[target_place].clone(),
        classes: Vec::new(),
        has_text_classes: false,
        columns: Vec::new(),
        missing: settings.missing.clone(),
        separator: convention.separator,
        decimal_mark: convention.mark,
    };
    let (mut parts, mut totals) = (Parts::default(), Totals::default());
    parts.notices = counts.notices();
    // The weights come first, as the means that fill empty cells need them.
    columns.sort_by_key(|column| Some(column.place) != weight_place);
    for Column { place, name, cells } in columns {
        let located = |fault: Fault| fault.in_column(place, &name);
        let words = match &cells {
            Cells::Open(texts) => texts.words_among_numbers(),
            Cells::AllDifferent(words) => words.clone(),
            _ => Vec::new(),
        };
        parts.notices.extend(
            (!words.is_empty() && !name.is_empty())
                .then(|| Notice::WordsAmongNumbers { column: name.clone(), words }),
        );
        let respelt = |spellings| Notice::Respelt { column: name.clone(), spellings };
        match cells {
            Cells::Numbers(numbers) => {
                let values = numbers.finish(convention).map_err(located)?;
                totals.note(&values);
                match place {
                    _ if place == target_place => parts.labels = Some(values),
                    _ if Some(place) == weight_place => parts.sample_weights = Some(values),
                    _ if name.is_empty() => parts.leave_out(place, name, Reason::Unnamed),
                    _ => {
                        let far = |row| Notice::FarValue { column: name.clone(), line: counts.line_of(row) };
                        parts.notices.extend(far_row(&values).map(far));
                        let fill = mean(&values, parts.sample_weights.as_deref());
                        parts.add_numbers(&name, values, fill);
                        encoding.columns.push(ColumnEncoding::Number { name, fill });
                    }
                }
            }
            Cells::Classes(mut texts) => {
                let is_kept =
                    |entry: &Entry| entry.number.is_none() && settings.kept_classes.contains(&entry.text);
                let is_named = layout.places_of(&settings.categories)?.contains(&place);
                let is_merged = |value: &Value| !is_named || matches!(value, Value::Truth(_));
                let as_written = is_named || texts.entries.iter().any(is_kept);
                parts.notices.extend(texts.merge_spellings(is_merged).map(respelt));
                parts.labels =
                    Some(learn_classes(texts, as_written, convention, &mut encoding).map_err(located)?);
            }
            Cells::Open(texts) if texts.entries.iter().all(|entry| entry.text.is_empty()) => {
                // A separator at the end of each line makes an empty column without a name.
                if !name.is_empty() {
                    parts.leave_out(place, name, Reason::Empty);
                }
            }
            _ if name.is_empty() => parts.leave_out(place, name, Reason::Unnamed),
            Cells::Open(texts) if texts.is_all_different() => {
                parts.leave_out(place, name, Reason::AllDifferent)
            }
            Cells::Open(mut texts) | Cells::Categories(mut texts) => {
                parts.notices.extend(texts.merge_spellings(|_| true).map(respelt));
                let (_, missing) = texts.count(|entry| entry.text.is_empty());
                let (categories, codes) = texts.into_sorted();
                parts.add_indicators(&name, codes, categories.len(), missing);
                encoding.columns.push(ColumnEncoding::Category { name, categories });
            }
            _ => parts.leave_out(place, name, Reason::AllDifferent),
        }
    }
    parts.notices.extend(totals.row().map(|row| Notice::TotalRow(counts.line_of(row))));
    if encoding.columns.is_empty() {
        let reasons: String = parts.notices.iter().map(|notice| format!("; {notice}")).collect();
        return Err(Fault::at(layout.line, format!("no column is left to predict from{reasons}")));
    }
    Ok((parts, encoding))
}

/// Every column that is not ignored, in the form that it starts in.
fn choose_columns<'a>(
    layout: &Layout,
    (target, target_place): (&Target, usize),
    weight_place: Option<usize>,
    settings: &'a Settings,
) -> Result<Vec<Column<'a>>, Fault> {
    let places = |names| layout.places_of(names).map(HashSet::<usize>::from_iter);
    let (ignored, categories) = (places(&settings.ignored)?, places(&settings.categories)?);
    let mut columns = Vec::new();
    for (place, name) in layout.names.iter().enumerate() {
        let cells = match place {
            _ if place == target_place && target.holds_classes => Cells::Classes(Texts::of_classes(settings)),
            _ if place == target_place => Cells::Numbers(Numbers::new(settings, Purpose::Required)),
            _ if Some(place) == weight_place => Cells::Numbers(Numbers::new(settings, Purpose::Weights)),
            _ if ignored.contains(&place) => continue,
            _ if categories.contains(&place) => Cells::Categories(Texts::new(settings)),
            _ => Cells::Open(Texts::new(settings)),
        };
        // A model finds its columns by name, so no two may share one.
        layout.place_of(name)?;
        columns.push(Column { place, name: name.clone(), cells });
    }
    Ok(columns)
}

/// Each row's label. Classes that are numbers are their own labels, unless they are to stay `as_written`. Others
/// are numbered from 0, in the order of their texts.
fn learn_classes(
    texts: Texts,
    as_written: bool,
    convention: Convention,
    encoding: &mut Encoding,
) -> Result<Vec<f64>, Fault> {
    let first_line = texts.entries[0].line;
    let is_too_long = texts.entries.iter().any(|entry| loses_digits(&entry.text));
    encoding.has_text_classes = as_written || is_too_long || !texts.holds_numbers();
    let labels = if encoding.has_text_classes {
        let (names, codes) = texts.into_sorted();
        encoding.classes =
            (0..).zip(names).map(|(label, name)| Class { label: f64::from(label), name }).collect();
        codes.into_iter().map(f64::from).collect()
    } else {
        let labels = texts.entries_as_numbers()?.finish(convention)?;
        // Adding zero makes -0 and 0 one label.
        let classes = texts.entries.into_iter().zip(&labels);
        encoding.classes =
            classes.map(|(entry, label)| Class { label: label + 0.0, name: entry.text }).collect();
        encoding.classes.sort_by(|a, b| a.label.total_cmp(&b.label));
        encoding.classes.dedup_by_key(|class| class.label);
        texts.codes.into_iter().map(|code| labels[usize::from(code)]).collect()
    };
    match &encoding.classes[..] {
        [only] => Err(Fault::at(
            first_line,
            format!("there is a single class: every row has {}", quoted(&only.name)),
        )),
        _ => Ok(labels),
    }
}

/// The weighted mean of the `values` that are not missing, or 0 if they have no weight.
fn mean(values: &[f64], weights: Option<&[f64]>) -> f64 {
    // Summed from one of its values, a constant column's mean is exact.
    let anchor = values.iter().copied().find(|value| !value.is_nan()).unwrap_or(0.0);
    let (mut sum, mut total) = (0.0, 0.0);
    for (row, value) in values.iter().enumerate().filter(|(_, value)| !value.is_nan()) {
        let weight = weights.map_or(1.0, |weights| weights[row]);
        sum += weight * (value - anchor);
        total += weight;
    }
    Some(anchor + sum / total).filter(|mean| mean.is_finite()).unwrap_or(0.0)
}
