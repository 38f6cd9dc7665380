use burn::tensor::DType;

use super::grid::{Grid, MOST_SHARED_BYTES, Sides};
use super::ir::{Action, Command, Launch, Memory, View};
use super::lower::lower;
use super::print::describe;
use crate::error::Fallback;
use crate::gpu::trace::tracer::{Matrix, Trace, Tracer};
use crate::lane::Lane;
use crate::machine::Machine;
use crate::operands::Factor::{Plain, Transposed};
use crate::operands::Source::{EachColumn, EachRow, Of, Product, Take};
use crate::operands::{Output, Side};

const LARGE: [usize; 3] = [1, 320, 640];
const SMALL: [usize; 3] = [1, 32, 64];

/// The trace of a step that changes the first matrix, and reads the second.
fn trace(dims: [usize; 3], step: impl FnOnce(&&Tracer, &mut Matrix, Matrix)) -> Result<Trace, Fallback> {
    let tracer = Tracer::new(dims, DType::F32, 0);
    let (mut weights, gradient) = (tracer.given(DType::F32, true), tracer.given(DType::F32, false));
    step(&&tracer, &mut weights, gradient);
    tracer.keep(&weights, DType::F32);
    tracer.finish()
}

fn printed(dims: [usize; 3], step: impl FnOnce(&&Tracer, &mut Matrix, Matrix)) -> String {
    describe(&trace(dims, step).unwrap().graph, MOST_SHARED_BYTES).unwrap()
}

fn tasks(schedule: &str) -> Vec<&str> {
    schedule.lines().filter(|line| !line.starts_with(' ')).collect()
}

/// Divides by the sums of the gradient's squares that `output` names.
fn normalised(output: Output) -> impl FnOnce(&&Tracer, &mut Matrix, Matrix) {
    move |m, weights, gradient| {
        let sums = m.sum(output, [Of(&gradient)], |[entry]| entry.square());
        let sums = match output {
            Output::Sums(Side::Rows) => EachRow(&sums),
            Output::Sums(Side::Columns) => EachColumn(&sums),
            _ => Of(&sums),
        };
        m.update(weights, [Of(&gradient), sums], |weight, [entry, sum]| weight - entry / sum);
    }
}

#[test]
fn entrywise_operations_share_a_pass_and_store_only_the_result() {
    let step = |m: &&Tracer, weights: &mut Matrix, gradient: Matrix| {
        let halved = m.map([Of(&gradient)], |[entry]| entry * 0.5);
        m.update(weights, [Take(halved)], |weight, [entry]| weight - entry);
    };
    let expected = "launch of 50 blocks of 32 x 128
  pass over 320 x 640
    %2@2 = sweep(%1@1)
    %3@0 = sweep(%2@2, %0@0)";
    assert_eq!(printed(LARGE, step), expected);

    let program = lower(&trace(LARGE, step).unwrap().graph, MOST_SHARED_BYTES).unwrap();
    let [Command::Launch(launch)] = &program.commands[..] else { panic!("{program:?}") };
    assert_eq!(
        launch.bindings,
        [(Memory::Given(1), false), (Memory::Given(0), false), (Memory::Buffer(0), true)]
    );
}

#[test]
fn a_sum_within_a_block_needs_no_second_launch() {
    let of = |dims, side| printed(dims, normalised(Output::Sums(side)));
    assert_eq!(tasks(&of([1, 640, 256], Side::Rows)), ["launch of 40 blocks of 16 x 256"]);
    assert_eq!(tasks(&of([1, 256, 640], Side::Columns)), ["launch of 40 blocks of 256 x 16"]);
}

#[test]
fn every_grid_fills_a_large_device() {
    for (frame, least) in [([768, 768], 128), ([768, 3072], 512), ([50_257, 768], 512), ([1, 1 << 20], 512)] {
        let grids = Grid::covering(frame);
        assert!(!grids.is_empty() && grids.iter().all(|grid| grid.blocks(Sides::BOTH) >= least), "{grids:?}");
    }
}

/// Makes a thin matrix from the gradient orthonormal, and adds its projector to the weights.
fn orthonormalised(m: &&Tracer, weights: &mut Matrix, gradient: Matrix) {
    let vectors = m.zeros([8, m.shape(weights)[0]]);
    let [basis, _] = m.orthonormalise(m.project(&gradient, &vectors, Side::Rows));
    m.update(weights, [Product(&vectors, &basis)], |weight, [entry]| weight + entry);
}

fn launches(dims: [usize; 3], shared_bytes: usize) -> Vec<Launch> {
    let program = lower(&trace(dims, orthonormalised).unwrap().graph, shared_bytes).unwrap();
    let launch = |command| if let Command::Launch(launch) = command { Some(launch) } else { None };
    program.commands.into_iter().filter_map(launch).collect()
}

