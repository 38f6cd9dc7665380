//! The `nys` command, as outside scripts use it.

mod layouts;
mod pictures;
mod resuming;
mod support;
mod tables;

use std::collections::BTreeSet;
use std::path::Path;

use serde_json::Value;
use support::{command, data, failure, json, number, run};

const PROGRAM: &str = env!("CARGO_BIN_EXE_nys");

#[test]
fn fit_writes_weights_in_the_datas_own_scale() {
    let folder = data();
    let summary = json(folder.path(), "fit rows --lambda 1e-3 --weights w --test rows --save model");
    let weights: Vec<f64> = std::fs::read_to_string(folder.path().join("w"))
        .unwrap()
        .lines()
        .map(|line| line.parse().unwrap())
        .collect();
    let loss = |i: i32| {
        let score = weights[0] * f64::from(i % 7 - 3) + weights[2] * f64::from(100 * (i % 5));
        (if i % 7 + i % 3 > 4 { -score } else { score }).exp().ln_1p()
    };
    let objective =
        (0..200).map(loss).sum::<f64>() / 200.0 + 5e-4 * weights.iter().map(|w| w * w).sum::<f64>();
    assert!((number(&summary, "objective") - objective).abs() < 1e-13 && weights.len() == 3, "{summary}");
    assert!(
        summary["converged"] == true
            && number(&summary, "fit_seconds") > 0.0
            && number(&summary, "test_accuracy") > 0.8
    );
    assert_eq!(nys_linear::LinearModel::load(folder.path().join("model")).unwrap().weights(), weights);
}

#[test]
fn fit_prints_its_object_also_without_converging() {
    let folder = data();
    let summary =
        json(folder.path(), "fit . --positive 1 --optimizer nys-sgd --epochs 2 --loss squared-hinge");
    assert_eq!(
        (&summary["converged"], &summary["epochs"], &summary["features"]),
        (&false.into(), &2.into(), &64.into())
    );
    let output = run(folder.path(), "fit rows --loss least-squares --lr 1e9 --damping 1e-9 --json");
    assert_eq!(serde_json::from_slice::<Value>(&output.stdout).unwrap()["stop"], "diverged");
}

/// What a run printed on standard output and on standard error.
fn printed(folder: &Path, arguments: &str) -> (String, String) {
    let output = run(folder, arguments);
    (String::from_utf8(output.stdout).unwrap(), String::from_utf8(output.stderr).unwrap())
}

#[test]
fn predict_gives_labels_scores_and_probabilities() {
    let folder = data();
    let summary =
        json(folder.path(), "fit rows --intercept --class-weights balanced --save model --test rows");
    let rows = |output: &str| -> Vec<Vec<f64>> {
        let text = printed(folder.path(), &format!("predict model rows --output {output}")).0;
        text.lines().map(|line| line.split(' ').map(|value| value.parse().unwrap()).collect()).collect()
    };
    let (labels, scores, chances) = (rows("labels"), rows("scores"), rows("probabilities"));
    for ((label, score), chances) in labels.iter().zip(&scores).zip(&chances) {
        assert_eq!(label[..], [f64::from(score[0] > 0.0)]);
        assert!(
            (chances[1] - 1.0 / (1.0 + (-score[0]).exp())).abs() < 1e-12
                && (chances[0] + chances[1] - 1.0).abs() < 1e-12
        );
    }
    let wrong = (0..200).filter(|&i| labels[i][0] != f64::from(i % 7 + i % 3 > 4)).count() as f64 / 200.0;
    assert_eq!(number(&summary, "test_error"), wrong);
    assert_eq!(printed(folder.path(), "predict model rows").1, format!("error rate: {wrong}\n"));
    std::fs::write(folder.path().join("new"), "1:3\n1:-3\n").unwrap();
    assert_eq!(printed(folder.path(), "predict model new"), ("1\n0\n".into(), String::new()));
}

#[test]
fn lambda_may_be_a_path_or_chosen() {
    let folder = data();
    let single = json(folder.path(), "fit rows --lambda 1e-3");
    let path = json(folder.path(), "fit rows --lambda 1,0.1,1e-3 --plot path.svg");
    assert!((number(&path, "objective") / number(&single, "objective") - 1.0).abs() < 1e-6);
    assert_eq!(path["path"].as_array().unwrap().len(), 3);

    let chosen = json(folder.path(), "fit rows --lambda auto --intercept --plot auto.svg");
    let trials = chosen["path"].as_array().unwrap();
    let best = trials.iter().min_by(|a, b| number(a, "held_out_loss").total_cmp(&number(b, "held_out_loss")));
    assert_eq!(best.unwrap()["lambda"], chosen["lambda"]);
    for (file, line) in [("path.svg", "training"), ("auto.svg", "held out")] {
        assert!(std::fs::read_to_string(folder.path().join(file)).unwrap().contains(line));
    }
}

#[test]
fn a_fit_outlives_its_test_file() {
    let folder = data();
    std::fs::write(folder.path().join("unseen"), "1 1:3\n0 1:-3\n1 1:3\n7 1:3\n").unwrap();
    let (summary, message) = printed(folder.path(), "fit rows --loss softmax --test unseen --json");
    assert!(summary.contains("\"test_error\":0.25") && message.contains("label 7"), "{summary} {message}");

    std::fs::write(folder.path().join("huge"), "1 1:1.7e308\n").unwrap();
    let (summary, message) = printed(folder.path(), "fit rows --test huge --save model --json");
    assert!(summary.contains("\"converged\":true") && message.contains("overflows"), "{summary} {message}");
    assert!(folder.path().join("model").exists());
}

