//! AdamW's settings and config files, and settings that change when a run resumes.

use burn::config::Config;
use burn::grad_clipping::GradientClippingConfig;
use burn::optim::decay::WeightDecayConfig;
use burn::optim::{AdamConfig, AdamWConfig, Optimizer, RecordState, StateSink, StateSource};
use burn::tensor::Tensor;
use nys_optim::{NysKronConfig, NysKronState};
use serde_json::Value;

use super::{LR, config, fields, random, ranks, rms, structured, updates};
use crate::support::{assert_near, device, distance, host};

fn parsed(text: &str) -> Result<NysKronConfig, String> {
    NysKronConfig::load_binary(text.as_bytes()).map_err(|error| error.to_string())
}

#[test]
fn adamws_stored_config_loads_whole() {
    let adamw = AdamWConfig::new()
        .with_beta_1(0.5)
        .with_beta_2(0.75)
        .with_epsilon(0.125)
        .with_weight_decay(0.25)
        .with_amsgrad(true)
        .with_cautious_weight_decay(true)
        .with_grad_clipping(Some(GradientClippingConfig::Norm(2.0)));
    let ours = serde_json::to_value(parsed(&adamw.to_string()).unwrap()).unwrap();
    let Value::Object(theirs) = serde_json::to_value(adamw).unwrap() else { panic!("a config is an object") };
    assert_eq!(theirs.len(), 7);
    for (key, value) in theirs {
        assert_eq!(ours[key.replace("beta_1", "momentum")], value, "{key}");
    }
}

#[test]
fn adams_default_config_loads_with_no_weight_decay() {
    let ours = serde_json::to_value(parsed(&AdamConfig::new().to_string()).unwrap()).unwrap();
    assert_eq!((ours["weight_decay"].as_f64(), ours["epsilon"].as_f64()), (Some(0.0), Some(1e-5)));
}

