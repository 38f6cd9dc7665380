//! The race's tables, plot and summary.

use anyhow::Result;
use serde::Serialize;

use super::contender::Contender;
use super::search::Measured;
use super::standings::Standings;
use crate::bars::{Bar, BarChart};
use crate::output::{name, print_line};
use crate::results::Results;

/// A row of `race.csv`: whole runs with each seed, each with its own schedule.
#[derive(Serialize)]
struct RunRow {
    model: String,
    optimizer: &'static str,
    role: &'static str,
    steps: usize,
    lr: f64,
    beta_2: Option<f32>,
    epsilon: Option<f32>,
    step_ms: Option<f64>,
    seconds: Option<f64>,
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
    /// This and the next five are ratios of test losses.
    swapped_over_adamw: f64,
    low_rate_over_adamw: f64,
    high_rate_over_adamw: f64,
    half_steps_over_adamw: f64,
    muon_over_kron: Option<f64>,
    soap_over_kron: Option<f64>,
    /// Whether the swap's median is no higher than AdamW's worst seed.
    swapped_within_seeds: bool,
    /// The seeds that diverge at the high rate.
    adamw_diverging: usize,
    kron_diverging: usize,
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
            step_ms: step.map(|step| 1e3 * step),
            seconds: step.map(|step| trial.steps as f64 * step),
            test_loss: measured.median,
            lowest_test_loss: measured.lowest,
            highest_test_loss: measured.highest,
        }
    };
    let steps = &standings.steps;
    let ladders = steps.adamw.rungs[1..].iter().chain(&steps.kron.rungs);
    let mut rows = vec![row(&steps.tuned.adamw, "target")];
    rows.extend(ladders.map(|rung| row(rung, "ladder")));
    rows.push(row(&steps.tuned.kron, "at AdamW's rate and steps"));
    for (swap, role) in
        [(&steps.low_rate, "at a quarter of the rate"), (&steps.high_rate, "at four times the rate")]
    {
        rows.extend([row(&swap.adamw, role), row(&swap.kron, role)]);
    }
    rows.extend(standings.rivals.iter().flatten().map(|measured| row(measured, "at equal time")));
    rows
}

fn task_row(standings: &Standings) -> TaskRow {
    let steps = &standings.steps;
    let (target, at_half) = (steps.tuned.adamw, steps.at_half().median);
    let rival = |index: usize| standings.rivals.map(|rivals| rivals[index].median / at_half);
    TaskRow {
        model: name(&standings.task),
        set_aside: standings.task.is_set_aside(),
        target_loss: target.median,
        adamw_steps: steps.adamw.steps.map(f64::round),
        kron_steps: steps.kron.steps.map(f64::round),
        fewer_steps: steps.gain(),
        step_cost: standings.step_cost(),
        sooner: standings.sooner(),
        swapped_over_adamw: steps.tuned.ratio(),
        low_rate_over_adamw: steps.low_rate.ratio(),
        high_rate_over_adamw: steps.high_rate.ratio(),
        half_steps_over_adamw: at_half / target.median,
        muon_over_kron: rival(0),
        soap_over_kron: rival(1),
        swapped_within_seeds: steps.tuned.kron.median <= target.highest,
        adamw_diverging: steps.diverging_seeds[0],
        kron_diverging: steps.diverging_seeds[1],
    }
}

/// The geometric mean.
fn mean(figures: impl Iterator<Item = f64>) -> f64 {
    let logarithms: Vec<f64> = figures.map(f64::ln).collect();
    (logarithms.iter().sum::<f64>() / logarithms.len() as f64).exp()
}

/// Prints the means over all of `group`, which is sorted from the best task to the worst.
fn print_means(title: &str, group: &[&TaskRow]) -> Result<()> {
    let worst = group[group.len() - 1];
    print_line(format!(
        "{title}: {:.2} times sooner, by {:.2} times fewer steps at {:.2} times the cost; the worst is {}, at {:.2}",
        mean(group.iter().map(|row| row.sooner)),
        mean(group.iter().map(|row| row.fewer_steps)),
        mean(group.iter().map(|row| row.step_cost)),
        worst.model,
        worst.sooner,
    ))?;
    if group.iter().any(|row| row.muon_over_kron.is_some()) {
        print_line(format!(
            "  Where they raced, at equal time, Muon's loss is {:.3} times NysKron's, and SOAP's {:.3}",
            mean(group.iter().filter_map(|row| row.muon_over_kron)),
            mean(group.iter().filter_map(|row| row.soap_over_kron)),
        ))?;
    }
    for row in group.iter().filter(|row| row.kron_steps.is_none()) {
        let model = &row.model;
        print_line(format!(
            "  {model} never reaches AdamW's loss, and counts as taking three times the steps"
        ))?;
    }
    Ok(())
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
        print_means(title, &group)?;
        let bar = |row: &&TaskRow| {
            let remark = if row.kron_steps.is_none() { " (never)" } else { "" };
            Bar { label: format!("{}{remark}", row.model), length: row.sooner, mark: row.fewer_steps }
        };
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
