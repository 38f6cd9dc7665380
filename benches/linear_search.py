#!/usr/bin/env python3
"""What a search over lambda costs: a path beside one fit, and five folds beside scikit-learn's LogisticRegressionCV.

    NYS_DATA=data python3 benches/linear_search.py [a9a mnist ...]

It needs what linear.py does. Both cross-validations have their defaults, an intercept and two threads.
"""

import csv
import gzip
import statistics
import sys
import time
import warnings

import linear  # First, as it sets the threads.
import numpy as np
from sklearn.datasets import load_svmlight_file
from sklearn.linear_model import LogisticRegressionCV

PATH = np.geomspace(1, linear.LAMBDA, 20)
TEST_FILES = {"a9a": "a9a.t", "mnist": "mnist"}


def load_test(path, positive, columns):
    if not path.is_dir():
        return load_svmlight_file(str(path), n_features=columns)
    labels = np.frombuffer(gzip.open(path / "t10k-labels-idx1-ubyte.gz").read(), np.uint8, offset=8)
    pixels = np.frombuffer(gzip.open(path / "t10k-images-idx3-ubyte.gz").read(), np.uint8, offset=16)
    return pixels.reshape(-1, columns) / 255.0, np.where(np.isin(labels, positive), 1.0, -1.0)


def median_seconds(args, data, strengths):
    """The median seconds at each of `strengths`, which take turns."""
    rounds = [[linear.lab(args.binary, "fit", *data, "--lambda", each) for each in strengths] for _ in range(args.repeats)]
    return [statistics.median(fit["fit_seconds"] for fit in fits) for fits in zip(*rounds)]


def cross_validations(args, name, data):
    """Our seconds and test accuracy, and scikit-learn's."""
    file, positive = linear.SETS[name]
    x, y = linear.load(args.data / file, positive)
    test = args.data / TEST_FILES[name]
    ours = linear.lab(args.binary, "fit", *data, "--lambda", "auto", "--intercept", "--test", test)
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        theirs = LogisticRegressionCV(cv=5).fit(x, y)
    seconds = time.perf_counter() - start
    test_x, test_y = load_test(test, positive, x.shape[1])
    return ours["fit_seconds"], ours["test_accuracy"], seconds, np.mean(theirs.predict(test_x) == test_y)


def main():
    args = linear.parse(__doc__, lambda parser: None)
    table = csv.writer(sys.stdout, lineterminator="\n")
    folds = ["folds seconds", "folds accuracy", "scikit-learn seconds", "scikit-learn accuracy"]
    table.writerow(["data", "fit seconds", "path seconds", "path over fit", *folds])
    for name in args.sets or linear.SETS:
        data = linear.source(args.data, *linear.SETS[name])
        single, path = median_seconds(args, data, [linear.LAMBDA, ",".join(map(str, PATH))])
        figures = [single, path, path / single, *(cross_validations(args, name, data) if name in TEST_FILES else [])]
        table.writerow([name, *(f"{figure:.4f}" for figure in figures), *[""] * (7 - len(figures))])
        sys.stdout.flush()


if __name__ == "__main__":
    main()
