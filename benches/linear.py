#!/usr/bin/env python3
"""Time to gap 1e-6 of logistic regression at lambda 1e-4, beside LIBLINEAR, scikit-learn and Burn's L-BFGS.

    pip install numpy scipy scikit-learn liblinear-official
    NYS_DATA=data python3 benches/linear.py [a9a w8a ...]

Every solver has two threads and its data in memory, in the layout that it wants. Each runs at the loosest
of its tolerances, half a decade apart, that reaches the gap; the time is the median of `--repeats` runs.
"""

import argparse
import csv
import gzip
import json
import os
import statistics
import subprocess
import sys
import time
import timeit
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"):
    os.environ[name] = "2"
for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):  # They would hold NumPy to an older, slower kernel.
    os.environ.pop(name, None)

import numpy as np
import scipy.sparse
from liblinear import liblinearutil
from sklearn.datasets import load_svmlight_file
from sklearn.linear_model import LogisticRegression

LAMBDA, GAP = 1e-4, 1e-6
TOLERANCES = [10 ** (-k / 2) for k in range(21)]
ROOT = Path(__file__).resolve().parent.parent
# A name in optima.tsv: its file, and its positive classes.
SETS = {
    "a9a": ("a9a", None),
    "w8a": ("w8a", None),
    "real-sim.3k": ("real-sim.3k", None),
    "20news-tfidf.binary": ("20news-tfidf.binary.gz", None),
    "mnist": ("mnist", [0, 3, 6, 8, 9]),
    "cifar10": ("cifar10/train_first4000.bin", [2, 3, 4, 5, 6, 7]),
}


def load(path, positive):
    if positive is None:
        x, y = load_svmlight_file(str(path))
        x.indices, x.indptr = x.indices.astype(np.int32), x.indptr.astype(np.int32)
        return x, np.where(y == y.max(), 1.0, -1.0)
    if path.is_dir():
        labels = np.frombuffer(gzip.open(path / "train-labels-idx1-ubyte.gz").read(), np.uint8, offset=8)
        pixels = np.frombuffer(gzip.open(path / "train-images-idx3-ubyte.gz").read(), np.uint8, offset=16)
    else:
        records = np.fromfile(path, np.uint8).reshape(-1, 3073)
        labels, pixels = records[:, 0], records[:, 1:]
    return pixels.reshape(len(labels), -1) / 255.0, np.where(np.isin(labels, positive), 1.0, -1.0)


def peers(x, y):
    """Each peer's name, and a function from a tolerance to its objective and seconds."""
    cost = 1 / (LAMBDA * len(y))
    problem = liblinearutil.problem(y, scipy.sparse.csr_matrix(x))

    def objective(w):
        return np.logaddexp(0, -y * (x @ w)).mean() + LAMBDA / 2 * w @ w

    def liblinear(solver):
        def run(tolerance):
            options = liblinearutil.parameter(f"-s {solver} -c {cost!r} -e {tolerance!r} -q")
            start = time.perf_counter()
            model = liblinearutil.train(problem, options)
            seconds = time.perf_counter() - start
            return objective(np.array(model.get_decfun()[0]) * model.get_labels()[0]), seconds

        return run

    def sklearn(solver):
        def run(tolerance):
            model = LogisticRegression(C=cost, fit_intercept=False, solver=solver, tol=tolerance, max_iter=10_000)
            start = time.perf_counter()
            with warnings.catch_warnings(action="ignore"):
                model.fit(x, y)
            seconds = time.perf_counter() - start
            return objective(model.coef_[0]), seconds

        return run

    yield "LIBLINEAR primal", liblinear(0)
    yield "LIBLINEAR dual", liblinear(7)
    yield "scikit-learn lbfgs", sklearn("lbfgs")
    yield "scikit-learn newton-cg", sklearn("newton-cg")
    if x.shape[1] <= 4096:  # It holds the whole Hessian.
        yield "scikit-learn newton-cholesky", sklearn("newton-cholesky")


