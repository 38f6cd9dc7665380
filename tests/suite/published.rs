//! Published models against their reference implementations, whose outputs
//! `scripts/reference-outputs.py` stored.

use burn::module::Module;
use burn::optim::GradientsParams;
use burn::tensor::{Tensor, TensorData};
use nys_lab::networks::{Network, RESNET_18, ResNet};
use nys_optim::NysKronConfig;
use nys_pretrained::{Error, MINILM, MiniLm, Source, Tokenizer};
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::support::{assert_near, device, distance, host};

fn reference<T: DeserializeOwned>(model: &str, field: &str) -> T {
    let all: Value = serde_json::from_str(include_str!("../fixtures/published.json")).unwrap();
    serde_json::from_value(all[model][field].clone()).unwrap()
}

/// Every 16th entry of each row, as the script keeps them.
fn thinned(outputs: Tensor<2>) -> Vec<f64> {
    let width = outputs.dims()[1];
    host(outputs).chunks(width).flat_map(|row| row.iter().copied().step_by(16)).collect()
}

fn embeddings(model: &MiniLm) -> Tensor<2> {
    let tokens: Vec<Vec<i32>> = reference("minilm", "tokens");
    model.embed(Tensor::from_data(TensorData::new(tokens.concat(), [tokens.len(), 16]), &device()))
}

#[test]
#[ignore = "downloads from Hugging Face"]
fn minilm_gives_the_tokens_and_vectors_of_transformers_by_name_and_from_a_folder() {
    let by_name = Source::new(MINILM).unwrap();
    let folder = tempfile::tempdir().unwrap();
    for file in ["model.safetensors", "tokenizer.json"] {
        std::fs::copy(by_name.file(file).unwrap(), folder.path().join(file)).unwrap();
    }
    for source in [by_name, Source::new(folder.path().to_str().unwrap()).unwrap()] {
        let tokenizer = Tokenizer::load(&source, 16).unwrap();
        let texts: Vec<String> = reference("minilm", "texts");
        let tokens: Vec<Vec<u32>> = texts.iter().map(|text| tokenizer.encode(text).unwrap()).collect();
        assert_eq!(tokens, reference::<Vec<Vec<u32>>>("minilm", "tokens"));
        let found = thinned(embeddings(&MiniLm::load(&source, &device()).unwrap()));
        assert_near(&found, &reference::<Vec<f64>>("minilm", "outputs"), 1e-4, source);
    }
}

#[test]
#[ignore = "downloads from Hugging Face"]
fn lora_starts_from_the_published_model_and_trains_only_its_adapters() {
    let model = MiniLm::load(&Source::new(MINILM).unwrap(), &device()).unwrap().with_lora(8).train();
    let (before, published) = (embeddings(&model), reference::<Vec<f64>>("minilm", "outputs"));
    assert_near(&thinned(before.clone()), &published, 1e-4, "before the step");
    let grads = GradientsParams::from_grads(before.square().mean().backward(), &model);
    // Six layers, a query and a value in each, and two matrices in an adapter.
    assert_eq!(grads.len(), 6 * 2 * 2);
    let model = NysKronConfig::new().init().step(0.01, model, grads);
    assert!(distance(&thinned(embeddings(&model)), &published) > 1e-2);
}

#[test]
#[ignore = "downloads from Hugging Face"]
fn resnets_give_the_logits_of_timm_by_name_and_from_a_file_and_take_a_new_head() {
    let device = device().inner();
    let waves: Vec<f32> = (0..2 * 3 * 64 * 64).map(|index| (f64::from(index) / 7.0).sin() as f32).collect();
    let images = Tensor::from_data(TensorData::new(waves, [2, 3, 64, 64]), &device);
    let logits = |source: &Source, classes| {
        Network::ResNet(ResNet::published(source, classes, &device).unwrap()).logits(images.clone())
    };
    let by_name = Source::new(RESNET_18).unwrap();
    let file = Source::new("timm/resnet50.a1_in1k").unwrap().file("model.safetensors").unwrap();
    for (source, key) in [(&by_name, "resnet"), (&Source::new(file.to_str().unwrap()).unwrap(), "resnet-50")]
    {
        assert_near(&thinned(logits(source, 1000)), &reference::<Vec<f64>>(key, "outputs"), 1e-4, key);
    }
    assert_eq!(logits(&by_name, 10).dims(), [2, 10]);

    let error = MiniLm::load(&by_name, &device).unwrap_err();
    assert!(error.to_string().contains("another model's"), "{error}");
    let error = ResNet::published(&Source::new(MINILM).unwrap(), 10, &device).unwrap_err();
    assert!(error.to_string().contains("not those of a ResNet"), "{error}");
}

#[test]
fn a_missing_or_damaged_file_is_named() {
    for text in ["absent", "./absent/folder", "../absent", "/absent"] {
        assert!(matches!(Source::new(text), Err(Error::UnknownSource(_))), "{text}");
    }
    let folder = tempfile::tempdir().unwrap();
    let source = Source::Folder(folder.path().into());
    assert!(matches!(MiniLm::load(&source, &device()), Err(Error::MissingFile(_))));
    for file in ["model.safetensors", "tokenizer.json"] {
        std::fs::write(folder.path().join(file), "version https://git-lfs.github.com/spec/v1").unwrap();
    }
    assert!(matches!(MiniLm::load(&source, &device()), Err(Error::UnusableFile { .. })));
    assert!(matches!(Tokenizer::load(&source, 16), Err(Error::UnusableFile { .. })));
    assert!(matches!(Tokenizer::load(&source, 513), Err(Error::Tokenize(_))));
}

#[test]
#[ignore = "downloads from Hugging Face"]
fn a_model_is_used_whole_or_refused() {
    let deeper =
        MiniLm::load(&Source::new("sentence-transformers/all-MiniLM-L12-v2").unwrap(), &device()).unwrap();
    // Hugging Face counts 33,360,000 parameters, of which the pooler has 384 x 385.
    assert_eq!(deeper.num_params(), 33_360_000 - 384 * 385);
    let error =
        MiniLm::load(&Source::new("cross-encoder/ms-marco-MiniLM-L6-v2").unwrap(), &device()).unwrap_err();
    assert!(error.to_string().contains("another model's"), "{error}");
}

#[test]
fn weights_in_f16_become_f32_and_a_tensor_with_no_place_is_named() {
    // A safetensors file: the length of its header, the header, and the numbers 1 and -2 in f16.
    let load = |second: &str| {
        let entry = |name, shape, start| {
            format!(r#""{name}":{{"dtype":"F16","shape":{shape},"data_offsets":[{start},{}]}}"#, start + 2)
        };
        let header = format!("{{{},{}}}", entry("weight", "[1,1]", 0), entry(second, "[1]", 2));
        let folder = tempfile::tempdir().unwrap();
        let bytes = [&(header.len() as u64).to_le_bytes(), header.as_bytes(), &[0, 0x3c, 0, 0xc0]].concat();
        std::fs::write(folder.path().join("model.safetensors"), bytes).unwrap();
        let layer = burn::nn::LinearConfig::new(1, 1).with_bias(second == "bias").init(&device());
        nys_pretrained::load_weights(layer, &Source::Folder(folder.path().into()), &[], None)
    };
    assert_eq!(host(load("bias").unwrap().forward(Tensor::<2>::full([1, 1], 5.0, &device()))), [3.0]);
    assert!(load("gain").unwrap_err().to_string().contains("`gain`"));
}
