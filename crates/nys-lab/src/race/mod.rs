//! `nys-lab race`: how soon NysKron reaches the test loss of tuned AdamW.

mod contender;
mod keys;
mod loaded_task;
mod models;
mod report;
mod search;
mod soap;
mod standings;
mod tasks;
mod trial;

use std::path::PathBuf;

use anyhow::Result;
use clap::ValueEnum;

pub use soap::{Soap, SoapState};

use crate::backend::Backend;
use crate::output::{name, print_line, say};
use crate::results::Results;
use search::Search;
use standings::{Baselines, Standings, StepSeconds, Steps};
use tasks::{Sources, TaskName};

/// The options of `nys-lab race`.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The folder of Fashion-MNIST
    #[arg(long)]
    images: Option<PathBuf>,
    /// A text file [default: shakespeare.txt in --data]
    #[arg(long)]
    text: Option<PathBuf>,
    /// The folder of the other data sets
    #[arg(long)]
    data: Option<PathBuf>,
    /// A folder that holds all-MiniLM-L6-v2/ and resnet18.a1_in1k/ [default: fetch them from Hugging Face]
    #[arg(long)]
    weights: Option<PathBuf>,
    /// The tasks [default: all that this build has; without --data, mlp, cnn and transformer]
    #[arg(long, value_enum, value_delimiter = ',')]
    models: Vec<TaskName>,
    /// The tasks on which Muon and SOAP race too
    #[arg(long, value_enum, default_value = "all")]
    rivals: Rivals,
    /// Tasks on which they do not, whatever --rivals says
    #[arg(long, value_enum, value_delimiter = ',')]
    no_rivals_on: Vec<TaskName>,
    /// Only time the steps: the one part that needs an idle machine
    #[arg(long)]
    time_only: bool,
    /// Only count the steps to AdamW's loss, which needs no clock
    #[arg(long, conflicts_with = "time_only")]
    steps_only: bool,
    /// Only train with AdamW, Muon and SOAP, whose stored runs outlast a change to NysKron
    #[arg(long, conflicts_with_all = ["time_only", "steps_only"])]
    baselines_only: bool,
    /// In place of the race, run the library's `Compare` with its defaults, and print its answers
    #[arg(long, conflicts_with_all = ["time_only", "steps_only", "baselines_only"])]
    compare: bool,
    /// Where results go; finished runs found there are not repeated
    #[arg(long, default_value = "results/race")]
    out: PathBuf,
    #[arg(long, value_enum)]
    backend: Option<Backend>,
}

/// Where Muon and SOAP take part.
#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Rivals {
    All,
    SetAside,
    None,
}

impl Rivals {
    fn race_on(self, task: TaskName) -> bool {
        self == Self::All || (self == Self::SetAside && task.is_set_aside())
    }
}

/// Runs the command.
pub fn run(args: &Args) -> Result<()> {
    let (results, device) = (Results::open(&args.out)?, args.backend.unwrap_or_default().device()?);
    results.check(&[&args.text])?;
    let sources = Sources {
        images: args.images.clone(),
        text: args.text.clone(),
        data: args.data.clone(),
        weights: args.weights.clone(),
    };
    let is_built = |task: &TaskName| cfg!(feature = "pretrained") || !task.is_pretrained();
    let tasks = match (args.models.is_empty(), &args.data) {
        (false, _) => args.models.clone(),
        (true, Some(_)) => TaskName::value_variants().iter().copied().filter(is_built).collect(),
        (true, None) => vec![TaskName::Mlp, TaskName::Cnn, TaskName::Transformer],
    };
    let mut all = Vec::new();
    for task in tasks {
        let search = Search::new(task, &sources, &device, &results)?;
        let with_rivals = args.rivals.race_on(task) && !args.no_rivals_on.contains(&task);
        let task = name(&task);
        if args.compare {
            print_line(format!("{task}: {}\n", search.compare()?))?;
        } else if args.time_only {
            let StepSeconds { adamw, kron, .. } = StepSeconds::find(&search, with_rivals)?;
            say!(
                "{task}: a step takes {:.2} ms with AdamW, {:.2} times that with NysKron",
                1e3 * adamw,
                kron / adamw
            );
        } else if args.baselines_only {
            let target = Baselines::find(&search, with_rivals)?.tuned.median;
            print_line(format!("{task}: AdamW's test loss is {target:.4}"))?;
        } else if args.steps_only {
            let steps = Steps::find(&search, with_rivals)?;
            let gain = steps.kron.steps.map(|_| steps.gain(&steps.kron));
            print_line(format!("{task}: {}", report::verdict(gain, ["fewer steps", "more steps"])))?;
        } else {
            let standings = Standings::find(&search, with_rivals)?;
            let sooner = standings.steps.kron.steps.map(|_| standings.kron().sooner());
            print_line(format!("{task}: {}", report::verdict(sooner, ["less time", "more time"])))?;
            all.push(standings);
        }
    }
    if all.is_empty() { Ok(()) } else { report::write(&all, &results) }
}
