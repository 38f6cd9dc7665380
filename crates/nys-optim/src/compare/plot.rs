//! A comparison as a picture.

use nys_core::{Error, Result};

use super::answer::{Comparison, Standing};
use super::rates::Known;
use crate::plot::{Axis, Panel, Series, render_with_ranges};

impl Comparison {
    /// Two charts as SVG, with the feature `plot`. The first has the median loss against time, with the range of the
    /// seeds. The second has the first seed's loss against the learning rate, in the longest runs.
    pub fn to_svg(&self) -> Result<String> {
        let each = |points: &dyn Fn(&Standing) -> Vec<(f64, f64)>| -> Vec<Series> {
            self.standings.iter().map(|standing| (standing.optimizer.clone(), points(standing))).collect()
        };
        let by_time =
            each(&|standing| standing.rungs.iter().map(|rung| (rung.seconds, rung.median)).collect());
        let by_rate = each(&|standing| {
            let known = Known { runs: &self.runs, optimizer: &standing.optimizer };
            let longest = known.best().map(|run| run.steps);
            let runs = known.all().filter(|run| run.seed == 0 && Some(run.steps) == longest);
            let mut points: Vec<(f64, f64)> = runs.map(|run| (run.rate, run.score())).collect();
            points.sort_by(|a, b| a.0.total_cmp(&b.0));
            points
        });
        let range_of = |standing: &Standing| -> Vec<Series> {
            let ends = standing
                .rungs
                .iter()
                .map(|rung| vec![(rung.seconds, rung.lowest), (rung.seconds, rung.highest)]);
            ends.map(|ends| (standing.optimizer.clone(), ends)).collect()
        };
        let ranges: Vec<Series> = self.standings.iter().flat_map(range_of).collect();

        let is_positive = self.runs.iter().all(|run| run.score() > 0.0);
        let y = if is_positive { Axis::Log("validation loss") } else { Axis::Linear("validation loss") };
        let longest = self.runs.iter().map(|run| run.steps).max().unwrap_or_default();
        let panels = [
            Panel {
                title: "Each at its best learning rate".into(),
                x: Axis::Linear("seconds"),
                y,
                series: by_time,
            },
            Panel {
                title: format!("In {longest} {}", self.unit()),
                x: Axis::Log("learning rate"),
                y,
                series: by_rate,
            },
        ];
        render_with_ranges(&panels, &[ranges], panels.len())
            .map_err(|error| Error::Comparison(format!("cannot draw it: {error}")))
    }
}
