//! Line plots as SVG.

use std::ops::Range;

use plotters::coord::Shift;
use plotters::coord::ranged1d::{KeyPointHint, NoDefaultFormatting, ValueFormatter};
use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;

/// Okabe and Ito's colours, which colour-blind readers can tell apart, with grey for their yellow.
/// Series after the eighth are dashed.
pub const COLOURS: [RGBColor; 8] = [
    RGBColor(213, 94, 0),
    RGBColor(0, 114, 178),
    RGBColor(0, 158, 115),
    RGBColor(0, 0, 0),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(204, 121, 167),
    RGBColor(150, 150, 150),
];
const PANEL: (u32, u32) = (380, 290);
const LEGEND_ENTRY: (u32, u32) = (185, 22);
/// The font of every plot.
const FONT: &str = "sans-serif";
/// A series with at most this many points shows each.
const FEW_POINTS: usize = 8;

type Result<T> = std::result::Result<T, DrawingAreaErrorKind<std::io::Error>>;

/// A named line. One name has one colour throughout a figure.
pub type Series = (String, Vec<(f64, f64)>);

/// What an axis shows.
#[derive(Debug, Clone, Copy)]
pub enum Axis {
    /// A label, on a linear scale.
    Linear(&'static str),
    /// A label, on a logarithmic scale.
    Log(&'static str),
}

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

impl Axis {
    fn label(self) -> &'static str {
        let (Self::Linear(label) | Self::Log(label)) = self;
        label
    }

    /// Where a value lies on an even scale.
    fn place(self, value: f64) -> f64 {
        if matches!(self, Self::Log(_)) { value.log10() } else { value }
    }
}

/// An axis over placed values.
struct Scale {
    log: bool,
    places: RangedCoordf64,
}

impl Scale {
    fn new(axis: Axis, places: impl Iterator<Item = f64> + Clone) -> Self {
        let (low, high) =
            (places.clone().reduce(f64::min).unwrap_or(0.0), places.reduce(f64::max).unwrap_or(1.0));
        let margin = if high > low { 0.05 * (high - low) } else { 0.1 };
        Self { log: matches!(axis, Axis::Log(_)), places: (low - margin..high + margin).into() }
    }
}

impl Ranged for Scale {
    type FormatOption = NoDefaultFormatting;
    type ValueType = f64;

    fn map(&self, place: &f64, limit: (i32, i32)) -> i32 {
        self.places.map(place, limit)
    }

    fn key_points<H: KeyPointHint>(&self, hint: H) -> Vec<f64> {
        let Range { start, end } = self.range();
        match end - start {
            _ if hint.max_num_points() == 0 => Vec::new(),
            _ if !self.log => self.places.key_points(7),
            ..0.9 => RangedCoordf64::from(10f64.powf(start)..10f64.powf(end))
                .key_points(6)
                .iter()
                .map(|x| x.log10())
                .collect(),
            span => {
                let multiples: &[f64] = match span {
                    ..1.9 => &[1.0, 2.0, 5.0],
                    ..3.0 => &[1.0, 3.0],
                    _ => &[1.0],
                };
                let decades =
                    (start.floor() as i32..=end.ceil() as i32).step_by((span / 7.0).ceil() as usize);
                let ticks = decades
                    .flat_map(|decade| multiples.iter().map(move |times| f64::from(decade) + times.log10()));
                ticks.filter(|tick| (start..end).contains(tick)).collect()
            }
        }
    }

