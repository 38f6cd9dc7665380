//! Tables as people save them, and the tables that a model writes.
//!
//! `layout` finds the header, `rows` splits what follows into cells, and a `column` collects each column's. Then
//! `learn` derives an encoding from the columns, or `apply` uses a model's.

mod apply;
mod cell;
mod column;
mod fault;
mod layout;
mod learn;
mod lines;
mod number;
mod numbers;
pub(crate) mod output;
pub(crate) mod reader;
mod rows;
mod scan;
mod settings;
mod texts;
