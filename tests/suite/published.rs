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
fn resnet_18_gives_the_logits_of_timm_and_takes_a_new_head() {
    let (source, device) = (Source::new(RESNET_18).unwrap(), device().inner());
    let waves: Vec<f32> = (0..2 * 3 * 64 * 64).map(|index| (f64::from(index) / 7.0).sin() as f32).collect();
    let images = Tensor::from_data(TensorData::new(waves, [2, 3, 64, 64]), &device);
    let logits = |classes| {
        Network::ResNet(ResNet::published_18(&source, classes, &device).unwrap()).logits(images.clone())
    };
    assert_near(&thinned(logits(1000)), &reference::<Vec<f64>>("resnet", "outputs"), 1e-4, "logits");
    assert_eq!(logits(10).dims(), [2, 10]);

    let error = MiniLm::load(&source, &device).unwrap_err();
    assert!(error.to_string().contains("another model's"), "{error}");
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
