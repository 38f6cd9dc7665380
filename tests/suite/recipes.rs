//! The average of the weights, and the other parts of a language model's recipe.

use burn::module::{Module, Param, ParamGroup};
use burn::nn::{BatchNormConfig, Embedding, EmbeddingConfig, Linear, LinearConfig};
use burn::optim::momentum::MomentumConfig;
use burn::optim::{AdamWConfig, GradientsParams, ModuleOptimizer, MuonConfig, SgdConfig};
use burn::tensor::{DType, Tensor, TensorData};
use nys_optim::{
    Error, NysKronConfig, WeightAverage, clip_by_global_norm, resume, vectors_and_embeddings, warm_up,
};

use crate::support::{alone, assert_near, device, half_device, host, normals, warnings_of};

fn single(value: f64) -> Param<Tensor<1>> {
    Param::from_tensor(Tensor::from_data([value as f32], &device()))
}

/// The average after a weight has had the values 1 to `steps`.
fn of_counting(mut average: WeightAverage, steps: u32) -> f64 {
    (1..=steps).for_each(|step| average.update(&single(step.into())).unwrap());
    host(average.averaged(&single(0.0)).unwrap().val())[0]
}

#[test]
fn each_kind_of_average_has_its_closed_form() {
    // Step `t` has a weight in proportion to `t (t + 1) ... (t + 7)`. So the mean of 1 to `n` is `(9 n + 1) / 10`.
    assert_near(&[of_counting(WeightAverage::new(), 200)], &[180.1], 1e-6, "polynomial");
    // It sees 1, 5, 9 and so on: 50 values.
    assert_near(
        &[of_counting(WeightAverage::new().with_interval(4), 200)],
        &[4.0 * 45.1 - 3.0],
        1e-6,
        "interval",
    );
    assert_near(&[of_counting(WeightAverage::new().with_decay(0.9), 200)], &[191.0], 1e-6, "exponential");
    assert_near(&[of_counting(WeightAverage::new().with_decay(0.999), 200)], &[100.5], 1e-6, "its start");
}

#[test]
fn half_precision_weights_are_averaged_in_f32() {
    let weight = |value: f32| {
        let data = TensorData::from([value]).convert_dtype(DType::BF16);
        Param::from_tensor(Tensor::<1>::from_data(data, (&half_device(DType::BF16), DType::BF16)))
    };
    let mut average = WeightAverage::new();
    (0..4000).for_each(|step| average.update(&weight(if step < 3600 { 1.0 } else { 1.125 })).unwrap());
    // In bf16 each late update would be lost in rounding.
    let averaged = average.averaged(&weight(0.0)).unwrap().val();
    assert_eq!(averaged.dtype(), DType::BF16);
    assert_near(&host(averaged), &[1.125 - 0.125 * 0.9f64.powi(9)], 4e-3, "the mean");
}

#[test]
fn frozen_weights_take_no_room_and_tied_ones_stay_tied() {
    let (tied, frozen) = (single(1.0), single(5.0).set_require_grad(false));
    let model = |value: f64| {
        let tied = tied.clone().map(|tensor| (tensor * value).detach().require_grad());
        vec![tied.clone(), frozen.clone().map(|tensor| tensor * value), tied]
    };
    let (mut average, folder) = (WeightAverage::new(), tempfile::tempdir().unwrap());
    [1.0, 2.0].into_iter().for_each(|value| average.update(&model(value)).unwrap());
    let averaged = average.averaged(&model(2.0)).unwrap();
    assert_near(
        &averaged.iter().flat_map(|param| host(param.val())).collect::<Vec<_>>(),
        &[1.9, 10.0, 1.9],
        1e-6,
        "",
    );
    assert_eq!(averaged[0].id, averaged[2].id);
    let path = folder.path().join("average.bpk");
    average.save(&path).unwrap();
    assert_eq!(burn_pack::Reader::from_file(&path).unwrap().into_tensors().unwrap().len(), 1);
}

