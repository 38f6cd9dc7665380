//! The race's tables, plot and summary.

use anyhow::Result;
use serde::Serialize;

use super::contender::Contender;
use super::search::Measured;
use super::standings::Standings;
use crate::bars::{Bar, BarChart};
use crate::output::name;
use crate::results::Results;

/// A row of `race.csv`: three whole runs, each with its own schedule.
#[derive(Serialize)]
struct RunRow {
    model: String,
    optimizer: &'static str,
    role: &'static str,
    steps: usize,
    lr: f64,
    beta_2: Option<f32>,
    epsilon: Option<f32>,
    step_ms: f64,
    seconds: f64,
    test_loss: f64,
    lowest_test_loss: f64,
    highest_test_loss: f64,
}

/// A row of `race-summary.csv`.
#[derive(Serialize)]
struct TaskRow {
    model: String,
    set_aside: bool,
    target_loss: f64,
    adamw_steps: Option<f64>,
    kron_steps: Option<f64>,
    fewer_steps: f64,
    step_cost: f64,
    sooner: f64,
    /// This and the next two are ratios of test losses.
    swapped_over_adamw: f64,
    muon_over_kron: f64,
    soap_over_kron: f64,
}

fn run_rows(standings: &Standings) -> Vec<RunRow> {
    let row = |measured: &Measured, role| {
        let trial = measured.trial;
        let (optimizer, beta_2, epsilon) = match trial.contender {
            Contender::AdamW { beta_2, epsilon } => ("adamw", Some(beta_2), Some(epsilon)),
            Contender::NysKron => ("nys-kron", None, None),
            Contender::Muon => ("muon", None, None),
            Contender::Soap => ("soap", None, None),
        };
        let step = standings.seconds.of(trial.contender);
        RunRow {
            model: name(&standings.task),
            optimizer,
            role,
            steps: trial.steps,
            lr: trial.rate,
            beta_2,
            epsilon,
            step_ms: 1e3 * step,
            seconds: trial.steps as f64 * step,
            test_loss: measured.median,
            lowest_test_loss: measured.lowest,
            highest_test_loss: measured.highest,
        }
    };
    let steps = &standings.steps;
    let ladders = steps.adamw.rungs[1..].iter().chain(&steps.kron.rungs);
    let mut rows = vec![row(&steps.target, "target")];
    rows.extend(ladders.map(|rung| row(rung, "ladder")));
    rows.push(row(&steps.swapped, "at AdamW's rate and steps"));
    rows.extend(standings.at_equal_time.iter().map(|measured| row(measured, "at equal time")));
    rows
}

fn task_row(standings: &Standings) -> TaskRow {
    let steps = &standings.steps;
    let [kron, muon, soap] = standings.at_equal_time.map(|measured| measured.median);
    TaskRow {
        model: name(&standings.task),
        set_aside: standings.task.is_set_aside(),
        target_loss: steps.target.median,
        adamw_steps: steps.adamw.steps.map(f64::round),
        kron_steps: steps.kron.steps.map(f64::round),
        fewer_steps: steps.gain(),
        step_cost: standings.step_cost(),
        sooner: standings.sooner(),
        swapped_over_adamw: steps.swapped.median / steps.target.median,
        muon_over_kron: muon / kron,
        soap_over_kron: soap / kron,
    }
}

fn mean(rows: &[&TaskRow], figure: fn(&TaskRow) -> f64) -> f64 {
    let logarithms: f64 = rows.iter().map(|row| figure(row).ln()).sum();
    (logarithms / rows.len() as f64).exp()
}

/// Prints each group's geometric means, and writes the tables and the plot.
pub fn write(all: &[Standings], results: &Results) -> Result<()> {
    let tasks: Vec<TaskRow> = all.iter().map(task_row).collect();
    let mut groups = Vec::new();
    for (title, set_aside) in [("Tasks set aside", true), ("Tasks that the defaults were chosen on", false)] {
        let mut group: Vec<&TaskRow> = tasks.iter().filter(|row| row.set_aside == set_aside).collect();
        if group.is_empty() {
            continue;
        }
        group.sort_by(|a, b| b.sooner.total_cmp(&a.sooner));
        let (reached, missed): (Vec<&TaskRow>, Vec<&TaskRow>) =
            group.iter().partition(|row| row.sooner > 0.0);
        println!(
            "{title}: {:.2} times sooner, by {:.2} times fewer steps at {:.2} times the cost; \
             at equal time Muon's loss is {:.3} times NysKron's, and SOAP's {:.3}",
            mean(&reached, |row| row.sooner),
            mean(&reached, |row| row.fewer_steps),
            mean(&reached, |row| row.step_cost),
            mean(&group, |row| row.muon_over_kron),
            mean(&group, |row| row.soap_over_kron),
        );
        for row in missed {
            println!("  The first three figures leave out {}, which never reaches AdamW's loss", row.model);
        }
        let bar =
            |row: &&TaskRow| Bar { label: row.model.clone(), length: row.sooner, mark: row.fewer_steps };
        groups.push((title.to_string(), group.iter().map(bar).collect()));
    }
    let chart = BarChart {
        title: "NysKron reaches tuned AdamW's test loss this many times sooner",
        mark_label: "by fewer steps alone",
        groups,
    };
    results.table("race", &all.iter().flat_map(run_rows).collect::<Vec<_>>())?;
    results.table("race-summary", &tasks)?;
    results.write("race.svg", chart.render()?.as_bytes())
}
