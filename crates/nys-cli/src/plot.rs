//! Line plots as SVG. `nys-optim` draws them, and these are the names that this crate has released.

use anyhow::Result;
use nys_optim::plot;
#[doc(inline)]
pub use nys_optim::plot::{Axis, COLOURS, Series};

/// The font of every plot.
pub const FONT: &str = "sans-serif";

/// One chart of a figure.
#[derive(Debug, Clone)]
pub struct Panel {
    /// Shown above it.
    pub title: String,
    /// The horizontal axis.
    pub x: Axis,
    /// The vertical axis.
    pub y: Axis,
    /// Points that an axis cannot show are left out.
    pub series: Vec<Series>,
}

/// The panels in rows of `columns`, above one legend.
pub fn render(panels: &[Panel], columns: usize) -> Result<String> {
    let drawable = |Panel { title, x, y, series }| plot::Panel { title, x, y, series };
    let panels: Vec<plot::Panel> = panels.iter().cloned().map(drawable).collect();
    Ok(plot::render_with_ranges(&panels, &[], columns)?)
}
