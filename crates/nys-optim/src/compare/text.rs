//! A comparison in words, and as a table.

use std::fmt;

use super::answer::{Comparison, Shortfall, Standing};
use super::run::Run;
use crate::table::{percent, rounded, write_table};

/// Says that `optimizer` gave no loss, with one of its `runs` as an example.
pub(super) fn failure(optimizer: &str, runs: &[Run]) -> String {
    let own = || runs.iter().filter(|run| run.optimizer == optimizer);
    let lost = || own().filter(|run| run.loss.is_none());
    let example = lost().find(|run| run.failure.is_some()).or(lost().next_back());
    let example = example.map_or_else(|| "the budget allowed no run".into(), Run::to_string);
    format!("{optimizer} gave no loss in {} of {} runs ({example})", lost().count(), own().count())
}

/// Such as "A, B and C".
fn listed(mut items: Vec<String>) -> String {
    match items.pop() {
        Some(last) if !items.is_empty() => format!("{} and {last}", items.join(", ")),
        last => last.unwrap_or_default(),
    }
}

impl Comparison {
    /// The answer in words. An optimizer that failed altogether comes first.
    pub fn verdict(&self) -> String {
        let failures =
            self.with(Shortfall::Failed).map(|failed| failure(&failed.optimizer, &self.runs) + ".");
        let leaders: Vec<&Standing> =
            self.standings.iter().filter(|it| self.leaders.contains(&it.optimizer)).collect();
        let verdict = match leaders[..] {
            [] => self.why_undecided(),
            [winner] => self.win(winner),
            _ => self.tie(&leaders),
        };
        failures.chain([verdict]).collect::<Vec<_>>().join(" ")
    }

    fn with(&self, shortfall: Shortfall) -> impl Iterator<Item = &Standing> {
        self.standings.iter().filter(move |standing| standing.shortfall == Some(shortfall))
    }

    pub(super) fn unit(&self) -> &'static str {
        if self.runs.iter().any(|run| run.counts_epochs) { "epochs" } else { "steps" }
    }

    fn target_text(&self) -> String {
        rounded(self.target.unwrap_or(f64::NAN), 4)
    }

    fn win(&self, winner: &Standing) -> String {
        let (name, target, unit) = (&winner.optimizer, self.target_text(), self.unit());
        let (steps, rate) = (winner.steps.unwrap_or_default(), winner.rate.unwrap_or_default());
        let reaches = format!("in {steps} {unit} at a learning rate of {rate}");
        let others =
            self.standings[1..].iter().filter_map(|other| Some((other.time_saved?, &other.optimizer)));
        let lead = match others.max_by(|a, b| a.0.total_cmp(&b.0)) {
            _ if *winner != self.standings[0] => {
                let saved = percent(winner.time_saved.unwrap_or_default());
                format!("AdamW's loss of {target} {reaches}, and saves {saved} of the time")
            }
            Some((saved, next)) => {
                format!("a loss of {target} {reaches}, and {next} takes {} longer", percent(-saved))
            }
            None => format!("a loss of {target} {reaches}, and no other optimizer reached it"),
        };
        format!("{name} wins: it reaches {lead}. That is more than seeds and the clock could undo.")
    }

    fn tie(&self, leaders: &[&Standing]) -> String {
        let names =
            |standings: &[&Standing]| listed(standings.iter().map(|it| it.optimizer.clone()).collect());
        let (tied, target) = (names(leaders), self.target_text());
        let mut text = format!(
            "It is a tie between {tied}: in the time to a loss of {target}, they differ by no more than seeds and the clock could undo."
        );
        let ahead: Vec<&Standing> = leaders.iter().copied().filter(|leader| leader.exceeds_seeds).collect();
        if !ahead.is_empty() {
            text += &format!(" AdamW is slower than {}.", names(&ahead));
        }
        text
    }

    fn why_undecided(&self) -> String {
        let names = |shortfall| listed(self.with(shortfall).map(|it| it.optimizer.clone()).collect());
        let rate = |it: &Standing| Some(format!("{} for {}", it.rate?, it.optimizer));
        let rates = listed(self.standings.iter().filter_map(rate).collect());
        let known = if rates.is_empty() {
            String::new()
        } else {
            format!(" The best learning rates so far are {rates}.")
        };
        match [Shortfall::FlatLoss, Shortfall::RateAtLimit, Shortfall::Budget].map(names) {
            [flat, ..] if !flat.is_empty() => format!(
                "There is no winner: with {flat}, the loss hardly fell at any learning rate. Check that the function trains \
                 with what it is given, or make the runs longer."
            ),
            [_, at_limit, _] if !at_limit.is_empty() => format!(
                "There is no winner: for {at_limit}, the search for a learning rate stopped at its limit.{known} Start again from there."
            ),
            [.., unfinished] if !unfinished.is_empty() => format!(
                "There is no winner yet: the budget ran out.{known} Raise it with `with_runs`, or call again with the same store."
            ),
            _ => "There is no winner, as only AdamW is left.".into(),
        }
    }
}

impl Standing {
    fn row(&self, is_adamw: bool) -> [String; 8] {
        let or_dash = |cell: Option<String>| cell.unwrap_or_else(|| "-".into());
        let longest = self.rungs.last().filter(|_| self.shortfall.is_none()).map(|rung| rung.steps);
        let is_compared = !is_adamw && self.shortfall.is_none();
        [
            self.optimizer.clone(),
            or_dash(self.lowest.map(|rung| rounded(rung.median, 4))),
            or_dash(
                self.lowest
                    .map(|rung| format!("{} to {}", rounded(rung.lowest, 4), rounded(rung.highest, 4))),
            ),
            or_dash(self.rate.map(|rate| rate.to_string())),
            or_dash(self.steps.map(|steps| steps.to_string()).or(longest.map(|most| format!("over {most}")))),
            or_dash(self.seconds.map(|seconds| rounded(seconds, 3))),
            or_dash(self.time_saved.filter(|_| is_compared).map(percent)),
            or_dash(is_compared.then(|| if self.exceeds_seeds { "yes" } else { "no" }.into())),
        ]
    }
}

impl fmt::Display for Comparison {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        writeln!(f, "{}\n", self.verdict())?;
        let header = [
            "optimizer",
            "best loss",
            "its seeds",
            "learning rate",
            self.unit(),
            "seconds",
            "time saved",
            "beyond seeds",
        ];
        write_table(
            f,
            header,
            self.standings.iter().enumerate().map(|(index, standing)| standing.row(index == 0)),
        )?;

        write!(f, "\n{} runs, at the cost of {:.1} full ones.", self.runs.len(), self.cost)?;
        if self.stored_runs > 0 {
            write!(f, " {} of them came from the store.", self.stored_runs)?;
        }
        let failures: Vec<&Run> = self.runs.iter().filter(|run| run.failure.is_some()).collect();
        let diverged = self.runs.iter().filter(|run| run.loss.is_none()).count() - failures.len();
        if diverged > 0 {
            write!(f, " {diverged} diverged.")?;
        }
        if let Some(first) = failures.first() {
            write!(f, "\n{} failed. The first was {first}", failures.len())?;
        }
        if self.rounds_steps {
            write!(
                f,
                "\nRuns of different lengths had equal losses, so the function seems to round its steps. "
            )?;
            write!(f, "Only the longest of those counts, and nothing is interpolated.")?;
        }
        self.store_failure.iter().try_for_each(|failure| write!(f, "\nNot stored: {failure}"))
    }
}
