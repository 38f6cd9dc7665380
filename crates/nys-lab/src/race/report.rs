//! The race's tables, plot and summary.

use anyhow::Result;
use serde::Serialize;

use super::contender::Contender;
use super::search::Measured;
use super::standings::{Finish, Standings, Steps};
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
    weight_decay: f32,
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
    fewer_steps_at_constant_rate: f64,
    /// The rivals' figures are absent where they took no part, and their steps also where they never arrive.
    muon_steps: Option<f64>,
    muon_fewer_steps: Option<f64>,
    muon_sooner: Option<f64>,
    soap_steps: Option<f64>,
    soap_fewer_steps: Option<f64>,
    soap_sooner: Option<f64>,
    /// This and the next three are ratios of test losses.
    swapped_over_adamw: f64,
    low_rate_over_adamw: f64,
    high_rate_over_adamw: f64,
    half_steps_over_adamw: f64,
    /// Whether the swap's median is no higher than AdamW's worst seed.
    swapped_within_seeds: bool,
    /// The seeds that diverge at the high rate.
    adamw_diverging: usize,
    kron_diverging: usize,
}

fn run_rows(standings: &Standings) -> Vec<RunRow> {
    let row = |measured: &Measured, role| {
        let trial = measured.trial;
        let (beta_2, epsilon) = match trial.contender {
            Contender::AdamW { beta_2, epsilon } => (Some(beta_2), Some(epsilon)),
            _ => (None, None),
        };
        let step = standings.seconds.of(trial.contender);
        RunRow {
            model: name(&standings.task),
            optimizer: trial.contender.name(),
            role,
            steps: trial.steps,
            lr: trial.rate,
            weight_decay: trial.weight_decay,
            beta_2,
            epsilon,
            step_ms: step.map(|step| 1e3 * step),
            seconds: step.map(|step| trial.steps as f64 * step),
            test_loss: measured.median,
            lowest_test_loss: measured.lowest,
            highest_test_loss: measured.highest,
        }
    };
    let Steps { baselines, swapped, low_rate, high_rate, kron, .. } = &standings.steps;
    let rivals = baselines.rivals.iter().flatten().flat_map(|ladder| &ladder.rungs);
    let rungs = baselines.ladder.rungs[1..].iter().chain(&kron.rungs).chain(rivals);
    let mut rows = vec![row(&baselines.tuned, "target")];
    rows.extend(rungs.map(|rung| row(rung, "ladder")));
    rows.push(row(swapped, "at AdamW's rate and steps"));
    rows.extend([&baselines.low_rate, low_rate].map(|run| row(run, "at a quarter of the rate")));
    rows.extend([&baselines.high_rate, high_rate].map(|run| row(run, "at four times the rate")));
    rows
}

fn task_row(standings: &Standings) -> TaskRow {
    let steps = &standings.steps;
    let (baselines, kron) = (&steps.baselines, standings.kron());
    let target = baselines.tuned;
    let [muon, soap] = standings.rivals().map_or([None; 2], |rivals| rivals.map(Some));
    TaskRow {
        model: name(&standings.task),
        set_aside: standings.task.is_set_aside(),
        target_loss: target.median,
        adamw_steps: baselines.ladder.steps.map(f64::round),
        kron_steps: kron.steps.map(f64::round),
        fewer_steps: kron.fewer_steps,
        step_cost: kron.step_cost,
        sooner: kron.sooner(),
        fewer_steps_at_constant_rate: steps.worth_at_constant_rate,
        muon_steps: muon.and_then(|muon| muon.steps).map(f64::round),
        muon_fewer_steps: muon.map(|muon| muon.fewer_steps),
        muon_sooner: muon.map(Finish::sooner),
        soap_steps: soap.and_then(|soap| soap.steps).map(f64::round),
        soap_fewer_steps: soap.map(|soap| soap.fewer_steps),
        soap_sooner: soap.map(Finish::sooner),
        swapped_over_adamw: steps.swapped.median / target.median,
        low_rate_over_adamw: steps.low_rate.median / baselines.low_rate.median,
        high_rate_over_adamw: steps.high_rate.median / baselines.high_rate.median,
        half_steps_over_adamw: steps.at_half().median / target.median,
        swapped_within_seeds: steps.swapped.median <= target.highest,
        adamw_diverging: baselines.diverging_seeds,
        kron_diverging: steps.diverging_seeds,
    }
}

