//! A linear model's data, from LIBSVM files or from images.

use std::path::Path;

use anyhow::{Result, ensure};
use nys_linear::{Dataset, Features, LibsvmReader, LinearModel};

use crate::idx::{Images, Split, holds_images};

/// The training set at `train`, and the test set at `test`, for a linear model. Pixels are divided
/// by 255. A folder gives its training files as `train`, and its test files as `test`. A `train` of `-` is standard input.
pub fn read_linear(train: &Path, test: Option<&Path>) -> Result<(Dataset, Option<Dataset>)> {
    let reader = LibsvmReader::new();
    if train == Path::new("-") {
        return Ok(reader.read_from(std::io::stdin(), "standard input", test)?);
    }
    let Some(test) = test else {
        return Ok((
            if holds_images(train) { pixels(train, Split::Train)? } else { reader.read(train)? },
            None,
        ));
    };
    ensure!(
        holds_images(train) == holds_images(test),
        "{} and {} are not of one format",
        train.display(),
        test.display()
    );
    if !holds_images(train) {
        return Ok(reader.read_pair(train, test).map(|(train, test)| (train, Some(test)))?);
    }
    let (train_set, test_set) = (pixels(train, Split::Train)?, pixels(test, Split::Test)?);
    let same_size = train_set.features().columns() == test_set.features().columns();
    ensure!(same_size, "the images of {} and {} differ in size", train.display(), test.display());
    Ok((train_set, Some(test_set)))
}

/// The rows at `path` for `model` to predict, and their labels if they have any. A folder gives its test files,
/// and `-` is standard input.
pub(crate) fn read_for_model(path: &Path, model: &LinearModel) -> Result<(Features, Option<Vec<f64>>)> {
    if path == Path::new("-") {
        return Ok(LibsvmReader::for_model(model).read_features_from(std::io::stdin(), "standard input")?);
    }
    if !holds_images(path) {
        return Ok(LibsvmReader::for_model(model).read_features(path)?);
    }
    let images = pixels(path, Split::Test)?;
    let (found, expected) = (images.features().columns(), model.columns());
    ensure!(
        found == expected || model.is_kernel(),
        "the images of {} have {found} values, and the model takes {expected}",
        path.display()
    );
    Ok((images.features().clone(), Some(images.labels().to_vec())))
}

fn pixels(path: &Path, split: Split) -> Result<Dataset> {
    let Images { pixels, labels, shape } = Images::read(path, split)?;
    let values = pixels.into_iter().map(|pixel| f32::from(pixel) / 255.0).collect();
    Ok(Dataset::new(
        Features::dense(values, shape.iter().product())?,
        labels.into_iter().map(f64::from).collect(),
    )?)
}
