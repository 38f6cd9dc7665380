//! A schedule as text.

use super::passes::{Task, tasks};
use crate::error::Fallback;
use crate::gpu::trace::graph::{Graph, Home, Id, Work};

/// A line for each launch, pass and operation of `graph`. A matrix is `%` and its number, and then its buffer, if any.
pub fn describe(graph: &Graph) -> Result<String, Fallback> {
    let mut lines = Vec::new();
    for task in tasks(graph)? {
        match task {
            Task::Matmul(index) => lines.push(operation(graph, index)),
            Task::Launch { strips, groups, .. } => {
                lines.push(strips.map_or("launch of one workgroup".into(), |strips| {
                    format!("launch of {} strips of {} {:?}", strips.count, strips.width, strips.side)
                        .to_lowercase()
                }));
                for group in groups {
                    let [rows, columns] = graph.operations[group.operations[0]].domain;
                    lines.push(format!("  pass over {rows} x {columns}"));
                    lines.extend(
                        group.operations.iter().map(|&index| format!("    {}", operation(graph, index))),
                    );
                }
            }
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
