//! NysKron's part of Burn's optimizer records.

use burn::optim::{RecordState, StateSink, StateSource};
use burn::tensor::{Device, Tensor};
use burn_pack::Scalar;
use nys_core::Result;

use super::fields::Fields;
use super::formats;
use super::state::{Counts, Notes, NysKronState, Review, Role};
use super::stored::{Core, Extent, Extras, Field, Stages, Stored};
use crate::burnpack::{check_format, unusable};

/// The format that this release writes. It reads this one and every earlier one.
const FORMAT: u32 = 4;
pub(super) const FORMAT_KEY: &str = "nys_kron_format";

impl NysKronState {
    /// Reads the state under `prefix`, which NysKron wrote, or Burn's Adam or AdamW.
    pub(super) fn read(prefix: &str, source: &mut StateSource, device: &Device) -> Result<Self> {
        let fields = &mut Fields { prefix, source, device };
        let Ok(format) = fields.count(FORMAT_KEY) else {
            let foreign = || unusable("it was not written by NysKron, AdamW or Adam");
            return formats::adam::read(fields)?.ok_or_else(foreign);
        };
        check_format(format, FORMAT)?;
        if format < FORMAT.into() {
            return formats::read(format, fields);
        }
        let counts = Counts {
            steps: fields.count("steps")?,
            momentum: fields.optional_number("momentum_count")?,
            squares: fields.number("squares_count")?,
        };
        let number = fields.count("role")?;
        let role = [Role::Plain, Role::Table, Role::Matrix].into_iter().find(|&role| role as u64 == number);
        let stored = read_stored(fields)?;
        let notes = Notes {
            rate: fields.optional_number("last_rate")?.unwrap_or_default(),
            root_floor: fields.optional_number("last_root_floor")?.unwrap_or_default(),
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
            ignored: fields.tensor("ignored", [Some(1)])?,
            stored,
            parked: None,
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

    fn read(&mut self, fields: &mut Fields, Field { name, shape }: Field) -> Result<Option<Tensor<3>>> {
        let found = fields.optional_tensor(name, [self.matrices, self.of(shape[0]), self.of(shape[1])])?;
        if let Some([matrices, rows, columns]) = found.as_ref().map(Tensor::dims) {
            self.matrices = Some(matrices);
            self.extents.extend([(shape[0], rows), (shape[1], columns)]);
        }
        Ok(found)
    }
}

fn read_stored(fields: &mut Fields) -> Result<Stored<Tensor<3>>> {
    let (mut lengths, has_stages) = (Lengths::default(), fields.count("has_stages")? == 1);
    let mut required = |field: Field, ()| match (lengths.read(fields, field)?, lengths.matrices) {
        (Some(found), _) => Ok(found),
        (None, Some(matrices)) if field.is_for_reports() => {
            Ok(Tensor::zeros([matrices, 1, 1], fields.device))
        }
        (None, _) => Err(fields.damaged(field.name)),
    };
    let core = Core::default().try_map(&mut required)?;
    let stages = has_stages.then(|| Stages::default().try_map(&mut required).map(Box::new)).transpose()?;
    let extras = Extras::default().try_map(&mut |field, ()| lengths.read(fields, field))?;
    if lengths.of(Extent::Tracked) > lengths.of(Extent::Short) {
        return Err(fields.damaged("directions"));
    }
    if extras.squares.is_none() && !has_stages {
        return Err(fields.damaged("squares"));
    }
    Ok(Stored { core, extras, stages })
}

impl RecordState for NysKronState {
    fn state_flatten(&self, prefix: &str, out: &mut StateSink) {
        let mut settled = self.clone();
        settled.settle();
        out.push_scalar(prefix, FORMAT_KEY, Scalar::UInt(FORMAT.into()));
        out.push_scalar(prefix, "steps", Scalar::UInt(self.counts.steps));
        out.push_scalar(prefix, "role", Scalar::UInt(self.role as u64));
        out.push_scalar(prefix, "review_due", Scalar::UInt(self.review.is_pending().into()));
        out.push_scalar(prefix, "has_stages", Scalar::UInt(settled.stored.stages.is_some().into()));
        out.push_scalar(prefix, "squares_count", Scalar::from(self.counts.squares));
        if let Some(count) = self.counts.momentum {
            out.push_scalar(prefix, "momentum_count", Scalar::from(count));
        }
        out.push_scalar(prefix, "last_rate", Scalar::from(self.notes.rate));
        out.push_scalar(prefix, "last_root_floor", Scalar::from(self.notes.root_floor));
        out.push_scalar(prefix, "reported", Scalar::UInt(self.notes.ignored));
        out.push_scalar(prefix, "holds_means", Scalar::UInt(self.notes.holds_means.into()));
        out.push_tensor(prefix, "ignored", settled.ignored.into_data());
        settled.stored.map(|field, tensor| out.push_tensor(prefix, field.name, tensor.into_data()));
    }

    fn state_unflatten(prefix: &str, source: &mut StateSource, device: &Device) -> Option<Self> {
        // Burn gives this no way to fail. `NysKronConfig::load` does.
        Self::read(prefix, source, device)
            .inspect_err(|error| log::error!("NysKron starts over: {error}"))
            .ok()
    }
}
