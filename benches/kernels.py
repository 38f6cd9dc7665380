#!/usr/bin/env python3
"""Kernel models: `nys fit --rbf auto --lambda auto` beside scikit-learn's `Nystroem(1000)`, and gradient boosting.

    pip install numpy pandas scikit-learn
    NYS_DATA=data python3 benches/kernels.py [--sets housing,a9a,mnist,million]

Each run is a process of its own, with two threads, and the competitors take turns. Python's time leaves out its
start and its imports; ours is that of the whole process. Memory is the peak of the whole process. It needs Linux.
"""

import argparse
import csv
import gzip
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tables import ROOT, run, write_mixed_table  # This sets the threads, before NumPy starts.

import numpy as np
import pandas as pd
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.datasets import load_svmlight_file
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.impute import SimpleImputer
from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import log_loss, mean_squared_error
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

TARGET, POSITIVE = "median_house_value", [0, 3, 6, 8, 9]
# The peer's landmarks. Ours runs with its default, and with as many.
LANDMARKS = 1000
# The peer's grid: multiples of scikit-learn's usual width, and its `alpha` or `1 / C`.
WIDTHS, PENALTIES = [0.5, 1, 2, 4], [1, 0.1, 0.01, 0.001]
# As ours does, its search sees at most this many rows, in five folds.
SEARCH_ROWS, FOLDS = 20_000, 5


def read_idx(folder, prefix, word, header):
    path = next(folder.glob(f"{prefix}*{word}*"))
    return np.frombuffer((gzip.open if path.suffix == ".gz" else open)(path, "rb").read()[header:], np.uint8)


def read(name, data, folder):
    """The training and the test rows, each as features and targets."""
    if name == "housing":
        tables = [pd.read_csv(folder / f"{part}.csv") for part in ("train", "test")]
        numbers = make_pipeline(SimpleImputer(), StandardScaler()), make_column_selector(dtype_include="number")
        texts = OneHotEncoder(handle_unknown="ignore"), make_column_selector(dtype_exclude="number")
        encoder = make_column_transformer(numbers, texts, sparse_threshold=0).fit(tables[0].drop(columns=TARGET))
        return [(encoder.transform(table), table[TARGET].to_numpy()) for table in tables]
    if name == "a9a":
        parts = [load_svmlight_file(data / file, n_features=123) for file in ("a9a", "a9a.t")]
        return [(x.toarray().astype(np.float32), y) for x, y in parts]
    images = lambda part: read_idx(data / "mnist", part, "images", 16).reshape(-1, 784) / np.float32(255)
    return [(images(part), np.isin(read_idx(data / "mnist", part, "labels", 8), POSITIVE)) for part in ("train", "t10k")]


def nystroem(x, y, is_regression):
    """The tuned model. Each width's features are made once, and each logistic fit starts from the last."""
    def linear(model, penalty):
        return Ridge(penalty) if is_regression else model.set_params(C=1 / penalty)

    def loss(model, x, y):
        return mean_squared_error(y, model.predict(x)) if is_regression else log_loss(y, model.predict_proba(x))

    seen = np.random.default_rng(0).permutation(len(x))[:SEARCH_ROWS]
    kernels = [Nystroem(gamma=width / (x.shape[1] * x.var()), n_components=LANDMARKS, random_state=0).fit(x) for width in WIDTHS]
    losses = np.zeros((len(WIDTHS), len(PENALTIES)))
    for row, kernel in zip(losses, kernels):
        features, targets = kernel.transform(x[seen]), y[seen]
        for train, held_out in KFold(FOLDS).split(features):
            model, own = LogisticRegression(max_iter=1000, warm_start=True), features[train]
            for at, penalty in enumerate(PENALTIES):
                row[at] += loss(linear(model, penalty).fit(own, targets[train]), features[held_out], targets[held_out])
    width, penalty = np.unravel_index(losses.argmin(), losses.shape)
    model = linear(LogisticRegression(max_iter=1000), PENALTIES[penalty]).fit(kernels[width].transform(x), y)
    return make_pipeline(kernels[width], model)


def fit_peer(peer, name, data, folder):
    start, is_regression = time.perf_counter(), name == "housing"
    (x, y), (test_x, test_y) = read(name, data, folder)
    model = nystroem(x, y, is_regression) if peer == "Nystroem" else HistGradientBoostingRegressor(random_state=0).fit(x, y)
    found = model.predict(test_x)
    error = np.mean((found - test_y) ** 2 if is_regression else found != test_y)
    memory = 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    print(json.dumps({"seconds": time.perf_counter() - start, "peak_memory_bytes": memory, "test_error": float(error)}))


def options(name, data, folder):
    """Ours for the set `name`, whose files it writes into `folder` if need be."""
    if name == "housing":
        whole = pd.read_csv(data / "california-housing.csv")
        train = whole.sample(frac=0.8, random_state=0)
        train.to_csv(folder / "train.csv", index=False)
        whole.drop(train.index).to_csv(folder / "test.csv", index=False)
        return [folder / "train.csv", "--target", TARGET, "--loss", "least-squares", "--test", folder / "test.csv"]
    if name == "million":
        write_mixed_table(folder / "train.csv", 1_000_000)
        write_mixed_table(folder / "test.csv", 20_000)
        return [folder / "train.csv", "--target", "label", "--test", folder / "test.csv"]
    if name == "a9a":
        return [data / "a9a", "--intercept", "--test", data / "a9a.t"]
    return [data / "mnist", "--intercept", "--positive", ",".join(map(str, POSITIVE)), "--test", data / "mnist"]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, default=os.environ.get("NYS_DATA"), required="NYS_DATA" not in os.environ)
    parser.add_argument("--binary", help="a built nys [default: build it]")
    parser.add_argument("--sets", default="housing,a9a,mnist,million")
    parser.add_argument("--peer", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.peer:
        return fit_peer(args.peer[0], args.sets, args.data, Path(args.peer[1]))
    if not args.binary:
        subprocess.run(["cargo", "build", "--release", "--bin", "nys"], cwd=ROOT, check=True)
        args.binary = ROOT / "target/release/nys"
    table = csv.writer(sys.stdout, lineterminator="\n")
    table.writerow(["data", "program", "seconds", "megabytes", "test RMSE or error rate", "landmarks", "converged"])
    for name in args.sets.split(","):
        with tempfile.TemporaryDirectory() as folder:
            ours = [args.binary, "fit", *options(name, args.data, Path(folder)), "--lambda", "auto", "--json"]
            commands = {"nys": [*ours, "--rbf", "auto"]}
            if name != "million":
                commands[f"nys, {LANDMARKS} landmarks"] = [*commands["nys"], "--landmarks", LANDMARKS]
                commands["nys, linear"] = ours
            for peer in {"housing": ["Nystroem", "gradient boosting"], "million": []}.get(name, ["Nystroem"]):
                commands[peer] = [sys.executable, __file__, "--data", args.data, "--sets", name, "--peer", peer, folder]
            for program, command in commands.items():
                found = run(*command)
                error = found["test_error"] ** (0.5 if name == "housing" else 1)
                figures = [f"{figure:.5g}" for figure in (found["seconds"], found["peak_memory_bytes"] / 1e6, error)]
                table.writerow([name, program, *figures, found.get("landmarks"), found.get("converged")])
                sys.stdout.flush()


if __name__ == "__main__":
    main()
