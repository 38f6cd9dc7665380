//! The `nys-lab` command, as outside scripts use it.

#[path = "../../nys-cli/tests/cli/support.rs"]
mod support;

use support::{data, failure, json, number, run};

const PROGRAM: &str = env!("CARGO_BIN_EXE_nys-lab");

#[test]
fn it_has_the_commands_of_nys() {
    let folder = data();
    assert_eq!(json(folder.path(), "fit rows --save model")["converged"], true);
    assert_eq!(
        String::from_utf8(run(folder.path(), "predict model rows").stdout).unwrap().lines().count(),
        200
    );
    assert_eq!(number(&json(folder.path(), "train mlp --data . --steps 3"), "steps"), 3.0);
}

#[test]
fn a_study_of_your_own_file_resumes_from_its_folder() {
    let folder = data();
    let study = || {
        let output = run(folder.path(), "paper --train rows --quick --out study");
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        std::fs::read_to_string(folder.path().join("study/convex.csv")).unwrap()
    };
    let first = study();
    assert_eq!(first.lines().count(), 1 + 10);
    // The table holds times, which only remembered runs repeat.
    assert_eq!(study(), first);
    assert!(
        std::fs::read_to_string(folder.path().join("study/convex-rows-logistic.svg"))
            .unwrap()
            .contains("SVRG-LBFGS")
    );
}

#[test]
fn the_race_writes_its_tables_and_plot() {
    let folder = tempfile::tempdir().unwrap();
    let row = |index: i32| format!("{} 1:{} 2:{}\n", index % 7 * (index % 5), index % 7, index % 5);
    std::fs::write(folder.path().join("abalone_scale"), (0..40).map(row).collect::<String>()).unwrap();
    let output = run(folder.path(), "race --models full-batch --data . --out race");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let read = |name: &str| std::fs::read_to_string(folder.path().join("race").join(name)).unwrap();
    for optimizer in ["adamw", "nys-kron", "muon", "soap"] {
        assert!(read("race.csv").contains(&format!("full-batch,{optimizer},")), "{optimizer}");
    }
    for role in ["at a quarter of the rate", "at four times the rate"] {
        assert_eq!(read("race.csv").matches(role).count(), 2, "{role}");
    }
    assert_eq!(read("race-summary.csv").lines().count(), 2);
    assert!(read("race.svg").contains("full-batch"));

    let answer = run(folder.path(), "race --models full-batch --data . --out race --compare").stdout;
    assert!(String::from_utf8(answer).unwrap().contains("time saved"));
}

#[test]
fn bad_input_exits_with_a_message_and_no_panic() {
    let folder = data();
    let rows = std::fs::read(folder.path().join("rows")).unwrap();
    std::fs::hard_link(folder.path().join("rows"), folder.path().join("convex.csv")).unwrap();
    for (arguments, cause) in [
        ("paper --train convex.csv --quick --out .", "the input convex.csv"),
        ("paper approximation", "NYS_DATA"),
        ("race", "--images"),
        ("race --models housing", "--data"),
        ("race --models graph --data .", "papers.svm"),
        ("race --models minilm --data . --weights .", "cannot load the task minilm"),
        ("race --models housing --data .", "california-housing.csv"),
    ] {
        let message = failure(folder.path(), arguments);
        assert!(message.contains(cause), "{arguments}: {message}");
    }
    assert_eq!(std::fs::read(folder.path().join("convex.csv")).unwrap(), rows);
}
