//! Tables as people save them, and the tables that a model writes.
//!
//! `layout` finds the header, `rows` splits what follows into cells, and a `column` collects each column's. Then
//! `learn` derives an encoding from the columns, or `apply` uses a model's.

mod apply;
mod cell;
mod column;
mod counts;
mod far_values;
mod fault;
mod layout;
mod learn;
mod lines;
pub(crate) mod notice;
mod number;
mod numbers;
mod output;
mod quotes;
pub(crate) mod reader;
mod rows;
mod scan;
mod settings;
mod spelling;
pub(crate) mod table;
mod texts;
mod totals;
