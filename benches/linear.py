#!/usr/bin/env python3
"""Time to gap 1e-6 of linear models at lambda 1e-4, beside LIBLINEAR, scikit-learn and Burn's L-BFGS.

    pip install numpy scipy scikit-learn liblinear-official
    NYS_DATA=data python3 benches/linear.py [a9a w8a ...] [--losses logistic ...]

Every solver has two threads and its data in memory, in the layout that it wants. Each runs at the loosest
of its tolerances, half a decade apart, that reaches the gap; the time is the median of `--repeats` runs.
"""

import argparse
import contextlib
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
import scipy.special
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
SOFTMAX_SETS = {"dna.scale": ("dna.scale", None), "mnist": ("mnist", None)}
LOSSES = {"logistic": SETS, "squared-hinge": SETS, "softmax": SOFTMAX_SETS}


def load(path, positive):
    """The features and the labels. Two classes are +1 and -1, and more count from 0."""
    if path.is_dir():
        labels = np.frombuffer(gzip.open(path / "train-labels-idx1-ubyte.gz").read(), np.uint8, offset=8)
        pixels = np.frombuffer(gzip.open(path / "train-images-idx3-ubyte.gz").read(), np.uint8, offset=16)
        x = pixels.reshape(len(labels), -1) / 255.0
    elif path.suffix == ".bin":
        records = np.fromfile(path, np.uint8).reshape(-1, 3073)
        labels, x = records[:, 0], records[:, 1:] / 255.0
    else:
        x, labels = load_svmlight_file(str(path))
        x.indices, x.indptr = x.indices.astype(np.int32), x.indptr.astype(np.int32)
    classes, y = np.unique(np.isin(labels, positive) if positive else labels, return_inverse=True)
    return x, 2.0 * y - 1 if len(classes) == 2 else y


def source(folder, file, positive):
    """The arguments that give `nys-lab` this data."""
    return [folder / file, *(["--positive", ",".join(map(str, positive))] if positive else [])]


def peers(x, y, loss):
    """Each peer's name, and a function from a tolerance to its objective and seconds."""
    cost = 1 / (LAMBDA * len(y))

    def objective(w):
        scores = x @ w
        if loss == "softmax":
            losses = scipy.special.logsumexp(scores, axis=1) - scores[np.arange(len(y)), y]
        elif loss == "logistic":
            losses = np.logaddexp(0, -y * scores)
        else:
            losses = np.maximum(0, 1 - y * scores) ** 2
        return losses.mean() + LAMBDA / 2 * np.sum(w * w)

    def liblinear(problem, solver):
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
            return objective(model.coef_.T.squeeze()), seconds

        return run

    if loss != "softmax":  # LIBLINEAR has no softmax.
        problem = liblinearutil.problem(y, scipy.sparse.csr_matrix(x))
        primal, dual = (0, 7) if loss == "logistic" else (2, 1)
        yield "LIBLINEAR primal", liblinear(problem, primal)
        yield "LIBLINEAR dual", liblinear(problem, dual)
    if loss != "squared-hinge":  # For that, scikit-learn calls LIBLINEAR.
        yield "scikit-learn lbfgs", sklearn("lbfgs")
        yield "scikit-learn newton-cg", sklearn("newton-cg")
        outputs = y.max() + 1 if loss == "softmax" else 1
        if x.shape[1] * outputs <= 4096:  # It holds the whole Hessian.
            yield "scikit-learn newton-cholesky", sklearn("newton-cholesky")


def lab(binary, *arguments, threads=2):
    environment = {**os.environ, "RAYON_NUM_THREADS": str(threads)}
    command = [binary, *map(str, arguments), "--json"]
    return json.loads(subprocess.run(command, capture_output=True, text=True, check=True, env=environment).stdout)


@contextlib.contextmanager
def busy_core():
    """Another process that computes without a pause."""
    process = subprocess.Popen([sys.executable, "-c", "while True: pass"])
    try:
        yield
    finally:
        process.kill()
        process.wait()


def loosest(run, optimum, limit):
    """The loosest tolerance that reaches the gap, or None; the seconds of the last try; and a note."""
    for tolerance in TOLERANCES:
        value, seconds = run(tolerance)
        if value / optimum - 1 <= GAP:
            return tolerance, seconds, f"tolerance {tolerance:.0e}"
        if seconds > limit:
            break
    return None, seconds, f"gap {value / optimum - 1:.0e} after {seconds:.1f} s"


