//! The public data sets of the benchmarks, and their known optima.

use std::path::Path;

use anyhow::{Context, Result};
use nys_linear::{Dataset, LinearModelConfig};
use serde::Deserialize;

use nys_cli::data::read_linear;

/// A binary task, and where a data folder keeps it.
#[derive(Debug, Clone, Copy)]
pub struct KnownSet {
    /// Its name in `optima.tsv`.
    pub name: &'static str,
    /// Its training file, under the folder.
    pub train: &'static str,
    /// Its test file, if it has one.
    pub test: Option<&'static str>,
    /// Its positive classes, if it has more than two.
    pub positive: Option<&'static [f64]>,
}

impl KnownSet {
    /// The paper's five, then 20 Newsgroups.
    pub const ALL: [Self; 6] = [
        Self { name: "a9a", train: "a9a", test: Some("a9a.t"), positive: None },
        Self { name: "w8a", train: "w8a", test: Some("w8a.t"), positive: None },
        Self {
            name: "mnist",
            train: "mnist",
            test: Some("mnist"),
            positive: Some(&[0.0, 3.0, 6.0, 8.0, 9.0]),
        },
        Self {
            name: "cifar10",
            train: "cifar10/train_first4000.bin",
            test: Some("cifar10/test_first1000.bin"),
            positive: Some(&[2.0, 3.0, 4.0, 5.0, 6.0, 7.0]),
        },
        Self { name: "real-sim.3k", train: "real-sim.3k", test: None, positive: None },
        Self {
            name: "20news-tfidf.binary",
            train: "20news-tfidf.binary.gz",
            test: Some("20news-tfidf.binary.t.gz"),
            positive: None,
        },
    ];

    /// The one with this name.
    pub fn named(name: &str) -> Result<Self> {
        let names = Self::ALL.map(|set| set.name).join(", ");
        Self::ALL
            .into_iter()
            .find(|set| set.name == name)
            .with_context(|| format!("{name} is none of {names}"))
    }

    /// Its training set and, if `with_test` and it has one, its test set.
    pub fn read(&self, folder: &Path, with_test: bool) -> Result<(Dataset, Option<Dataset>)> {
        let test = self.test.filter(|_| with_test).map(|test| folder.join(test));
        read_linear(&folder.join(self.train), test.as_deref())
    }

    /// `config` with this task's positive classes.
    pub fn configure(&self, config: LinearModelConfig) -> LinearModelConfig {
        self.positive.map(<[f64]>::to_vec).into_iter().fold(config, LinearModelConfig::with_positive)
    }
}

/// The rows of a data folder's `optima.tsv`.
#[derive(Debug)]
pub struct Optima(Vec<Optimum>);

#[derive(Debug, Deserialize)]
struct Optimum {
    data: String,
    loss: String,
    lambda: f64,
    optimum: f64,
}

impl Optima {
    /// Reads the table in `folder`.
    pub fn read(folder: &Path) -> Result<Self> {
        let path = folder.join("optima.tsv");
        let rows = csv::ReaderBuilder::new()
            .delimiter(b'\t')
            .from_path(&path)
            .and_then(|mut table| table.deserialize().collect());
        Ok(Self(rows.with_context(|| format!("cannot read {}", path.display()))?))
    }

    /// The minimum of `mean(loss) + lambda / 2 * |w|^2`, if it is listed.
    pub fn get(&self, data: &str, loss: &str, lambda: f64) -> Option<f64> {
        self.0
            .iter()
            .find(|row| row.data == data && row.loss == loss && row.lambda == lambda)
            .map(|row| row.optimum)
    }
}
