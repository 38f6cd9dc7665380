//! Reading a table for a model: its encoding names the columns, and says what they hold.

use std::collections::HashSet;
use std::io::Read;

use super::column::{Cells, Column};
use super::fault::Fault;
use super::number::Number;
use super::numbers::{Convention, Numbers, Purpose};
use super::rows::{Keep, Rows};
use super::scan::{common_mark, scan};
use super::settings::Settings;
use super::spelling::lookup;
use super::texts::KnownTexts;
use super::totals::Totals;
use crate::data::encoding::{ColumnEncoding, Encoding};
use crate::io::csv::notice::Notice;
use crate::io::csv::table::Parts;

pub(super) fn apply(
    bytes: impl Read + Send,
    encoding: &Encoding,
    settings: &Settings,
) -> Result<Parts, Fault> {
    let names: Vec<&str> = encoding.columns.iter().map(ColumnEncoding::name).collect();
    let (rows, layout) = Rows::open(bytes, &[&names[..], &[&encoding.target]].concat(), settings)?;
    let places = layout.places_of(&names)?;
    // Names that differ only in case must not find one column.
    let exact: HashSet<&str> = names.iter().copied().collect();
    if let Some(twice) = (0..names.len())
        .find(|&at| layout.names[places[at]] != names[at] && exact.contains(&*layout.names[places[at]]))
    {
        return Err(Fault::at(layout.line, format!("there is no column {:?}", names[twice])));
    }
    let target_place = layout.place_of(&encoding.target)?.filter(|place| !places.contains(place));
    let weight_place =
        settings.weight_column.as_deref().map(|name| layout.place_of(name)).transpose()?.flatten();

    let column = |place: usize, cells| Column { place, name: layout.names[place].clone(), cells };
    let features = places.iter().zip(&encoding.columns);
    let mut columns: Vec<Column> =
        features.map(|(&place, own)| column(place, feature_cells(own, settings))).collect();
    columns.extend(
        weight_place.map(|place| column(place, Cells::Numbers(Numbers::new(settings, Purpose::Weights)))),
    );
    columns.extend(target_place.map(|place| column(place, target_cells(encoding, settings))));
    let counts = scan(rows, &layout, &mut columns, Keep::All)?;

    let separator = char::from(layout.separator);
    // A few rows may not show their decimal mark. With the same separator, it is that of the rows fitted.
    let usual_mark = encoding.decimal_mark.filter(|_| separator == encoding.separator);
    let convention = Convention { separator, mark: common_mark(&columns).or(usual_mark) };
    let (mut parts, mut totals) = (Parts::default(), Totals::default());
    parts.notices = counts.notices();
    for (at, Column { place, name, cells }) in columns.into_iter().enumerate() {
        match (cells, encoding.columns.get(at)) {
            (Cells::Numbers(numbers), own) => {
                let values = numbers.finish(convention).map_err(|fault| fault.in_column(place, &name))?;
                totals.note(&values);
                match own {
                    Some(ColumnEncoding::Number { fill, .. }) => parts.add_numbers(&name, values, *fill),
                    _ if Some(place) == weight_place => parts.sample_weights = Some(values),
                    _ => parts.labels = Some(values),
                }
            }
            (Cells::Known(known), Some(ColumnEncoding::Category { categories, .. })) => {
                add_categories(&mut parts, name, known, categories);
            }
            (Cells::Known(known), _) => add_classes(&mut parts, known, encoding),
            _ => {}
        }
    }
    parts.notices.extend(totals.row().map(|row| Notice::TotalRow(counts.line_of(row))));
    Ok(parts)
}

fn feature_cells<'a>(encoding: &'a ColumnEncoding, settings: &'a Settings) -> Cells<'a> {
    let ColumnEncoding::Category { categories, .. } = encoding else {
        return Cells::Numbers(Numbers::new(settings, Purpose::Required));
    };
    Cells::Known(KnownTexts::new(settings, Box::new(lookup(categories.iter().map(String::as_str).collect()))))
}

fn target_cells<'a>(encoding: &'a Encoding, settings: &'a Settings) -> Cells<'a> {
    if encoding.classes.is_empty() {
        return Cells::Numbers(Numbers::new(settings, Purpose::Optional));
    }
    if encoding.has_text_classes {
        let names = encoding.classes.iter().map(|class| class.name.as_str()).collect();
        return Cells::Known(KnownTexts::new(settings, Box::new(lookup(names))));
    }
    let lookup = |text: &str| encoding.class_named(text, Number::parse(text).map(|number| number.value));
    Cells::Known(KnownTexts::new(settings, Box::new(lookup)))
}

fn add_categories(parts: &mut Parts, name: String, mut known: KnownTexts, categories: &[String]) {
    let (missing, unknown) = (known.count(KnownTexts::MISSING), known.count(KnownTexts::UNKNOWN));
    // If the rows fitted had empty cells, those are the first category.
    if categories[0].is_empty() {
        known.codes.iter_mut().filter(|code| **code == KnownTexts::MISSING).for_each(|code| *code = 0);
    }
    parts.add_indicators(&name, known.codes, categories.len(), missing);
    let notice = |first| Notice::UnseenCategories { column: name, cells: unknown, first };
    parts.notices.extend(known.first_unknown.map(notice));
}

fn add_classes(parts: &mut Parts, known: KnownTexts, encoding: &Encoding) {
    let unseen = encoding.unseen_label();
    let label = |&code: &u16| match code {
        KnownTexts::MISSING => f64::NAN,
        KnownTexts::UNKNOWN => unseen,
        place => encoding.classes[usize::from(place)].label,
    };
    parts.labels = Some(known.codes.iter().map(label).collect());
    let rows = known.count(KnownTexts::UNKNOWN);
    if rows + known.count(KnownTexts::MISSING) == known.codes.len() {
        parts.strange_class.clone_from(&known.first_unknown);
    }
    parts.notices.extend(known.first_unknown.map(|first| Notice::UnseenClasses { rows, first }));
}