#[test]
fn a_batch_norms_statistics_are_averaged_and_the_models_own_stay() {
    let (norm, mut average) =
        (BatchNormConfig::new(1).with_momentum(1.0).init(&device()), WeightAverage::new());
    for value in [10.0, 20.0] {
        norm.forward(Tensor::<3>::full([4, 1, 1], value, &device()));
        norm.running_mean.value_sync();
        average.update(&norm).unwrap();
    }
    let means = [average.averaged(&norm).unwrap(), norm].map(|norm| host(norm.running_mean.value())[0]);
    assert_near(&means, &[19.0, 20.0], 1e-6, "the running means");
}

#[test]
fn a_stored_average_resumes_exactly_and_bad_input_changes_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let (path, mut average) = (folder.path().join("average.bpk"), WeightAverage::new());
    (1..=7).for_each(|step| average.update(&single(step.into())).unwrap());
    average.save(&path).unwrap();

    let other = Param::from_tensor(Tensor::<1>::zeros([2], &device()));
    assert!(matches!(average.update(&other), Err(Error::Mismatch(_))) && average.averaged(&other).is_err());
    assert!(average.update(&single(1.0).valid()).unwrap_err().to_string().contains("requires a gradient"));
    assert!(WeightAverage::new().with_interval(0).update(&other).is_err());
    assert!(WeightAverage::new().with_decay(1.5).update(&other).is_err());
    assert!(WeightAverage::new().load(&path, &other).is_err());
    let foreign = folder.path().join("model.bpk");
    single(1.0).save_file(&foreign).unwrap();
    assert!(matches!(WeightAverage::new().load(&foreign, &single(0.0)), Err(Error::Record(_))));

    let fixture = crate::records::fixtures().with_file_name("format-5").join("weight-average.bpk");
    let loaded = [path, fixture].map(|path| WeightAverage::new().load(path, &single(0.0)).unwrap());
    for mut average in loaded.into_iter().chain([average]) {
        average.update(&single(8.0)).unwrap();
        assert_eq!(
            host(average.averaged(&single(0.0)).unwrap().val()),
            [of_counting(WeightAverage::new(), 8)]
        );
    }
}

#[derive(Module, Debug)]
struct Language {
    words: Embedding,
    hidden: Linear,
    head: Linear,
}

impl Language {
    fn new() -> Self {
        let linear = || LinearConfig::new(4, 4).init(&device());
        Self { words: EmbeddingConfig::new(6, 4).init(&device()), hidden: linear(), head: linear() }.train()
    }

    fn all(&self) -> [Tensor<2>; 5] {
        let bias = |layer: &Linear| layer.bias.as_ref().unwrap().val().unsqueeze();
        [
            self.words.weight.val(),
            self.hidden.weight.val(),
            bias(&self.hidden),
            self.head.weight.val(),
            bias(&self.head),
        ]
    }

    /// Gradients that are noise times `scale`.
    fn grads(&self, seed: u64, scale: f64) -> GradientsParams {
        let term = |(index, tensor): (u64, Tensor<2>)| {
            let noise =
                TensorData::new(normals(10 * seed + index, tensor.shape().num_elements()), tensor.dims());
            (tensor * Tensor::from_data(noise.convert::<f32>(), &device()) * scale).sum()
        };
        GradientsParams::from_grads(
            (0..).zip(self.all()).map(term).reduce(|a, b| a + b).unwrap().backward(),
            self,
        )
    }

    fn trained(self, optim: &mut ModuleOptimizer, seeds: std::ops::Range<u64>, scale: f64) -> Self {
        seeds.fold(self, |model, seed| optim.step(0.1, model.clone(), model.grads(seed, scale)))
    }
}

#[test]
fn vectors_and_embeddings_do_not_decay() {
    let model = Language::new();
    let mut optim = NysKronConfig::new().with_weight_decay(1.0).init_decaying_matrices(&model).unwrap();
    let after = model.clone().trained(&mut optim, 0..1, 0.0);
    for ((before, after), kept) in model.all().into_iter().zip(after.all()).zip([1.0, 0.9, 1.0, 0.9, 1.0]) {
        assert_near(&host(after), &host(before * kept), 1e-6, kept);
    }
}

