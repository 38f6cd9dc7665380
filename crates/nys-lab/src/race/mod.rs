//! `nys-lab race`: how soon NysKron reaches the test loss of tuned AdamW.

mod averaging;
mod constant;
mod contender;
mod keys;
mod loaded_task;
mod models;
mod report;
mod search;
mod single;
mod soap;
mod standings;
mod tasks;
mod trial;

use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::Result;
use clap::ValueEnum;

pub use soap::{Soap, SoapState};

use crate::backend::Backend;
use crate::output::{name, print_line, say};
use crate::results::Results;
use contender::Contender;
use search::Search;
use single::SingleRun;
use standings::{Baselines, Standings, StepSeconds, Steps};
use tasks::{Sources, TaskName};

/// The options of `nys-lab race`.
#[derive(Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("sized").args(["only", "averaging"]))]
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
    /// A long text, compressed by gzip: gcide.dict.dz of Debian's dict-gcide
    #[arg(long)]
    dictionary: Option<PathBuf>,
    /// A folder that holds all-MiniLM-L6-v2/ and resnet18.a1_in1k/ [default: fetch them from Hugging Face]
    #[arg(long)]
    weights: Option<PathBuf>,
    /// The tasks [default: all that this build has, but those on a --dictionary that is not given; without --data, mlp, cnn and transformer]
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
    /// Start that from the task's first learning rate times this
    #[arg(long, requires = "compare", default_value_t = 1.0)]
    start_at: f64,
    /// Race AdamW against itself, in place of NysKron. The race and --compare should then find a tie
    #[arg(long, conflicts_with_all = ["time_only", "steps_only", "baselines_only", "only", "averaging"])]
    tie: bool,
    /// In place of the race, set one averaged run at a constant learning rate beside three runs that decay
    #[arg(long, conflicts_with_all = ["time_only", "steps_only", "baselines_only", "compare", "only"])]
    averaging: bool,
    #[command(flatten)]
    single: SingleRun,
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
        dictionary: args.dictionary.clone(),
        weights: args.weights.clone(),
    };
    let is_at_hand = |task: &TaskName| {
        (cfg!(feature = "pretrained") || !task.is_pretrained())
            && (args.dictionary.is_some() || !task.is_on_dictionary())
    };
    let tasks = match (args.models.is_empty(), &args.data) {
        (false, _) => args.models.clone(),
        (true, Some(_)) => TaskName::value_variants().iter().copied().filter(is_at_hand).collect(),
        (true, None) => vec![TaskName::Mlp, TaskName::Cnn, TaskName::Transformer],
    };
    let (mut all, mut averaged) = (Vec::new(), Vec::new());
    for task in tasks {
        let search = Search::new(task, &sources, &device, &results)?;
        let with_rivals = args.rivals.race_on(task) && !args.no_rivals_on.contains(&task);
        let task = name(&task);
        if let Some(contender) = args.single.only {
            print_line(format!("{task}, {}", args.single.run(&search, contender)?))?;
        } else if args.averaging {
            let whole = args.single.steps.map_or(search.task.plan().steps, NonZeroUsize::get);
            for contender in [Contender::NysKron, Contender::ADAMW[0]] {
                let rows = averaging::compare(&search, contender, whole)?;
                let (ratio, time) =
                    (report::mean(rows.iter().map(|row| row.steps_ratio)), 100.0 * rows[0].time_share);
                let optimizer = contender.name();
                print_line(format!(
                    "{task}, {optimizer}: the average needs {ratio:.2} times the steps, and adds {time:.1}% to each"
                ))?;
                averaged.extend(rows);
            }
        } else if args.compare {
            print_line(format!("{task}: {}\n", search.compare(args.start_at, args.tie)?))?;
        } else if args.tie {
            let gain = Baselines::find(&search, false)?.gain_over_itself(&search)?;
            print_line(format!(
                "{task}: on its own ladder, AdamW takes {gain:.2} times its steps on NysKron's"
            ))?;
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
            let verdict = report::verdict(gain, ["fewer steps", "more steps"]);
            let worth = steps.worth_at_constant_rate;
            print_line(format!(
                "{task}: {verdict}. At a low constant learning rate, a step is worth {worth:.2} of AdamW's"
            ))?;
        } else {
            let standings = Standings::find(&search, with_rivals)?;
            let sooner = standings.steps.kron.steps.map(|_| standings.kron().sooner());
            print_line(format!("{task}: {}", report::verdict(sooner, ["less time", "more time"])))?;
            all.push(standings);
        }
    }
    if !averaged.is_empty() {
        results.table("averaging", &averaged)?;
    }
    if all.is_empty() { Ok(()) } else { report::write(&all, &results) }
}
