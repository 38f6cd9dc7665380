//! A chart of ratios as bars, in SVG.

use anyhow::Result;
use plotters::prelude::*;

use crate::plot::{COLOURS, FONT};

/// Sizes in pixels.
const WIDTH: i32 = 760;
const LINE: i32 = 24;
const LABELS: i32 = 130;
const FIGURES: i32 = 60;

/// One ratio.
pub struct Bar {
    pub label: String,
    pub length: f64,
    /// A second ratio, shown as a dot.
    pub mark: f64,
}

/// Bars from zero, in groups with a heading each, and a line at 1.
pub struct BarChart {
    pub title: &'static str,
    /// What the dots show.
    pub mark_label: &'static str,
    pub groups: Vec<(String, Vec<Bar>)>,
}

impl BarChart {
    pub fn render(&self) -> Result<String> {
        let bars = || self.groups.iter().flat_map(|(_, bars)| bars);
        let longest = bars().map(|bar| bar.length.max(bar.mark)).fold(1.0, f64::max);
        let x = |ratio: f64| LABELS + (ratio / longest * f64::from(WIDTH - LABELS - FIGURES)) as i32;
        let height = LINE * (3 + self.groups.len() + bars().count()) as i32;
        let mut svg = String::new();
        {
            let root = SVGBackend::with_string(&mut svg, (WIDTH as u32, height as u32)).into_drawing_area();
            let write =
                |text: &str, x: i32, y: i32, size: i32| root.draw(&Text::new(text, (x, y - 6), (FONT, size)));
            let dot = |x: i32, y: i32| root.draw(&Circle::new((x, y), 4, BLACK.filled()));
            root.fill(&WHITE)?;
            write(self.title, 12, LINE * 2 / 3, 20)?;
            let mut y = LINE;
            for ((heading, bars), colour) in self.groups.iter().zip(COLOURS) {
                y += LINE;
                write(heading, LABELS, y, 17)?;
                for bar in bars {
                    y += LINE;
                    write(&bar.label, 12, y, 16)?;
                    root.draw(&Rectangle::new(
                        [(x(0.0), y - 9), (x(bar.length), y + 9)],
                        colour.mix(0.75).filled(),
                    ))?;
                    root.draw(&PathElement::new([(x(1.0), y - LINE / 2), (x(1.0), y + LINE / 2)], BLACK))?;
                    dot(x(bar.mark), y)?;
                    let figure = format!("{:.1}", bar.length);
                    write(&figure, x(bar.length.max(bar.mark)) + 10, y, 16)?;
                }
            }
            y += LINE;
            write("AdamW", x(1.0) - 24, y, 16)?;
            dot(WIDTH - 200, y)?;
            write(self.mark_label, WIDTH - 188, y, 16)?;
            root.present()?;
        }
        Ok(svg)
    }
}
