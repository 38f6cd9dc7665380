#!/usr/bin/env python3
"""From a CSV file to a saved model: `nys-lab fit` beside pandas with scikit-learn.

    pip install numpy pandas pyarrow scikit-learn
    NYS_DATA=data python3 benches/tables.py

Each run is a process of its own, with two threads, and the competitors take turns. Python's time leaves out its
start and its imports; ours is that of the whole process. Memory is the peak of the whole process. It needs Linux.
"""

import argparse
import csv
import json
import os
import pickle
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"):
    os.environ[name] = "2"
for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):  # They would hold NumPy to an older, slower kernel.
    os.environ.pop(name, None)

import numpy as np
import pandas as pd
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.metrics import log_loss, root_mean_squared_error
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

ROOT = Path(__file__).resolve().parent.parent
LAMBDA, ROWS, SPLITS = 1e-4, 1_000_000, 5
# The made-up table: its columns of numbers, and the categories of each column of texts.
NUMBERS, CATEGORIES = 12, [2, 3, 5, 12, 30, 100]
# pandas' parser, scikit-learn's solver, and whether the encoded matrix is sparse.
PEERS = [
    ("c", "lbfgs", True),
    ("pyarrow", "lbfgs", True),
    ("pyarrow", "lbfgs", False),
    ("pyarrow", "newton-cholesky", False),
]


def write_mixed_table(path, rows):
    """Correlated numbers in many units, skewed categories, empty cells, an id, and a label in words."""
    random, truth = np.random.default_rng(rows), np.random.default_rng(0)
    numbers = random.normal(size=(rows, NUMBERS)) + 0.7 * random.normal(size=(rows, 1))
    score = numbers @ truth.normal(size=NUMBERS) / 2
    table = {"id": np.char.add("c", np.arange(rows).astype(str))}
    for at, column in enumerate(numbers.T):
        values = ((column + at % 4) * 10.0 ** (at % 6 - 1)).round(4 - at % 6)
        table[f"number{at}"] = np.where(random.random(rows) < (0.02 if at % 3 == 0 else 0), np.nan, values)
    for at, count in enumerate(CATEGORIES):
        codes = (count * random.random(rows) ** 2).astype(int)
        score += truth.normal(size=count)[codes] / 2
        table[f"text{at}"] = np.char.add("kind ", codes.astype(str))
    table["label"] = np.where(score + random.logistic(size=rows) > 0, "yes", "no")
    pd.DataFrame(table).to_csv(path, index=False)


def pipeline(model, sparse):
    numbers = make_pipeline(SimpleImputer(), StandardScaler()), make_column_selector(dtype_include="number")
    texts = OneHotEncoder(handle_unknown="ignore"), make_column_selector(dtype_exclude="number")
    return make_pipeline(make_column_transformer(numbers, texts, sparse_threshold=float(sparse)), model)


def fit_peer(path, parser, solver, sparse):
    """Prints the seconds, the peak memory and the objective. The peer is told the columns' kinds, and skips the id."""
    start = time.perf_counter()
    texts = {f"text{at}": "category" for at in range(len(CATEGORIES))} | {"label": "category"}
    used = [f"number{at}" for at in range(NUMBERS)] + list(texts)
    table = pd.read_csv(path, engine=parser, usecols=used, dtype=texts)
    labels = table.pop("label").cat.codes
    model = pipeline(LogisticRegression(C=1 / (LAMBDA * len(table)), solver=solver, max_iter=1000), sparse)
    model.fit(table, labels)
    path.with_suffix(".pickle").write_bytes(pickle.dumps(model))
    seconds, status = time.perf_counter() - start, Path("/proc/self/status").read_text()
    memory = 1024 * int(status.split("VmHWM:")[1].split()[0])
    objective = log_loss(labels, model.predict_proba(table)) + LAMBDA / 2 * np.sum(model[-1].coef_ ** 2)
    print(json.dumps({"seconds": seconds, "peak_memory_bytes": memory, "objective": objective}))


def run(*command):
    """The JSON object that `command` prints, with its seconds unless it gives them."""
    start = time.perf_counter()
    printed = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=True).stdout
    return {"seconds": time.perf_counter() - start, **json.loads(printed)}


def housing(args, folder):
    """The test RMSE of each, on seeded splits of four fifths to one."""
    whole, target = pd.read_csv(args.data / "california-housing.csv"), "median_house_value"
    for seed in range(SPLITS):
        train = whole.sample(frac=0.8, random_state=seed)
        test = whole.drop(train.index)
        train.to_csv(folder / "train.csv", index=False)
        test.to_csv(folder / "test.csv", index=False)
        options = ["--target", target, "--loss", "least-squares", "--lambda", "auto", "--test", folder / "test.csv"]
        ours = run(args.binary, "fit", folder / "train.csv", *options, "--save", folder / "model.json", "--json")
        start = time.perf_counter()
        train = pd.read_csv(folder / "train.csv")
        model = pipeline(RidgeCV(np.logspace(-6, 6, 25)), False).fit(train.drop(columns=target), train[target])
        (folder / "model.pickle").write_bytes(pickle.dumps(model))
        seconds = time.perf_counter() - start
        theirs = root_mean_squared_error(test[target], model.predict(test))
        yield f"housing, split {seed}", "nys", ours["seconds"], "", "", ours["test_rmse"]
        yield f"housing, split {seed}", "RidgeCV", seconds, "", "", theirs


def mixed(args, folder):
    """Median seconds and memory: ours at three sizes, and the peers' at the middle one."""
    commands = {}
    for rows in (ROWS // 10, ROWS, 10 * ROWS):
        path = folder / f"{rows}.csv"
        write_mixed_table(path, rows)
        options = ["--target", "label", "--lambda", LAMBDA, "--save", folder / "model.json", "--json"]
        commands[f"{rows} rows", "nys"] = [args.binary, "fit", path, *options]
    for at, (parser, solver, sparse) in enumerate(PEERS):
        name = f"{parser} parser, {solver}, {'sparse' if sparse else 'dense'}"
        commands[f"{ROWS} rows", name] = [sys.executable, __file__, "--peer", at, "--data", folder / f"{ROWS}.csv"]
    rounds = [[run(*command) for command in commands.values()] for _ in range(args.repeats)]
    for names, runs in zip(commands, zip(*rounds)):
        seconds, memory = (statistics.median(one[key] for one in runs) for key in ("seconds", "peak_memory_bytes"))
        yield *names, seconds, memory / 1e6, runs[0]["objective"], ""


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, default=os.environ.get("NYS_DATA"), required="NYS_DATA" not in os.environ)
    parser.add_argument("--binary", help="a built nys-lab [default: build it]")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--peer", type=int, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.peer is not None:
        return fit_peer(args.data, *PEERS[args.peer])
    if not args.binary:
        subprocess.run(["cargo", "build", "--release", "--bin", "nys-lab"], cwd=ROOT, check=True)
        args.binary = ROOT / "target/release/nys-lab"
    table = csv.writer(sys.stdout, lineterminator="\n")
    table.writerow(["table", "program", "seconds", "megabytes", "objective", "test RMSE"])
    with tempfile.TemporaryDirectory() as folder:
        for study in (housing, mixed):
            for row in study(args, Path(folder)):
                table.writerow([f"{cell:.9g}" if isinstance(cell, float) else cell for cell in row])


if __name__ == "__main__":
    main()
