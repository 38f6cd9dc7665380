//! Line plots as SVG.

use anyhow::Result;
#[doc(inline)]
pub use nys_optim::plot::{Axis, COLOURS, FONT, Panel, Series};

/// The panels in rows of `columns`, above one legend.
pub fn render(panels: &[Panel], columns: usize) -> Result<String> {
    Ok(nys_optim::plot::render_with_ranges(panels, &[], columns)?)
}
