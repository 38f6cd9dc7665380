use burn::tensor::DType;

use super::ir::{Command, Memory};
use super::lower::lower;
use super::print::describe;
use crate::error::Fallback;
use crate::gpu::trace::tracer::{Matrix, Trace, Tracer};
use crate::lane::Lane;
use crate::machine::Machine;
use crate::operands::Factor::{Plain, Transposed};
use crate::operands::Source::{EachColumn, EachRow, Of, Take};
use crate::operands::{Output, Side};

const LARGE: [usize; 3] = [1, 320, 640];
const SMALL: [usize; 3] = [1, 32, 64];

/// The trace of a step that changes the first matrix, and reads the second.
fn trace(dims: [usize; 3], step: impl FnOnce(&&Tracer, &mut Matrix, Matrix)) -> Result<Trace, Fallback> {
    let tracer = Tracer::new(dims, DType::F32, 0);
    let (mut weights, gradient) = (tracer.given(DType::F32, true), tracer.given(DType::F32, false));
    step(&&tracer, &mut weights, gradient);
    tracer.keep(&weights, DType::F32, 0);
    tracer.finish()
}

fn printed(dims: [usize; 3], step: impl FnOnce(&&Tracer, &mut Matrix, Matrix)) -> String {
    describe(&trace(dims, step).unwrap().graph).unwrap()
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
    let expected = "launch of 40 strips of 16 columns
  pass over 320 x 640
    %2@2 = sweep(%1@1)
    %3@0 = sweep(%2@2, %0@0)";
    assert_eq!(printed(LARGE, step), expected);

    let program = lower(&trace(LARGE, step).unwrap().graph).unwrap();
    let [Command::Launch(launch)] = &program.commands[..] else { panic!("{program:?}") };
    assert_eq!(launch.bindings, [(Memory::Buffer(1), false), (Memory::Buffer(0), true)]);
}

#[test]
fn a_sum_within_a_strip_needs_no_second_launch() {
    let of = |side| printed(LARGE, normalised(Output::Sums(side)));
    assert_eq!(tasks(&of(Side::Rows)), ["launch of 20 strips of 16 rows"]);
    assert_eq!(tasks(&of(Side::Columns)), ["launch of 40 strips of 16 columns"]);
}

#[test]
fn a_sum_across_strips_is_gathered_in_the_next_launch() {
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
