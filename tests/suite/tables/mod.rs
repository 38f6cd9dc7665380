//! CSV tables: reading them, fitting them, and predicting from them.

mod columns;
mod dialects;
mod encodings;
mod kernel_models;
mod lost_rows;
mod mistakes;
mod models;
mod spellings;

use nys_linear::{Features, Result, Table, TableReader};

fn read(reader: &TableReader, bytes: impl AsRef<[u8]>) -> Result<Table> {
    reader.read_from(bytes.as_ref(), "table.csv")
}

/// A table whose column `y` holds numbers to predict.
fn values(bytes: impl AsRef<[u8]>) -> Result<Table> {
    read(&TableReader::for_values("y"), bytes)
}

fn rows_of(features: &Features) -> Vec<Vec<f64>> {
    let whole = |row: usize| {
        let mut values = vec![0.0; features.columns()];
        features.row(row).unwrap().into_iter().for_each(|(column, value)| values[column] = value);
        values
    };
    (0..features.rows()).map(whole).collect()
}

/// The lines that `row` makes of the numbers up to `count`, below a `header`.
fn lines(header: &str, count: usize, row: impl Fn(usize) -> String) -> String {
    [header.to_string()].into_iter().chain((0..count).map(row)).map(|line| line + "\n").collect()
}
