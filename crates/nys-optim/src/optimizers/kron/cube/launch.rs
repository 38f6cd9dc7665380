//! Choosing a step's tiles, and launching its kernels.

use burn::backend::TensorMetadata;
use burn::tensor::Shape;
use burn_cubecl::cubecl::prelude::{Client, CubeCount, CubeDim, TensorArg};
use burn_cubecl::kernel::untile;
use burn_cubecl::tensor::CubeTensor;
use nys_core::internal::traffic::SCRATCH;

use super::buffers::{empty, own, part_of, passing, small};
use super::entries::NumbersLaunch;
use super::operands::Operands;
use super::tiles::{THREADS, Tiling, TilingLaunch, tile_count};
use super::{board, plain, whitened};
use crate::optimizers::kron::plan::Plan;

/// The sides that a tile may have. Each of its rows needs a thread.
const SIDES: [usize; 3] = [64, 128, THREADS];
/// Tiles grow until they are no more than this many, which fills a large GPU. Larger ones post fewer parts.
const ENOUGH_TILES: usize = 1024;
/// Beyond these two, a kernel's loops could pass the 65,535 turns that software Vulkan allows.
const MOST_TILES: usize = 1 << 14;
const HIGHEST_RANK: usize = 128;
/// The longest vector that one workgroup takes, in 1,024 turns. It covers the bias of a large vocabulary.
const LONGEST_VECTOR: usize = 1024 * THREADS;

/// One step of the kernels on one parameter.
#[derive(Debug, Clone, Copy)]
pub(in crate::optimizers::kron) struct Job {
    plan: Plan,
    kind: Kind,
    tiling: Tiling,
}

#[derive(Debug, Clone, Copy)]
enum Kind {
    Vector,
    /// Anything else that gets Adam's update. Its board holds the count of ignored gradients at this index.
    Table {
        ignored_at: usize,
    },
    Whitened,
}

impl Job {
    /// The job for a parameter whose sketches have these `ranks`, or `None` if it is too large.
    pub(super) fn new(
        plan: &Plan,
        dims: [usize; 3],
        ranks: Option<[usize; 2]>,
        client: &Client,
    ) -> Option<Self> {
        let [matrices, rows, columns] = dims;
        let [row_rank, column_rank] = ranks.unwrap_or_default();
        let observes = usize::from(plan.observes && rows > 1);
        let with_side =
            |side| Tiling { matrices, rows, columns, side, row_rank, column_rank, observes, reserved: 0 };
        if matrices * rows == 1 && columns <= LONGEST_VECTOR {
            return Some(Self { plan: *plan, kind: Kind::Vector, tiling: with_side(LONGEST_VECTOR) });
        }

        let is_coarse = |tiling: &Tiling| workgroups(tiling) <= ENOUGH_TILES;
        let mut tiling = SIDES.map(with_side).into_iter().find(is_coarse).unwrap_or(with_side(THREADS));
        let memory = &client.properties().memory;
        let kind = if ranks.is_some() {
            Kind::Whitened
        } else {
            // A tensor must start at an aligned place in its buffer.
            let aligned = (memory.alignment as usize).div_ceil(size_of::<f32>());
            let ignored_at = (matrices * rows).next_multiple_of(aligned);
            tiling.reserved = ignored_at + 1;
            Kind::Table { ignored_at }
        };
        let fits = (board_length(&tiling) * size_of::<f32>()) as u64 <= memory.max_page_size;
        let is_within_limits = workgroups(&tiling) <= MOST_TILES && row_rank.max(column_rank) <= HIGHEST_RANK;
        (fits && is_within_limits).then_some(Self { plan: *plan, kind, tiling })
    }

    pub(super) fn run(self, grad: CubeTensor, operands: Operands<CubeTensor>) -> Operands<CubeTensor> {
        let grad = untile(grad);
        let mut operands = operands.map(untile);
        let Operands { weights, momentum, squares, peaks, .. } = &mut operands;
        [weights, momentum, squares].into_iter().chain(peaks).for_each(own);
        match self.kind {
            Kind::Vector => self.step_vector(&grad, &mut operands),
            Kind::Table { ignored_at } => self.step_table(&grad, &mut operands, ignored_at),
            Kind::Whitened => self.step_whitened(grad, &mut operands),
        }
        operands
    }

    fn step_vector(&self, grad: &CubeTensor, operands: &mut Operands<CubeTensor>) {
        own(&mut operands.ignored);
        plain::vector_step::launch(
            &grad.client,
            self.grid(),
            threads(),
            passing(2, grad),
            passing(2, &operands.weights),
            passing(2, &operands.momentum),
            passing(2, &operands.squares),
            peaks(operands),
            small(&operands.ignored),
            self.tiling(),
            self.numbers(operands),
        );
    }

