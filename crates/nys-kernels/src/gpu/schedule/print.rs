//! A schedule as text.

use super::analysis::Analysis;
use super::rounds::schedule;
use crate::error::Fallback;
use crate::gpu::trace::graph::{Graph, Home, Id, Work};

/// A line for each launch, pass and operation of `graph`. A matrix is `%` and its number, and then its buffer, if any.
pub fn describe(graph: &Graph, shared_bytes: usize) -> Result<String, Fallback> {
    let mut lines = Vec::new();
    for round in schedule(&Analysis::new(graph), shared_bytes)? {
        lines.extend(round.filling.products.iter().map(|&index| operation(graph, index)));
        let grid = round.filling.grid;
        let [height, width] = grid.block;
        lines.extend(match (round.groups.is_empty(), grid.workgroups()) {
            (true, _) => None,
            (_, 1) => Some("launch of one workgroup".into()),
            (_, count) if grid.covers_frame => {
                Some(format!("launch of {count} blocks of {height} x {width}"))
            }
            (_, count) => Some(format!("launch of {count} pieces of thin matrices")),
        });
        for group in &round.groups {
            let [rows, columns] = graph.operations[group.operations[0]].domain;
            lines.push(format!("  pass over {rows} x {columns}"));
            lines.extend(group.operations.iter().map(|&index| format!("    {}", operation(graph, index))));
        }
    }
    Ok(lines.join("\n"))
}

fn operation(graph: &Graph, index: usize) -> String {
    let operation = &graph.operations[index];
    let name = match operation.work {
        Work::Sweep { .. } => "sweep",
        Work::Gather { .. } => "gather",
        Work::Project { .. } => "project",
        Work::Cholesky { .. } => "inverse_cholesky",
        Work::Matmul { .. } => "matmul",
    };
    let matrix = |id: Id| match graph.values[id].home {
        Home::Buffer(index) => format!("%{id}@{index}"),
        _ => format!("%{id}"),
    };
    let inputs: Vec<String> = operation.inputs().into_iter().map(|(id, _)| matrix(id)).collect();
    let outputs: Vec<String> = operation.outputs().into_iter().map(matrix).collect();
    format!("{} = {name}({})", outputs.join(", "), inputs.join(", "))
}
