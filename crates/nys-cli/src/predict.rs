//! `nys predict`.

pub use crate::options::predict::Args;
use crate::{linear, network};

/// Runs the command.
pub fn run(args: &Args) -> anyhow::Result<()> {
    let is_network = args.model.is_dir()
        || args.model.extension().is_some_and(|ending| ending == "bpk") && !is_json(&args.model);
    if is_network { network::predict::run(args) } else { linear::predict::run(args) }
}

/// A linear model's file may have any name.
fn is_json(path: &std::path::Path) -> bool {
    let mut first = [0];
    std::fs::File::open(path).and_then(|mut file| std::io::Read::read_exact(&mut file, &mut first)).is_ok()
        && first == *b"{"
}
