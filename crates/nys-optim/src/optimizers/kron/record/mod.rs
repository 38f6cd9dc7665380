//! NysKron's part of Burn's optimizer records. Its tensors are the fields that the stages declare.
//!
//! Format 4 lacks the persistence, which starts at zero. A state of an earlier format still, or of Burn's Adam, becomes one with Adam's two sums. A matrix's next step makes its
//! stages from those. The earlier formats' sketches of past gradients have no part in the rule, and are left out.

pub mod adam;
pub mod contents;
mod fields;
mod format_1;
mod format_3;

use burn::optim::{RecordState, StateSink, StateSource};
use burn::tensor::{Device, Tensor};
use burn_pack::Scalar;
use nys_core::Result;
use nys_kernels::Stored;

use super::plan::{Counts, Role};
use super::stages::adam::Adam;
use super::stages::all::{Legacy, MatrixStages, Stages};
use super::stages::field::{Extent, Field};
use super::stages::momentum::Momentum;
use super::stages::screen::Screen;
use super::stages::table::Table;
use super::state::{Notes, NysKronState, Review, StepPath};
use crate::burnpack::{check_format, unusable};
use fields::Fields;

/// The format that this release writes. It reads this one and every earlier one.
const FORMAT: u32 = 5;
const FORMAT_KEY: &str = "nys_kron_format";

impl NysKronState {
    /// Reads the state under `prefix`, which NysKron wrote, or Burn's Adam or AdamW.
    pub(super) fn read(prefix: &str, source: &mut StateSource, device: &Device) -> Result<Self> {
        let fields = &mut Fields { prefix, source, device };
        let Ok(format) = fields.count(FORMAT_KEY) else {
            let foreign = || {
                unusable(
                    "it was not written by NysKron, AdamW or Adam. For groups of several optimizers, use `resume`",
                )
            };
            return adam::read(fields)?.ok_or_else(foreign);
        };
        check_format(format, FORMAT)?;
        match format {
            1 => return format_1::read(fields),
            2 | 3 => return format_3::read(format, fields),
            _ => {}
        }
        let counts = Counts {
            steps: fields.count("steps")?,
            momentum: fields.optional_number("momentum_count")?,
            second_moment: fields.number("squares_count")?,
        };
        let number = fields.count("role")?;
        let role = [Role::Plain, Role::Table, Role::Matrix].into_iter().find(|&role| role as u64 == number);
        let stages = read_stages(fields)?;
        let notes = Notes {
            highest_learning_rate: fields.optional_number("highest_rate")?.unwrap_or_default(),
            learning_rate: fields.optional_number("last_rate")?.unwrap_or_default(),
            sum_epsilon: fields.optional_number("last_root_floor")?.unwrap_or_default(),
            path: fields.count("last_path").ok().and_then(|index| StepPath::ALL.get(index as usize).copied()),
            weight_decay: fields.optional_number("last_weight_decay")?,
            ignored: fields.count_or_zero("reported")?,
            holds_means: fields.count_or_zero("holds_means")? == 1,
            #[cfg(feature = "train")]
            ticket: Default::default(),
        };
        Ok(Self {
            counts,
            notes,
            role: role.ok_or_else(|| fields.damaged("role"))?,
            review: Review::due_if(fields.count("review_due")? == 1),
            stages,
        })
    }
}

/// The lengths that a state's tensors have shown so far. All later ones must agree.
#[derive(Default)]
struct Lengths {
    matrices: Option<usize>,
    extents: Vec<(Extent, usize)>,
}

impl Lengths {
    fn of(&self, extent: Extent) -> Option<usize> {
        let sides = || self.of(Extent::Rows).zip(self.of(Extent::Columns));
        match extent {
            Extent::One => Some(1),
            Extent::Short => sides().map(|(rows, columns)| rows.min(columns)),
            Extent::Long => sides().map(|(rows, columns)| rows.max(columns)),
            _ => self.extents.iter().find(|(known, _)| *known == extent).map(|(_, length)| *length),
        }
    }