#[test]
fn a_key_that_cannot_be_honoured_is_named() {
    for (text, key) in [
        (r#"{"nesterov": true}"#, "`nesterov`"),
        (r#"{"beta1": 0.5}"#, "`beta1`"),
        (r#"{"beta_1": 0.5, "momentum": 0.7}"#, "`momentum`"),
        (r#"{"weight_decay": {"penalty": 0.1}}"#, "`weight_decay`"),
        (r#"{"weight_decay": "0.1"}"#, "`weight_decay`"),
        (&AdamConfig::new().with_weight_decay(Some(WeightDecayConfig::new(0.1))).to_string(), "to the loss"),
    ] {
        let error = parsed(text).unwrap_err();
        assert!(error.contains(key), "{text}: {error}");
    }
}

#[test]
fn weight_decay_takes_both_kinds_of_float() {
    assert_eq!(
        config().with_weight_decay(0.25f32).to_string(),
        config().with_weight_decay(0.25f64).to_string()
    );
}

/// A vector's change over eight steps, with gradients that shrink.
fn change(optim: impl Optimizer) -> Vec<f64> {
    let (mut weights, mut state) = (random(0, [70]), None);
    for step in 1..9 {
        (weights, state) = optim.step(0.1, weights, random(step, [70]) / step as f64, state);
    }
    host(weights - random(0, [70]))
}

#[test]
fn a_vector_moves_as_with_burns_adamw_under_each_option() {
    let mut earlier: Vec<Vec<f64>> = Vec::new();
    for (amsgrad, cautious) in [(false, false), (true, false), (false, true), (true, true)] {
        let adamw = AdamWConfig::new().with_beta_2(0.5).with_weight_decay(0.5);
        let adamw = adamw.with_amsgrad(amsgrad).with_cautious_weight_decay(cautious);
        let found = change(parsed(&adamw.to_string()).unwrap().build().unwrap());
        assert_near(&found, &change(adamw.build()), 1e-4, (amsgrad, cautious));
        assert!(earlier.iter().all(|other| distance(&found, other) > 0.05), "each option must matter");
        earlier.push(found);
    }
}

/// Stores `state` and reads it again, then steps on `grad` under `config`. Returns the update over the rate.
fn resume<const D: usize>(
    config: &NysKronConfig,
    state: &NysKronState,
    grad: Tensor<D>,
) -> (Vec<f64>, NysKronState) {
    let mut sink = StateSink::default();
    state.state_flatten("", &mut sink);
    let mut source = StateSource::new(sink.scalars.into_iter().collect());
    sink.tensors.into_iter().for_each(|(name, data)| source.insert_tensor(name, data));
    let state = NysKronState::state_unflatten("", &mut source, &device().inner());
    let (weights, state) = config.build().unwrap().step(LR, grad.zeros_like(), grad, state);
    (host(weights / -LR), state.unwrap())
}

#[test]
fn a_new_rank_holds_from_the_first_resumed_step() {
    let with = |rank: Option<usize>| rank.into_iter().fold(config(), NysKronConfig::with_rank);
    for (old, new, expected) in
        [(32, Some(4), [8, 4]), (4, Some(44), [8, 40]), (4, None, [8, 16]), (40, None, [8, 16])]
    {
        let (_, state) = updates(&with(Some(old)), (0..9).map(structured));
        let (update, state) = resume(&with(new), &state, structured(9));
        assert_eq!(ranks(&state), Some(expected), "{old} to {new:?}");
        let (unchanged, _) = updates(&with(Some(old)), (0..10).map(structured));
        assert_near(&[rms(&update)], &[rms(&unchanged[9])], 0.3, (old, new));
    }
}

/// For a gradient that never changes, Adam's update is its sign, whatever the decays are and were.
#[test]
fn new_decays_leave_the_step_its_size() {
    let grad = || random(0, [6]);
    let with = |beta: f64, amsgrad| config().with_beta_1(beta).with_beta_2(beta).with_amsgrad(amsgrad);
    for (old, new, amsgrad) in [(0.99, 0.5, false), (0.5, 0.99, false), (0.99, 0.0, false), (0.99, 0.5, true)]
    {
        let (_, mut state) = updates(&with(old, amsgrad), (0..12).map(|_| grad()));
        for step in 0..2 {
            let update;
            (update, state) = resume(&with(new, amsgrad), &state, grad());
            assert_near(&update, &host(grad().sign()), 1e-4, (old, new, amsgrad, step));
        }
    }
}

#[test]
fn amsgrad_resumes_and_can_be_turned_on_and_off() {
    let with = |amsgrad| config().with_beta_2(0.5).with_amsgrad(amsgrad);
    let grad = |step: usize| random(step, [6]) / (1 + step * step) as f64;
    let (unbroken, _) = updates(&with(true), (0..5).map(grad));
    let (_, state) = updates(&with(true), (0..4).map(grad));
    assert_eq!(resume(&with(true), &state, grad(4)).0, unbroken[4]);

    let (update, state) = resume(&with(false), &state, grad(4));
    assert_near(&update, &updates(&with(false), (0..5).map(grad)).0[4], 1e-6, "turned off");
    assert!(!fields(&state).contains_key("peaks"));
    assert!(fields(&resume(&with(true), &state, grad(5)).1).contains_key("peaks"));
}

#[test]
fn amsgrad_keeps_a_matrixs_steps_short_once_its_gradients_shrink() {
    let with = |amsgrad| config().with_beta_1(0.5).with_beta_2(0.5).with_amsgrad(amsgrad);
    let grad = |step: usize| structured(step) * if step < 5 { 1.0 } else { 0.01 };
    let [(free, state), (held, _)] = [false, true].map(|amsgrad| updates(&with(amsgrad), (0..25).map(grad)));
    let ratio = rms(&held[24]) / rms(&free[24]);
    assert!((0.005..0.03).contains(&ratio), "{ratio}");

    // Turned on later, it starts from the squares that the margins stand for.
    let (update, state) = resume(&with(true), &state, grad(25));
    assert_near(&[rms(&update)], &[rms(&free[24])], 0.3, "turned on");
    assert!(fields(&state).contains_key("peaks"));
    assert!(!fields(&resume(&with(false), &state, grad(26)).1).contains_key("squares"));
}