/// What NysKron needs to reach AdamW's loss. `gain` is AdamW's need over NysKron's, or `None` if NysKron
/// never gets there. `less` and `more` name the need.
pub fn verdict(gain: Option<f64>, [less, more]: [&str; 2]) -> String {
    match gain {
        Some(gain) if gain >= 1.0 => format!("NysKron reaches AdamW's loss in {gain:.2} times {less}"),
        Some(gain) => format!("NysKron reaches AdamW's loss in {:.2} times {more}", 1.0 / gain),
        None => "NysKron does not reach AdamW's loss, even in twice as many steps".into(),
    }
}

/// The geometric mean.
pub fn mean(figures: impl Iterator<Item = f64>) -> f64 {
    let logarithms: Vec<f64> = figures.map(f64::ln).collect();
    (logarithms.iter().sum::<f64>() / logarithms.len() as f64).exp()
}

/// Prints one optimizer's means over its `finishes`, each with its task's name.
fn print_means(optimizer: &str, finishes: &[(String, Finish)]) -> Result<()> {
    let Some((worst_task, worst)) = finishes.iter().min_by(|a, b| a.1.sooner().total_cmp(&b.1.sooner()))
    else {
        return Ok(());
    };
    let mean_of = |figure: fn(Finish) -> f64| mean(finishes.iter().map(|(_, finish)| figure(*finish)));
    print_line(format!(
        "  {optimizer}, on {} tasks: AdamW takes {:.2} times its time, and {:.2} times its steps. The lowest ratio \
         of times is {:.2}, on {worst_task}.",
        finishes.len(),
        mean_of(Finish::sooner),
        mean_of(|finish| finish.fewer_steps),
        worst.sooner(),
    ))?;
    for (task, _) in finishes.iter().filter(|(_, finish)| finish.steps.is_none()) {
        print_line(format!(
            "    On {task} it never reaches AdamW's loss, and counts as taking three times the steps."
        ))?;
    }
    Ok(())
}

/// Prints every optimizer's means over `group`. Where the rivals raced on a part of it, NysKron's means over
/// that part follow.
fn print_group(title: &str, group: &[&Standings]) -> Result<()> {
    let finishes = |of: &dyn Fn(&Standings) -> Option<Finish>| -> Vec<(String, Finish)> {
        group.iter().filter_map(|standings| Some((name(&standings.task), of(standings)?))).collect()
    };
    print_line(format!("{title}:"))?;
    print_means("NysKron", &finishes(&|standings| Some(standings.kron())))?;
    let worth = mean(group.iter().map(|standings| standings.steps.worth_at_constant_rate));
    print_line(format!("    At a low constant learning rate, AdamW takes {worth:.2} times its steps."))?;
    print_means("Muon", &finishes(&|standings| standings.rivals().map(|[muon, _]| muon)))?;
    print_means("SOAP", &finishes(&|standings| standings.rivals().map(|[_, soap]| soap)))?;
    let beside_rivals = finishes(&|standings| standings.rivals().map(|_| standings.kron()));
    if beside_rivals.len() < group.len() {
        print_means("NysKron beside them", &beside_rivals)?;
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
        let in_group = |standings: &&Standings| standings.task.is_set_aside() == set_aside;
        print_group(title, &all.iter().filter(in_group).collect::<Vec<_>>())?;
        let bar = |row: &&TaskRow| {
            let remark = if row.kron_steps.is_none() { " (never)" } else { "" };
            Bar { label: format!("{}{remark}", row.model), length: row.sooner, mark: row.fewer_steps }
        };
        groups.push((title.to_string(), group.iter().map(bar).collect()));
    }
    let chart = BarChart {
        title: "Time to tuned AdamW's test loss: AdamW's over NysKron's",
        mark_label: "the same in steps",
        groups,
    };
    results.table("race", &all.iter().flat_map(run_rows).collect::<Vec<_>>())?;
    results.table("race-summary", &tasks)?;
    results.write("race.svg", chart.render()?.as_bytes())
}
