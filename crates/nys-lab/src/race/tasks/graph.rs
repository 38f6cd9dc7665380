//! The task on a graph.

use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use burn::tensor::{Device, Tensor, TensorData};
use nys_cli::data::{Samples, Task};
use nys_linear::LibsvmReader;

use super::tables::classified_rows;
use super::text::read_text;
use crate::race::loaded_task::LoadedTask;
use crate::race::models::Model;
use crate::race::models::graph::GraphNetwork;

/// Cora's first papers are for training, the next for validation, and the last for the test.
const TRAINED_ON: usize = 640;
const VALIDATED_ON: usize = 500;
const TESTED_ON: usize = 1000;

/// Classifying the papers of Cora by their words and citations.
pub fn cora(folder: &Path, device: &Device) -> Result<LoadedTask> {
    let data = LibsvmReader::new().read(folder.join("papers.svm"))?;
    let papers = classified_rows(&data, data.features().columns(), &[&data])?;
    let count = papers.count();
    ensure!(count >= TRAINED_ON + VALIDATED_ON + TESTED_ON, "{count} papers are too few to split");
    let part = |nodes: Range<usize>| {
        let mut rows = Samples::rows(1);
        nodes.for_each(|node| rows.push(&[node as f32], [papers.labels[node]]));
        rows
    };
    let task = Task::new(part(0..TRAINED_ON), part(count - TESTED_ON..count));
    let validation = part(TRAINED_ON..TRAINED_ON + VALIDATED_ON);

    let (classes, width) = (papers.labels.iter().max().map_or(0, |&top| top as usize + 1), papers.width());
    let links = read_links(&folder.join("links.txt"), count)?;
    let links = Tensor::<2>::from_data(TensorData::new(links, [count, count]), device);
    let root_degrees = links.clone().sum_dim(1).sqrt();
    let mixing = links / root_degrees.clone() / root_degrees.transpose();
    let words = Tensor::<2>::from_data(TensorData::new(papers.inputs, [count, width]), device);
    let word_shares = words.clone() / words.sum_dim(1).clamp_min(1.0);
    let mixed_features = mixing.clone().matmul(word_shares);
    let build = move |device: &_| {
        Ok(Model::Graph(GraphNetwork::new(mixing.clone(), mixed_features.clone(), classes, device)))
    };
    Ok(LoadedTask { task, validation, build: Box::new(build) })
}

/// A symmetric matrix with a 1 for each link, and for each node with itself, `[nodes, nodes]`.
fn read_links(path: &Path, nodes: usize) -> Result<Vec<f32>> {
    let mut links = vec![0.0; nodes * nodes];
    (0..nodes).for_each(|node| links[node * nodes + node] = 1.0);
    for (number, line) in (1..).zip(read_text(path)?.lines()).filter(|(_, line)| !line.trim().is_empty()) {
        let node = |word: &str| word.parse::<usize>().ok().filter(|&node| node < nodes);
        let ends: Option<Vec<usize>> = line.split_whitespace().map(node).collect();
        let [from, to] = ends.and_then(|ends| <[usize; 2]>::try_from(ends).ok()).with_context(|| {
            format!("{}, line {number}: `{line}` is not two numbers below {nodes}", path.display())
        })?;
        links[from * nodes + to] = 1.0;
        links[to * nodes + from] = 1.0;
    }
    Ok(links)
}