def lab(binary, *arguments):
    done = subprocess.run([binary, *map(str, arguments), "--json"], capture_output=True, text=True, check=True)
    return json.loads(done.stdout)


def loosest(run, optimum, limit):
    """The loosest tolerance that reaches the gap, or None; the seconds of the last try; and a note."""
    for tolerance in TOLERANCES:
        value, seconds = run(tolerance)
        if value / optimum - 1 <= GAP:
            return tolerance, seconds, f"tolerance {tolerance:.0e}"
        if seconds > limit:
            break
    return None, seconds, f"gap {value / optimum - 1:.0e} after {seconds:.1f} s"


def race(solvers, optimum, repeats, limit):
    """Each solver's name, median seconds and note. They take turns, so that a changing load weighs on all."""
    found = {name: loosest(run, optimum, limit) for name, run in solvers.items()}
    solvers["nys, gap proven"], found["nys, gap proven"] = solvers["nys"], (GAP, 0, "its default")
    times = {name: [] for name in solvers}
    for _ in range(repeats):
        for name, (tolerance, first, _) in found.items():
            if tolerance:
                times[name].append(first if first > limit / 2 else solvers[name](tolerance)[1])
    return [(name, statistics.median(times[name]) if times[name] else None, found[name][2]) for name in solvers]


def stream(x):
    """Seconds for two threads to read the data as nys holds it: 4 bytes a pixel, 12 a sparse entry."""
    halves = np.ones((2, (12 * x.nnz if scipy.sparse.issparse(x) else 4 * x.size) // 16), np.uint64)
    with ThreadPoolExecutor(2) as pool:
        return statistics.median(timeit.repeat(lambda: list(pool.map(np.sum, halves)), number=1, repeat=21))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sets", nargs="*", default=list(SETS))
    parser.add_argument("--data", type=Path, default=os.environ.get("NYS_DATA"), required="NYS_DATA" not in os.environ)
    parser.add_argument("--binary", help="a built nys-lab [default: build it]")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--limit", type=float, default=8, help="give a solver up after a miss that takes this many seconds")
    args = parser.parse_args()
    if not args.binary:
        subprocess.run(["cargo", "build", "--release", "--bin", "nys-lab"], cwd=ROOT, check=True)
    binary = args.binary or ROOT / "target/release/nys-lab"
    with open(args.data / "optima.tsv") as file:
        rows = [row for row in csv.DictReader(file, delimiter="\t") if row["loss"] == "logistic"]
    optima = {row["data"]: float(row["optimum"]) for row in rows if float(row["lambda"]) == LAMBDA}

    table = csv.writer(sys.stdout, lineterminator="\n")
    table.writerow(["data", "solver", "seconds", "over nys", "note"])
    for name in args.sets:
        file, positive = SETS[name]
        source = [args.data / file, "--lambda", LAMBDA, *(["--positive", ",".join(map(str, positive))] if positive else [])]

        def nys(tolerance, source=source):
            found = lab(binary, "fit", *source, "--tol", tolerance)
            return found["objective"], found["fit_seconds"]

        x, y = load(args.data / file, positive)
        results = race({"nys": nys, **dict(peers(x, y))}, optima[name], args.repeats, args.limit)
        burn = ["lbfgs", *source, "--optimum", optima[name], "--limit", args.limit]
        results.append(("Burn L-BFGS on our kernels", lab(binary, *burn, "--gap", GAP)["lbfgs_seconds"], ""))
        results.append(("streaming the data once", stream(x), ""))
        if name == "mnist":
            module = lab(binary, *burn, "--gap", 1e-5, "--module")
            results.append(("Burn Linear module, L-BFGS", module["lbfgs_seconds"], "to gap 1e-5"))
            results.append(("Burn Linear module, NysSvrg", module["nys_svrg_seconds"], "to gap 1e-5"))
        for solver, seconds, note in results:
            figures = [f"{seconds:.4f}", f"{seconds / results[0][1]:.2f}"] if seconds else ["", ""]
            table.writerow([name, solver, *figures, note])
        sys.stdout.flush()


if __name__ == "__main__":
    main()
