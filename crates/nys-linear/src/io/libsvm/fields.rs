//! Reading a line's fields, and naming what is wrong with them.

use crate::data::features::matrix::Features;
use crate::text::quoted;

const ROW_FORMAT: &str = "a LIBSVM row is `label index:value index:value ...`";
const ONE_LABEL: &str = "a fit takes one label a row, so fit each label apart";

/// The label that `field` holds, which is the first of `line`.
pub(super) fn label(field: &str, line: &str) -> Result<f64, String> {
    let has_entries = line.contains(':');
    number(field, "label").map_err(|cause| match field.chars().next() {
        Some('{' | '[') => format!("this looks like JSON; {ROW_FORMAT}"),
        Some('@' | '%') => format!("this looks like an ARFF or a Matrix Market file; {ROW_FORMAT}"),
        _ if field.contains([',', ';']) && (!has_entries || !is_list_of_numbers(field)) => {
            format!("this looks like a CSV table: name the column to predict with --target (`TableReader`); {ROW_FORMAT}")
        }
        _ if field.contains(':') => format!("the line starts with {}, not with a label", quoted(field)),
        _ if field.contains(',') => format!(
            "{} looks like several labels: {ONE_LABEL}; if it is one number, write a decimal point",
            quoted(field)
        ),
        _ if !has_entries && line.split_whitespace().nth(1).is_some() => {
            format!("{cause}: this looks like a table's header, or like prose; a table needs --target (`TableReader`), and {ROW_FORMAT}")
        }
        _ if !has_entries => format!("{cause}: if this is a table's title, give --target (`TableReader`)"),
        _ => cause,
    })
}

/// The index and the value that `field` of `line` holds. It `is_first` if only the label comes before it.
pub(super) fn entry(field: &str, line: &str, is_first: bool) -> Result<(u32, f64), String> {
    if let Some((index, value)) = field.split_once(':').filter(|(_, value)| !value.is_empty()) {
        let decimal_comma = |cause| match value.contains(',') {
            true => format!(
                "the value {} has a comma: write a decimal point, and put spaces between fields",
                quoted(value)
            ),
            false => cause,
        };
        return Ok((column(index)?, number(value, "value").map_err(decimal_comma)?));
    }
    let cause = match (is_first && !field.contains(':'), line.contains(':')) {
        (true, true) => format!("the row seems to have several labels, and {ONE_LABEL}"),
        (true, false) => {
            format!("this looks like a table of values, unless the file is truncated; {ROW_FORMAT}")
        }
        (false, _) => "is the file truncated?".into(),
    };
    Err(format!("{} is not index:value; {cause}", quoted(field)))
}

fn is_list_of_numbers(field: &str) -> bool {
    field.split_terminator(',').all(|part| part.parse::<f64>().is_ok())
}

fn column(text: &str) -> Result<u32, String> {
    let limit = Features::MAX_COLUMNS;
    match text.parse::<u32>() {
        Ok(index) if index as usize <= limit => Ok(index),
        _ if !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit()) => {
            Err(format!("index {} is over the limit of {limit}: renumber the features", quoted(text)))
        }
        _ => Err(format!("index {} is not a whole number from 0 up", quoted(text))),
    }
}

fn number(text: &str, what: &str) -> Result<f64, String> {
    // Word processors turn a hyphen into a minus sign.
    match text.parse::<f64>().or_else(|_| text.replace('\u{2212}', "-").parse()) {
        Ok(number) if number.is_finite() => Ok(number),
        Ok(_) => Err(format!("the {what} {} is NaN or infinite", quoted(text))),
        Err(_) => Err(format!("the {what} {} is not a number", quoted(text))),
    }
}