def race(solvers, variants, optimum, repeats, limit):
    """Each solver's name, median seconds and note. They take turns, so that a changing load weighs on all.

    The `variants` of nys run at its tolerance.
    """
    found = {name: loosest(run, optimum, limit) for name, run in solvers.items()}
    solvers["nys, gap proven"], found["nys, gap proven"] = solvers["nys"], (GAP, 0, "its default")
    for name, run in variants.items():
        solvers[name], found[name] = run, found["nys"]
    times = {name: [] for name in solvers}
    for _ in range(repeats):
        for name, (tolerance, first, _) in found.items():
            if tolerance:
                times[name].append(first if first > limit / 2 else solvers[name](tolerance)[1])
    return [(name, statistics.median(times[name]) if times[name] else None, found[name][2]) for name in solvers]


def stream(x):
    """Seconds for two threads to read the data at 4 bytes a pixel, and 12 a sparse entry."""
    halves = np.ones((2, (12 * x.nnz if scipy.sparse.issparse(x) else 4 * x.size) // 16), np.uint64)
    with ThreadPoolExecutor(2) as pool:
        return statistics.median(timeit.repeat(lambda: list(pool.map(np.sum, halves)), number=1, repeat=21))


def parse(description, add_arguments):
    """The options, with the lab's binary built if none is given."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sets", nargs="*")
    parser.add_argument("--data", type=Path, default=os.environ.get("NYS_DATA"), required="NYS_DATA" not in os.environ)
    parser.add_argument("--binary", help="a built nys-lab [default: build it]")
    parser.add_argument("--repeats", type=int, default=5)
    add_arguments(parser)
    args = parser.parse_args()
    if not args.binary:
        subprocess.run(["cargo", "build", "--release", "--bin", "nys-lab"], cwd=ROOT, check=True)
        args.binary = ROOT / "target/release/nys-lab"
    return args


def known_optimum(folder, name, loss):
    with open(folder / "optima.tsv") as file:
        rows = [row for row in csv.DictReader(file, delimiter="\t") if (row["data"], row["loss"]) == (name, loss)]
    return next((float(row["optimum"]) for row in rows if float(row["lambda"]) == LAMBDA), None)


def measure(args, name, loss):
    """Each solver's name, seconds and note, with nys first."""
    file, positive = LOSSES[loss][name]
    data = [*source(args.data, file, positive), "--lambda", LAMBDA]

    def nys(tolerance, threads=2):
        found = lab(args.binary, "fit", *data, "--loss", loss, "--tol", tolerance, threads=threads)
        return found["objective"], found["fit_seconds"]

    def beside_a_busy_core(tolerance, threads=2):
        with busy_core():
            return nys(tolerance, threads)

    x, y = load(args.data / file, positive)
    # Softmax has no listed optimum, so ours stands in, with a proven gap far below the one sought.
    optimum = known_optimum(args.data, name, loss) or nys(GAP / 1000)[0]
    variants = {
        "nys, one thread": lambda tolerance: nys(tolerance, threads=1),
        "nys, one core busy": beside_a_busy_core,
        "nys, one thread, one core busy": lambda tolerance: beside_a_busy_core(tolerance, threads=1),
    }
    solvers = {"nys": nys, **dict(peers(x, y, loss))}
    results = race(solvers, variants if loss == "logistic" else {}, optimum, args.repeats, args.limit)
    if loss == "logistic":
        burn = ["lbfgs", *data, "--optimum", optimum, "--limit", args.limit]
        results.append(("Burn L-BFGS on our kernels", lab(args.binary, *burn, "--gap", GAP)["lbfgs_seconds"], ""))
        results.append(("streaming the data once", stream(x), ""))
        if name == "mnist":
            module = lab(args.binary, *burn, "--gap", 1e-5, "--module")
            results.append(("Burn Linear module, L-BFGS", module["lbfgs_seconds"], "to gap 1e-5"))
            results.append(("Burn Linear module, NysSvrg", module["nys_svrg_seconds"], "to gap 1e-5"))
    return results


def main():
    def add_arguments(parser):
        parser.add_argument("--losses", nargs="+", choices=list(LOSSES), default=list(LOSSES))
        parser.add_argument("--limit", type=float, default=8, help="give a solver up after a miss of this many seconds")

    args = parse(__doc__, add_arguments)
    table = csv.writer(sys.stdout, lineterminator="\n")
    table.writerow(["data", "loss", "solver", "seconds", "over nys", "note"])
    for loss in args.losses:
        for name in (name for name in LOSSES[loss] if name in args.sets or not args.sets):
            results = measure(args, name, loss)
            for solver, seconds, note in results:
                figures = [f"{seconds:.4f}", f"{seconds / results[0][1]:.2f}"] if seconds else ["", ""]
                table.writerow([name, loss, solver, *figures, note])
            sys.stdout.flush()


if __name__ == "__main__":
    main()