    fn read(&mut self, fields: &mut Fields, field: Field) -> Result<Option<Stored>> {
        let Field { name, shape, sign, .. } = field;
        if field.is_shared {
            return Ok(fields
                .optional_tensor(name, sign, [Some(1)])?
                .map(|number| number.unsqueeze().into()));
        }
        let found =
            fields.optional_tensor(name, sign, [self.matrices, self.of(shape[0]), self.of(shape[1])])?;
        if let Some([matrices, rows, columns]) = found.as_ref().map(Tensor::dims) {
            self.matrices = Some(matrices);
            self.extents.extend([(shape[0], rows), (shape[1], columns)]);
        }
        Ok(found.map(Stored::from))
    }
}

fn read_stages(fields: &mut Fields) -> Result<Stages<Stored>> {
    let (mut lengths, is_matrix) = (Lengths::default(), fields.count("has_stages")? == 1);
    let mut required = |field: Field, ()| match (lengths.read(fields, field)?, lengths.matrices) {
        (Some(found), _) => Ok(found),
        (None, Some(matrices)) if field.is_zero_if_absent => {
            Ok(Tensor::zeros([matrices, 1, 1], fields.device).into())
        }
        (None, _) => Err(fields.damaged(field.name)),
    };
    let (momentum, screen) =
        (Momentum::default().try_map(&mut required)?, Screen::default().try_map(&mut required)?);
    let matrix =
        is_matrix.then(|| MatrixStages::default().try_map(&mut required).map(Box::new)).transpose()?;
    let mut optional = |field: Field, ()| lengths.read(fields, field);
    let (adam, table) = (Adam::default().try_map(&mut optional)?, Table::default().try_map(&mut optional)?);
    let legacy = Legacy::default().try_map(&mut optional)?;

    if lengths.of(Extent::SubspaceRank) > lengths.of(Extent::Short) {
        return Err(fields.damaged("directions"));
    }
    if adam.second_moment.is_none() && !is_matrix {
        return Err(fields.damaged("squares"));
    }
    Ok(Stages { momentum, screen, adam, table, legacy, matrix })
}

impl RecordState for NysKronState {
    fn state_flatten(&self, prefix: &str, out: &mut StateSink) {
        out.push_scalar(prefix, FORMAT_KEY, Scalar::UInt(FORMAT.into()));
        out.push_scalar(prefix, "steps", Scalar::UInt(self.counts.steps));
        out.push_scalar(prefix, "role", Scalar::UInt(self.role as u64));
        out.push_scalar(prefix, "review_due", Scalar::UInt(self.review.is_pending().into()));
        out.push_scalar(prefix, "has_stages", Scalar::UInt(self.stages.matrix.is_some().into()));
        out.push_scalar(prefix, "squares_count", Scalar::from(self.counts.second_moment));
        if let Some(count) = self.counts.momentum {
            out.push_scalar(prefix, "momentum_count", Scalar::from(count));
        }
        out.push_scalar(prefix, "last_rate", Scalar::from(self.notes.learning_rate));
        out.push_scalar(prefix, "highest_rate", Scalar::from(self.notes.highest_learning_rate));
        out.push_scalar(prefix, "last_root_floor", Scalar::from(self.notes.sum_epsilon));
        out.push_scalar(prefix, "reported", Scalar::UInt(self.notes.ignored));
        out.push_scalar(prefix, "holds_means", Scalar::UInt(self.notes.holds_means.into()));
        if let Some(decay) = self.notes.weight_decay {
            out.push_scalar(prefix, "last_weight_decay", Scalar::from(decay));
        }
        if let Some(index) = StepPath::ALL.iter().position(|&path| Some(path) == self.notes.path) {
            out.push_scalar(prefix, "last_path", Scalar::UInt(index as u64));
        }
        self.stages.clone().map(|field, matrix| {
            let stack = matrix.into_tensor();
            let data = if field.is_shared {
                stack.narrow(0, 0, 1).reshape([1]).into_data()
            } else {
                stack.into_data()
            };
            out.push_tensor(prefix, field.name, data);
        });
    }

    fn state_unflatten(prefix: &str, source: &mut StateSource, device: &Device) -> Option<Self> {
        // Burn gives this no way to fail. `NysKronConfig::load` does.
        Self::read(prefix, source, device)
            .inspect_err(|error| log::error!("NysKron starts over: {error}"))
            .ok()
    }
}
