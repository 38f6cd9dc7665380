//! Our state inside the `Learner`'s checkpoints.
//!
//! The `Learner` saves and loads only a `ModuleOptimizer`. [`CheckpointAdapter`] is one that changes nothing:
//! its state for one stand-in parameter is our optimizer's record, as a tensor of bytes.

use std::sync::{Arc, Mutex, MutexGuard};

use burn::module::{Param, ParamId};
use burn::optim::{GradientsParams, ModuleOptimizer, Optimizer, RecordState, StateSink, StateSource};
use burn::tensor::{Bytes, DType, Device, Tensor, TensorData};
use burn_pack::Reader;
use nys_core::Result;
use nys_core::internal::threads::lock;

use crate::burnpack::unusable;
use crate::optimizers::sgd::optimizer::NysSgd;
use crate::optimizers::svrg::optimizer::NysSvrg;

/// The stand-in parameter's id, and its one tensor's name. Checkpoints depend on both.
const STAND_IN: u64 = 0x6e79_735f_7374_6174;
const RECORD: &str = "record";

/// The optimizer that trains.
#[derive(Clone)]
pub(super) enum Method {
    Sgd(NysSgd),
    Svrg(NysSvrg),
}

#[derive(Clone)]
pub(super) struct CheckpointAdapter {
    method: Arc<Mutex<Method>>,
    /// The bytes that the last `step` found in a loaded state.
    found: Arc<Mutex<Option<Bytes>>>,
    /// The threads whose `ModuleOptimizer` is connected; the first one loads the checkpoint.
    connected: Arc<Mutex<Vec<std::thread::ThreadId>>>,
}

#[derive(Clone)]
pub(super) enum AdapterState {
    Live(CheckpointAdapter),
    Loaded(Option<TensorData>),
}

impl CheckpointAdapter {
    pub fn new(method: Method) -> Self {
        Self { method: Arc::new(Mutex::new(method)), found: Arc::default(), connected: Arc::default() }
    }

    pub fn method(&self) -> MutexGuard<'_, Method> {
        lock(&self.method)
    }

    /// Makes `optim` save our state from now on, and takes over the state that it has loaded.
    pub fn connect(&self, optim: &mut ModuleOptimizer, device: Device) -> Result<()> {
        let (mut connected, thread) = (lock(&self.connected), std::thread::current().id());
        if connected.contains(&thread) {
            return Ok(());
        }
        let resumed = connected.is_empty() && !optim.to_record().is_empty();
        connected.push(thread);
        let (id, zero) = (ParamId::from(STAND_IN), Tensor::<1>::zeros([1], (&device.inner(), DType::F32)));
        let mut grads = GradientsParams::new();
        grads.register(id, zero.clone());
        optim.step(0.0, Param::initialized(id, zero.autodiff()), grads);
        if resumed {
            let bytes = lock(&self.found)
                .take()
                .ok_or_else(|| unusable("the checkpoint was not written by NysLearner"))?;
            let reader = Reader::from_bytes(bytes).map_err(unusable)?;
            match &mut *self.method() {
                Method::Sgd(optim) => *optim = optim.read(reader)?,
                Method::Svrg(optim) => *optim = optim.read(reader)?,
            }
        }
        Ok(())
    }
}

impl Optimizer for CheckpointAdapter {
    type State<const D: usize> = AdapterState;

    fn step<const D: usize>(
        &self,
        _: f64,
        tensor: Tensor<D>,
        _: Tensor<D>,
        state: Option<AdapterState>,
    ) -> (Tensor<D>, Option<AdapterState>) {
        if let Some(AdapterState::Loaded(data)) = state {
            *lock(&self.found) = data.map(TensorData::into_bytes);
        }
        (tensor, Some(AdapterState::Live(self.clone())))
    }

    fn to_device<const D: usize>(state: AdapterState, _: &Device) -> AdapterState {
        state
    }
}

impl RecordState for AdapterState {
    fn state_flatten(&self, prefix: &str, out: &mut StateSink) {
        let data = match self {
            Self::Loaded(data) => data.clone(),
            Self::Live(adapter) => {
                let record = match &*adapter.method() {
                    Method::Sgd(optim) => optim.store.record(),
                    Method::Svrg(optim) => optim.store.record(),
                };
                let bytes = record.and_then(|record| record.into_bytes());
                let bytes = bytes
                    .inspect_err(|error| log::error!("the optimizer's state is not saved: {error}"))
                    .ok();
                bytes.map(|bytes| TensorData::new(bytes.to_vec(), [bytes.len()]))
            }
        };
        // A placeholder makes loading fail, where nothing at all would look like a new run.
        out.push_tensor(prefix, RECORD, data.unwrap_or_else(|| TensorData::new(vec![0u8], [1])));
    }

    fn state_unflatten(prefix: &str, source: &mut StateSource, _: &Device) -> Option<Self> {
        Some(Self::Loaded(source.take_tensor(prefix, RECORD)))
    }
}
