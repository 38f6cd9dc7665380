//! What is wrong with a table, and where.

use std::path::Path;

use crate::error::Error;

pub(super) struct Fault {
    /// Counted from 1.
    pub line: usize,
    /// The column's place, counted from 0, and its name.
    column: Option<(usize, String)>,
    cause: String,
}

impl Fault {
    pub fn at(line: usize, cause: impl Into<String>) -> Self {
        Self { line, column: None, cause: cause.into() }
    }

    pub fn in_column(self, place: usize, name: &str) -> Self {
        Self { column: Some((place, name.into())), ..self }
    }

    pub fn into_error(self, path: &Path) -> Error {
        let (path, Self { line, column, cause }) = (path.into(), self);
        match column {
            Some((place, name)) => Error::Cell { path, line, column: place + 1, name, cause },
            None => Error::Parse { path, line, cause },
        }
    }
}