    fn range(&self) -> Range<f64> {
        self.places.range()
    }
}

impl ValueFormatter<f64> for Scale {
    fn format_ext(&self, place: &f64) -> String {
        match if self.log { 10f64.powf(*place) } else { *place } {
            value if self.log && !(0.002..20_000.0).contains(&value) => format!("{value:.0e}"),
            value => format!("{}", (value * 1e6).round() / 1e6 + 0.0),
        }
    }
}

/// The panels in rows of `columns`, above one legend. Each of the first panels can have `ranges`: thin lines in the
/// colours of their names.
pub fn render_with_ranges(panels: &[Panel], ranges: &[Vec<Series>], columns: usize) -> Result<String> {
    let mut names: Vec<&str> = Vec::new();
    for (name, _) in panels.iter().flat_map(|panel| &panel.series) {
        if !names.contains(&name.as_str()) {
            names.push(name);
        }
    }
    let (rows, width) = (panels.len().div_ceil(columns), PANEL.0 * columns as u32);
    let (across, height) = ((width / LEGEND_ENTRY.0) as usize, PANEL.1 * rows as u32);
    let mut svg = String::new();
    {
        let size = (width, height + LEGEND_ENTRY.1 * names.len().div_ceil(across) as u32 + 12);
        let root = SVGBackend::with_string(&mut svg, size).into_drawing_area();
        root.fill(&WHITE)?;
        let (charts, legend) = root.split_vertically(height);
        for (index, (panel, area)) in panels.iter().zip(charts.split_evenly((rows, columns))).enumerate() {
            draw_panel(panel, ranges.get(index).map_or(&[], Vec::as_slice), &area, &names)?;
        }
        for (index, name) in names.iter().enumerate() {
            let (x, y) = (
                14 + (index % across) as i32 * LEGEND_ENTRY.0 as i32,
                14 + (index / across) as i32 * LEGEND_ENTRY.1 as i32,
            );
            let strokes: &[_] =
                if index < COLOURS.len() { &[(0, 26)] } else { &[(0, 6), (10, 16), (20, 26)] };
            for (from, to) in strokes {
                legend.draw(&PathElement::new(
                    [(x + from, y), (x + to, y)],
                    COLOURS[index % COLOURS.len()].stroke_width(3),
                ))?;
            }
            legend.draw(&Text::new(*name, (x + 32, y - 5), (FONT, 15)))?;
        }
        root.present()?;
    }
    Ok(svg)
}

fn draw_panel(
    panel: &Panel,
    ranges: &[Series],
    area: &DrawingArea<SVGBackend, Shift>,
    names: &[&str],
) -> Result<()> {
    let place = |(_, points): &Series| -> Vec<(f64, f64)> {
        let placed = points.iter().map(|&(x, y)| (panel.x.place(x), panel.y.place(y)));
        placed.filter(|(x, y)| x.is_finite() && y.is_finite()).collect()
    };
    let lines: Vec<_> = panel.series.iter().map(place).collect();
    let bars: Vec<_> = ranges.iter().map(place).collect();
    let all = lines.iter().chain(&bars).flatten();
    let mut chart = ChartBuilder::on(area)
        .caption(&panel.title, (FONT, 17))
        .margin(10)
        .x_label_area_size(38)
        .y_label_area_size(68)
        .build_cartesian_2d(
            Scale::new(panel.x, all.clone().map(|point| point.0)),
            Scale::new(panel.y, all.map(|point| point.1)),
        )?;
    let mut mesh = chart.configure_mesh();
    mesh.x_desc(panel.x.label()).y_desc(panel.y.label()).label_style((FONT, 14));
    mesh.max_light_lines(0).bold_line_style(BLACK.mix(0.1)).draw()?;
    let index_of = |name: &str| names.iter().position(|known| *known == name).unwrap_or(0);
    for ((name, _), bar) in ranges.iter().zip(bars) {
        chart.draw_series(LineSeries::new(bar, COLOURS[index_of(name) % COLOURS.len()]))?;
    }
    // Backwards, so that the first series is on top.
    for ((name, _), line) in panel.series.iter().zip(lines).rev() {
        let index = index_of(name);
        let colour = COLOURS[index % COLOURS.len()];
        if line.len() <= FEW_POINTS {
            chart.draw_series(line.iter().map(|&point| Circle::new(point, 3, colour.filled())))?;
        }
        if index < COLOURS.len() {
            chart.draw_series(LineSeries::new(line, colour.stroke_width(2)))?;
        } else {
            chart.draw_series(DashedLineSeries::new(line, 6, 4, colour.stroke_width(2)))?;
        }
    }
    Ok(())
}
