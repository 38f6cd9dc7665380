//! Does NysKron pay on this model? `Compare` tunes it beside AdamW and Muon, on real handwritten digits.
//!
//! With a file's name as its argument, it keeps its runs there, and repeats none of them the next time.

mod common;

use burn::module::ParamGroup;
use burn::optim::{AdamWConfig, AdjustLrFn, MuonConfig};
use nys_optim::Compare;

fn main() -> Result<(), nys_optim::Error> {
    let device = common::device();
    let (train_digits, test_digits) = common::digits();
    let train = |optim, rate, steps, seed| {
        let (model, _) = common::train(optim, rate, steps, seed, &train_digits, &device);
        model.score(&test_digits, &device).0
    };
    // Muon takes only the hidden matrix. Its steps are scaled to the size of AdamW's, so that both share a rate.
    let muon = || {
        let muon = MuonConfig::new().with_adjust_lr_fn(AdjustLrFn::MatchRmsAdamW).build();
        AdamWConfig::new().init().with_group(ParamGroup::from_predicate("hidden.weight"), muon, None)
    };

    let mut compare = Compare::new(0.01, 220).with_rival("Muon", muon);
    if let Some(path) = std::env::args_os().nth(1) {
        compare = compare.with_store(path);
    }
    println!("{}", compare.with_progress(|run| eprintln!("{run}")).run(train)?);
    Ok(())
}