#[test]
fn the_global_norm_is_clipped_by_one_factor() {
    let model = Language::new();
    let values = |grads: &GradientsParams| {
        let matrices = [model.words.weight.id, model.hidden.weight.id, model.head.weight.id]
            .map(|id| host(grads.get::<2>(id).unwrap()));
        let biases = [&model.hidden, &model.head]
            .map(|layer| host(grads.get::<1>(layer.bias.as_ref().unwrap().id).unwrap()));
        [matrices.concat(), biases.concat()].concat()
    };
    let whole = values(&model.grads(0, 1.0));
    let norm = whole.iter().map(|value| value * value).sum::<f64>().sqrt();
    for (limit, factor) in [(norm / 4.0, 0.25), (norm * 2.0, 1.0)] {
        let mut grads = model.grads(0, 1.0);
        clip_by_global_norm(&mut grads, &model, limit).unwrap();
        assert_near(
            &values(&grads),
            &whole.iter().map(|value| value * factor).collect::<Vec<_>>(),
            1e-6,
            limit,
        );
    }
    assert!(clip_by_global_norm(&mut model.grads(0, 1.0), &model, 0.0).is_err());
}

#[test]
fn a_warm_up_rises_in_a_line_and_stays() {
    let mut rate = warm_up(0.4, 4).unwrap();
    assert_near(
        &[(); 6].map(|()| rate.step().base()),
        &[0.1, 0.2, 0.3, 0.4, 0.4, 0.4],
        1e-12,
        "the learning rates",
    );
    assert!(warm_up(0.1, 0).is_err() && warm_up(f64::NAN, 5).is_err());
}

#[test]
fn resuming_keeps_every_group_and_its_state() {
    let (model, folder) = (Language::new(), tempfile::tempdir().unwrap());
    let path = folder.path().join("optim.bpk");
    let with_others = |optim: ModuleOptimizer| {
        let sgd = SgdConfig::new().with_momentum(Some(MomentumConfig::new())).build();
        let optim = optim.with_group(ParamGroup::from_path("head.weight"), MuonConfig::new().build(), None);
        optim.with_group(ParamGroup::from_path("head.bias"), sgd, None)
    };
    let fresh =
        || with_others(NysKronConfig::new().with_weight_decay(0.5).init_decaying_matrices(&model).unwrap());
    let mut optim = fresh();
    let halfway = model.clone().trained(&mut optim, 0..4, 1.0);
    optim.save(&path).unwrap();
    let resumed = halfway.clone().trained(&mut resume(fresh(), &path, &halfway).unwrap(), 4..7, 1.0);
    assert_eq!(resumed.all().map(host), halfway.clone().trained(&mut optim, 4..7, 1.0).all().map(host));

    let error = resume(NysKronConfig::new().init(), &path, &halfway).err().unwrap().to_string();
    assert!(error.contains("head.") && error.contains("group"), "{error}");
    assert!(NysKronConfig::new().load(&path, &halfway).err().unwrap().to_string().contains("resume"));
    assert!(resume(fresh(), &path, &Language::new()).is_err());

    // From AdamW to NysKron, beside the same groups. A vector's next step is then AdamW's own.
    let undecayed = AdamWConfig::new().with_weight_decay(0.0).with_epsilon(1e-8).build();
    let mut adamw =
        with_others(AdamWConfig::new().init().with_group(vectors_and_embeddings(&model), undecayed, None));
    let halfway = model.clone().trained(&mut adamw, 0..4, 1.0);
    adamw.save(&path).unwrap();
    let switched =
        halfway.clone().trained(&mut resume(fresh(), &path, &halfway).unwrap(), 4..5, 1.0).all().map(host);
    let unbroken = halfway.trained(&mut adamw, 4..5, 1.0).all().map(host);
    assert_near(&switched[2..].concat(), &unbroken[2..].concat(), 1e-5, "the bias, and the other groups");
}

#[test]
fn loading_without_the_groups_warns() {
    alone(|| {
        let (model, folder, config) = (Language::new(), tempfile::tempdir().unwrap(), NysKronConfig::new());
        let path = folder.path().join("optim.bpk");
        let lines = warnings_of(|| {
            for mut optim in [config.init(), config.init_decaying_matrices(&model).unwrap()] {
                let trained = model.clone().trained(&mut optim, 0..2, 1.0);
                optim.save(&path).unwrap();
                config.load(&path, &trained).unwrap();
            }
        });
        assert!(lines.len() == 1 && lines[0].contains("resume"), "{lines:?}");
    });
}