#[cfg(unix)]
#[test]
fn no_output_destroys_anything() {
    let folder = data();
    let at = |name: &str| folder.path().join(name);
    std::os::unix::fs::symlink("rows", at("link")).unwrap();
    std::os::unix::fs::symlink("later", at("dangling")).unwrap();
    std::fs::hard_link(at("rows"), at("twin")).unwrap();
    let contents = || {
        let files = std::fs::read_dir(folder.path()).unwrap().map(|entry| entry.unwrap().path());
        files
            .filter(|path| path.is_file())
            .map(|path| (std::fs::read(&path).unwrap(), path))
            .collect::<BTreeSet<_>>()
    };
    let before = contents();
    for (arguments, cause) in [
        ("fit rows --weights rows", "the input rows"),
        ("fit rows --save ./link", "the input rows"),
        ("fit rows --weights twin", "the input rows"),
        ("fit rows --test text --lambda auto --plot text", "the input text"),
        ("fit . --positive 1 --save t10k-labels-idx1-ubyte", "the input"),
        ("fit rows --weights later --save dangling", "also the output"),
        ("fit rows --save model --weights .", "cannot write ."),
        // The data is not even read.
        ("fit text --save absent/model", "cannot write"),
    ] {
        let (summary, message) = printed(folder.path(), arguments);
        assert!(
            summary.is_empty() && message.contains(cause) && contents() == before,
            "{arguments}: {message}"
        );
    }
    json(folder.path(), "fit rows --weights dangling");
    assert!(
        at("dangling").is_symlink() && std::fs::read_to_string(at("later")).unwrap().lines().count() == 3
    );
}

#[test]
fn every_network_and_optimizer_learns() {
    let folder = data();
    let optimizers = ["nys-kron", "nys-sgd", "nys-sgd --preset paper", "adamw", "sgd", "muon", "kfac"];
    let runs = optimizers.map(|optimizer| format!("mlp --data . --optimizer {optimizer}"));
    let others = [
        "cnn --data . --optimizer muon",
        "resnet --data .",
        "efficientnet --data . --lr 0.03",
        "transformer --data text",
    ];
    for run in runs.iter().map(String::as_str).chain(others) {
        let summary =
            json(folder.path(), &format!("train {run} --steps 60 --batch-size 4 --eval-samples 15"));
        assert!(number(&summary, "test_loss").max(number(&summary, "train_loss")) < 0.5, "{run}: {summary}");
        assert!(
            summary["steps"] == 60
                && number(&summary, "test_accuracy") > 0.8
                && number(&summary, "train_seconds") > 0.0
        );
    }
}

#[test]
fn a_run_can_be_averaged_and_stopped_early() {
    let folder = data();
    let train = |options: &str| json(folder.path(), &format!("train mlp --data . --batch-size 4 {options}"));
    let [averaged, decayed] = ["--steps 60 --average", "--steps 60"].map(train);
    assert!(
        number(&averaged, "test_loss") < 0.5 && averaged["test_loss"] != decayed["test_loss"],
        "{averaged}"
    );
    // The two classes are soon told apart to the last bit, and the loss then falls no more.
    let stopped = train("--steps 100000 --average --patience 2 --lr 0.02");
    assert!(number(&stopped, "steps") < 5000.0 && number(&stopped, "test_loss") < 1e-2, "{stopped}");
}

#[test]
fn a_seed_repeats_a_run() {
    let folder = data();
    let [first, again, other] = [1, 1, 2].map(|seed| {
        number(&json(folder.path(), &format!("train mlp --data . --steps 3 --seed {seed}")), "test_loss")
    });
    assert!(first == again && first != other);
}

#[test]
fn bad_input_exits_with_a_message_and_no_panic() {
    let folder = data();
    std::fs::write(folder.path().join("one"), "1 1:1\n1 2:1\n").unwrap();
    for (arguments, cause) in [
        ("fit absent", "absent"),
        ("fit text", "text, line 1"),
        ("fit one", "cannot fit one: unusable labels: there is a single class"),
        ("fit rows --lambda -1", "`l2`"),
        ("fit rows --lambda 1,-1", "`l2`"),
        ("fit rows --lambda auto --folds 1", "`folds`"),
        ("fit rows --plot one.svg", "several strengths"),
        ("fit rows --class-weights 3:2", "no row has that label"),
        ("predict rows rows", "not a usable model"),
        ("fit rows --damping 0", "`damping`"),
        ("fit rows --rank 0", "`rank`"),
        ("fit rows --weights absent/w", "cannot write"),
        ("fit rows --test .", "one format"),
        ("train mlp --data text", "neither"),
        ("train transformer --data .", "text file"),
        ("train cnn --data . --optimizer kfac", "mlp only"),
        ("train resnet --data . --size 7", "152"),
        ("train mlp --data . --steps 0", "at least 1"),
        ("train mlp --data . --lr nan", "`lr`"),
        ("train mlp --data . --optimizer adamw --rank 3", "takes no --rank"),
        ("train mlp --data . --settings {\"rnak\":3}", "no setting `rnak`"),
        ("train mlp --data absent", "does not exist"),
        ("train cnn --data . --resolution 4096 --batch-size 64", "GB of memory"),
        ("train mlp --data . --settings {\"beta_1\":2}", "`momentum` is 2"),
    ] {
        let message = failure(folder.path(), arguments);
        assert!(message.contains(cause), "{arguments}: {message}");
    }
}

#[test]
fn a_deep_networks_test_loss_is_finite_after_its_first_steps() {
    let run =
        "train resnet --size 50 --data . --optimizer sgd --lr 2 --steps 2 --batch-size 8 --eval-samples 8";
    assert!(number(&json(data().path(), run), "test_loss") < 1e3);
}
