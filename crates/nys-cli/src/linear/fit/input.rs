//! Reading the data of `nys fit`, and the settings that depend on it.

use anyhow::{Context, Result};
use nys_linear::{ClassWeights, Dataset, LinearLoss, LinearModelConfig, Notice, Table, TableReader};

use super::args::{Args, GivenClassWeights};
use crate::linear::read::read_linear;
use crate::options::dialect::{all_names, read_table};
use crate::output::say;

pub(super) struct Input {
    pub train: Dataset,
    pub test: Option<Dataset>,
    /// The training rows, if they are a table.
    pub table: Option<Table>,
}

/// Whether the summary gives this notice. Any other is printed before the fit.
pub(super) fn is_for_summary(notice: &Notice) -> bool {
    matches!(notice, Notice::Filled { .. } | Notice::Encoding(_))
}

impl Input {
    pub fn read(args: &Args) -> Result<Self> {
        let Some(target) = &args.target else {
            let (train, test) = read_linear(&args.data, args.test.as_deref())?;
            return Ok(Self { train, test, table: None });
        };
        let is_regression = args.loss() == Some(LinearLoss::LeastSquares) && args.positive.is_empty();
        let reader =
            if is_regression { TableReader::for_values(target) } else { TableReader::for_classes(target) };
        let reader =
            reader.with_ignored(all_names(&args.ignore)).with_categories(all_names(&args.categories));
        let as_written = |reader| {
            args.weight_column.iter().fold(args.dialect.apply(reader), TableReader::with_weight_column)
        };
        let table =
            read_table(&as_written(reader.with_kept_classes(all_names(&args.keep_class))), &args.data)?;
        for notice in table.notices().iter().filter(|notice| !is_for_summary(notice)) {
            say!("note: {notice}");
        }
        let read_test = |path: &std::path::PathBuf| -> Result<Dataset> {
            let test = read_table(&as_written(TableReader::for_table(&table)), path)?;
            test.notices().iter().for_each(|notice| say!("note: in {}, {notice}", path.display()));
            Ok(test.dataset().with_context(|| format!("cannot test on {}", path.display()))?.clone())
        };
        let test = args.test.as_ref().map(read_test).transpose()?;
        Ok(Self { train: table.dataset()?.clone(), test, table: Some(table) })
    }

    /// `config` with the options that name classes. For more than two classes that are words, the default loss is
    /// softmax.
    pub fn complete(&self, args: &Args, mut config: LinearModelConfig) -> Result<LinearModelConfig> {
        let classes = self.table.as_ref().map(Table::class_names).unwrap_or_default();
        let are_words = classes.iter().any(|class| class.contains(char::is_alphabetic));
        if !args.positive.is_empty() {
            config = config.with_positive(
                all_names(&args.positive).map(|name| self.label(name)).collect::<Result<_>>()?,
            );
        } else if args.loss().is_none() && classes.len() > 2 && are_words {
            config = config.with_loss(LinearLoss::Softmax);
        }
        Ok(match &args.class_weights {
            None => config,
            Some(GivenClassWeights::Balanced) => config.with_class_weights(ClassWeights::Balanced),
            Some(GivenClassWeights::Pairs(pairs)) => {
                let pairs = pairs.iter().map(|(name, weight)| Ok((self.label(name)?, *weight)));
                config.with_class_weights(ClassWeights::Given(pairs.collect::<Result<_>>()?))
            }
        })
    }

    fn label(&self, name: &str) -> Result<f64> {
        match &self.table {
            Some(table) => Ok(table.label_of(name)?),
            None => name.parse().ok().with_context(|| format!("the label {name:?} is not a number")),
        }
    }

    pub fn notices(&self) -> &[Notice] {
        self.table.as_ref().map_or(&[], Table::notices)
    }
}