    fn step_table(&self, grad: &CubeTensor, operands: &mut Operands<CubeTensor>, ignored_at: usize) {
        let board = self.board(grad);
        plain::table_guard::launch(
            &grad.client,
            self.grid(),
            threads(),
            passing(1, grad),
            small(&operands.activity),
            small(&operands.ignored),
            small(&board),
            self.tiling(),
            ignored_at,
        );
        plain::table_step::launch(
            &grad.client,
            self.grid(),
            threads(),
            passing(1, grad),
            passing(2, &operands.weights),
            passing(2, &operands.momentum),
            passing(2, &operands.squares),
            peaks(operands),
            small(&board),
            self.tiling(),
            self.numbers(operands),
            ignored_at,
        );
        operands.activity = part_of(&board, 0, operands.activity.shape());
        operands.ignored = part_of(&board, ignored_at, operands.ignored.shape());
    }

    fn step_whitened(&self, mut grad: CubeTensor, operands: &mut Operands<CubeTensor>) {
        let Some(mut whitening) = operands.whitening.take() else { return };
        let (rows, columns) = (&mut whitening.rows, &mut whitening.columns);
        let (adam_energy, whitened_energy) = (&mut whitening.adam_energy, &mut whitening.whitened_energy);
        [&mut operands.activity, &mut operands.ignored, &mut *adam_energy, &mut *whitened_energy]
            .into_iter()
            .for_each(own);
        if self.plan.observes {
            let sketches = [&mut rows.products, &mut rows.trace, &mut columns.products, &mut columns.trace];
            sketches.into_iter().for_each(own);
            own(&mut grad);
        }
        let (client, board, adam) = (&grad.client, self.board(&grad), empty(&grad, grad.shape()));
        let observing_passes = self.tiling.observes;

        whitened::guard::launch(
            client,
            self.grid(),
            threads(),
            passing(1, &grad),
            small(&rows.basis),
            small(&columns.basis),
            small(adam_energy),
            small(whitened_energy),
            small(&board),
            self.tiling(),
        );
        whitened::moments::launch(
            client,
            self.grid(),
            threads(),
            passing(1 + observing_passes, &grad),
            passing(2, &operands.momentum),
            passing(2, &operands.squares),
            peaks(operands),
            passing(1, &adam),
            small(&board),
            self.tiling(),
            self.numbers(operands),
        );
        whitened::gather::launch(
            client,
            self.grid(),
            threads(),
            small(&rows.gains),
            small(&columns.gains),
            small(&operands.activity),
            small(&operands.ignored),
            small(&board),
            self.tiling(),
        );
        whitened::measure::launch(
            client,
            self.grid(),
            threads(),
            passing(1, &adam),
            passing(observing_passes, &grad),
            small(&board),
            self.tiling(),
        );
        whitened::apply::launch(
            client,
            self.grid(),
            threads(),
            passing(1, &adam),
            passing(self.plan.cautiously_kept.is_some().into(), &operands.momentum),
            small(&board),
            passing(2, &operands.weights),
            small(adam_energy),
            small(whitened_energy),
            self.tiling(),
            self.numbers(operands),
        );
        if self.plan.observes {
            whitened::observe::launch(
                client,
                self.grid(),
                threads(),
                small(&board),
                small(&rows.products),
                small(&rows.trace),
                small(&columns.products),
                small(&columns.trace),
                self.tiling(),
                self.numbers(operands),
            );
        }
        operands.whitening = Some(whitening);
    }

    /// A new board on the device of `neighbour`. It counts as written once and read once.
    fn board(&self, neighbour: &CubeTensor) -> CubeTensor {
        let length = board_length(&self.tiling);
        SCRATCH.add(2 * length);
        empty(neighbour, Shape::new([length]))
    }

    fn grid(&self) -> CubeCount {
        CubeCount::Static(workgroups(&self.tiling) as u32, 1, 1)
    }

    fn tiling(&self) -> TilingLaunch {
        let Tiling { matrices, rows, columns, side, row_rank, column_rank, observes, reserved } = self.tiling;
        TilingLaunch::new(matrices, rows, columns, side, row_rank, column_rank, observes, reserved)
    }

    fn numbers(&self, operands: &Operands<CubeTensor>) -> NumbersLaunch {
        let plan = &self.plan;
        NumbersLaunch::new(
            plan.momentum_decay as f32,
            plan.squares_decay as f32,
            plan.peaks_kept as f32,
            plan.epsilon as f32,
            plan.adam_scale as f32,
            plan.gradient_scale as f32,
            plan.noise_level as f32,
            plan.share_slope as f32,
            plan.rate as f32,
            plan.kept as f32,
            plan.cautiously_kept.unwrap_or(plan.kept) as f32,
            plan.curvature_decay as f32,
            operands.peaks.is_some().into(),
        )
    }
}

fn workgroups(tiling: &Tiling) -> usize {
    tiling.matrices * tile_count(tiling)
}

fn board_length(tiling: &Tiling) -> usize {
    board::sides(tiling, tiling.matrices - 1).end
}

fn threads() -> CubeDim {
    CubeDim::new_1d(THREADS as u32)
}

/// The peaks, or without AMSGrad a stand-in that no kernel touches.
fn peaks(operands: &Operands<CubeTensor>) -> TensorArg {
    match &operands.peaks {
        Some(peaks) => passing(2, peaks),
        None => small(&empty(&operands.weights, Shape::new([1, 1, 1]))),
    }
}