#[test]
fn gram_matrices_are_added_up_in_parallel() {
    let workgroups: Vec<usize> =
        launches([1, 768, 3072], MOST_SHARED_BYTES).iter().map(|launch| launch.workgroups).collect();
    assert!(workgroups.len() == 4 && workgroups.iter().all(|&count| count >= 48), "{workgroups:?}");
}

#[test]
fn what_passes_between_threads_of_a_launch_is_in_shared_memory() {
    let [launch] = &launches(SMALL, MOST_SHARED_BYTES)[..] else { panic!("a small matrix takes one launch") };
    assert!(launch.bindings.iter().all(|&(memory, _)| memory != Memory::Arena), "{:?}", launch.bindings);
    let grams = launch.kernel.code.steps.iter().filter_map(|step| match step.action {
        Action::Cholesky { gram, .. } => Some(gram.view),
        _ => None,
    });
    assert_eq!(grams.collect::<Vec<_>>(), [View::Shared; 2]);
}

#[test]
fn less_shared_memory_takes_more_launches_and_too_little_is_refused() {
    let dims = [1, 64, 256];
    let (roomy, tight) = (launches(dims, MOST_SHARED_BYTES), launches(dims, 8 << 10));
    assert!(roomy.len() == 1 && tight.len() > 1);
    assert!(tight.iter().all(|launch| 16 * launch.kernel.code.shared_length <= 4 << 10));
    let graph = trace(dims, orthonormalised).unwrap().graph;
    assert_eq!(lower(&graph, 4 << 10).unwrap_err(), Fallback::Limit("shared memory"));
}

#[test]
fn a_sum_across_blocks_is_gathered_in_the_next_launch() {
    let schedule = printed(LARGE, normalised(Output::Total));
    let launches: Vec<&str> = schedule.split("launch").skip(1).collect();
    assert_eq!(launches.iter().map(|launch| launch.contains("gather")).collect::<Vec<_>>(), [false, true]);
}

#[test]
fn a_small_matrix_takes_one_launch() {
    assert_eq!(tasks(&printed(SMALL, normalised(Output::Total))), ["launch of one workgroup"]);
}

#[test]
fn a_buffer_is_written_over_only_after_its_last_reader() {
    // The change of the weights is ready at once, but a sweep that waits for a sum reads the old ones.
    let schedule = printed(LARGE, |m, weights, gradient| {
        let total = m.sum(Output::Total, [Of(&gradient)], |[entry]| entry);
        m.sum(Output::Total, [Of(&*weights), Of(&total)], |[weight, total]| weight * total);
        m.update(weights, [], |weight, []| weight * 0.5);
    });
    let place = |text: &str| schedule.find(text).unwrap_or_else(|| panic!("no {text} in\n{schedule}"));
    assert!(place("sweep(%0@0, %3)") < place("@0 = sweep(%0@0)"), "{schedule}");
}

#[test]
fn a_dropped_matrix_gives_its_buffer_to_the_next() {
    let trace = trace(LARGE, |m, weights, gradient| {
        let mut direction = gradient;
        for _ in 0..4 {
            let total = m.sum(Output::Total, [Of(&direction)], |[entry]| entry.abs());
            direction = m.map([Take(direction), Of(&total)], |[entry, total]| entry / total);
        }
        m.update(weights, [Take(direction)], |weight, [entry]| weight - entry);
    });
    assert_eq!(trace.unwrap().buffers.iter().filter(|buffer| !buffer.is_given).count(), 1);
}

#[test]
fn matrix_products_run_between_the_launches_that_write_and_read_them() {
    for dims in [SMALL, LARGE] {
        let schedule = printed(dims, |m, weights, gradient| {
            let halved = m.map([Take(gradient)], |[entry]| entry * 0.5);
            let gram = m.matmul(Plain(&halved), Transposed(&halved));
            let cubed = m.matmul(Plain(&gram), Plain(&halved));
            m.update(weights, [Take(cubed)], |weight, [entry]| weight - entry);
        });
        let tasks: Vec<&str> =
            tasks(&schedule).into_iter().map(|task| task.split(" of ").next().unwrap()).collect();
        assert_eq!(tasks, ["launch", "%3@3 = matmul(%2@2, %2@2)", "%4@4 = matmul(%3@3, %2@2)", "launch"]);
    }
}

#[test]
fn shapes_that_do_not_go_together_give_no_schedule() {
    let found = trace(LARGE, |m, weights, gradient| drop(m.matmul(Plain(weights), Plain(&gradient))));
    assert_eq!(found.unwrap_err(), Fallback::Shapes);
}
