"""Time and memory beside MNE and pyRiemann, in one run, on one thread and on synthetic trials.

Prints Markdown tables. The contestants take turns, so that a busy machine slows them alike.
"""

import argparse
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import mne
import numpy as np
from _contestants import mne_csp, three_band_tangent_space
from _markdown import print_header, print_row
from pyriemann.estimation import Covariances
from pyriemann.spatialfilters import CSP as RiemannCSP
from pyriemann.tangentspace import TangentSpace
from pyriemann.transfer import TLCenter, TLClassifier, encode_domains
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from threadpoolctl import threadpool_limits

from wgtcsp import Donors, WeightedCSP, WeightedCSPClassifier
from wgtcsp._types import Array

SHAPES = ((36, 64, 481), (144, 16, 256), (288, 22, 1000), (400, 128, 1000))
SFREQ = 250.0  # for the peer's three bands
SECONDS = 4.0  # per table row, once each contestant has had its least number of turns


def synthetic(shape: tuple[int, int, int], n_classes: int = 2, seed: int = 0) -> tuple[Array, Array]:
    """Mixed sources whose power varies between trials; a tenth have a burst, so the search has work to do."""
    n_trials, n_channels, n_times = shape
    rng = np.random.default_rng(seed)
    mixing, y = rng.normal(size=(n_channels, n_channels)), np.arange(n_trials) % n_classes
    X = np.empty(shape)
    for trial, label in enumerate(y):
        gains = rng.lognormal(0, 0.25, n_channels) * np.where(np.arange(n_channels) == label, 1.5, 1)
        X[trial] = (mixing * gains) @ rng.normal(size=(n_channels, n_times))
        if rng.random() < 0.1:
            X[trial, rng.choice(n_channels, 3)] += 10 * X[trial].std() * rng.normal(size=(3, n_times))
    return X, y


def race(contestants: Mapping[str, Callable[[], Any]], least: int = 3) -> dict[str, float]:
    """Each contestant's median time in seconds."""
    times: dict[str, list[float]] = {name: [] for name in contestants}
    deadline, turns = time.perf_counter() + SECONDS, 0
    while turns < least or time.perf_counter() < deadline:
        for name, run in contestants.items():
            start = time.perf_counter()
            run()
            times[name].append(time.perf_counter() - start)
        turns += 1
    return {name: float(np.median(values)) for name, values in times.items()}


def label(shape: tuple[int, ...]) -> str:
    return " x ".join(f"{size:,}" for size in shape)


def fits() -> None:
    print_header(
        "Trials x channels x samples",
        *("`WeightedCSP`, ms", "Over MNE's CSP", "Over pyRiemann's CSP"),
        *("Classifier, ms", "Over MNE's CSP + LDA", "Over three-band TS + LR", "Over one covariance pass"),
    )
    models = {
        "transformer": WeightedCSP(),
        "classifier": WeightedCSPClassifier(),
        "mne": mne_csp(),
        "pyriemann": make_pipeline(Covariances(), RiemannCSP(6)),
        "tangent": three_band_tangent_space(SFREQ),
    }
    for shape, n_classes in [*((shape, 2) for shape in SHAPES), (SHAPES[1], 5)]:
        X, y = synthetic(shape, n_classes)
        runs = {name: partial(model.fit, X, y) for name, model in models.items()}
        times = race(runs | {"floor": partial(np.matmul, X, X.mT)}, least=1 if X.size > 1e8 else 5)
        print_row(
            label(shape) + (f", {n_classes} classes" if n_classes > 2 else ""),
            1e3 * times["transformer"],
            *(times["transformer"] / times[peer] for peer in ("mne", "pyriemann")),
            1e3 * times["classifier"],
            *(times["classifier"] / times[peer] for peer in ("mne", "tangent", "floor")),
        )


def donors() -> None:
    subjects = [synthetic((45, 64, 481), seed=seed) for seed in range(101)]
    kept = Donors.from_subjects(subjects[1:])

    def recentred_tangent_space() -> None:
        covariances = np.concatenate([Covariances().transform(X) for X, _ in subjects])
        labels = np.concatenate([y for _, y in subjects])
        covariances, labels = encode_domains(covariances, labels, np.arange(101).repeat(45).astype(str))
        model = TLClassifier("0", make_pipeline(TangentSpace(), LogisticRegression(max_iter=1000)))
        make_pipeline(TLCenter("0"), model).fit(covariances, labels)

    again = partial(WeightedCSPClassifier(donors=kept).fit, *subjects[0])
    again()
    times = race(
        {
            "first": lambda: WeightedCSPClassifier(donors=Donors.from_subjects(subjects[1:])).fit(
                *subjects[0]
            ),
            "again": again,
            "peer": recentred_tangent_space,
        },
        least=1,
    )
    print_header("100 donors of 45 x 64 x 481", "Seconds", "Over pyRiemann's recentred tangent space")
    print_row("From the signals", times["first"], times["first"] / times["peer"])
    print_row("With `Donors` that were used before", times["again"], times["again"] / times["peer"])


def predictions() -> None:
    print_header(
        "Predicting one trial of",
        "Classifier, µs",
        "Over MNE's CSP + LDA",
        "With donors",
        "`WeightedCSP` + LDA",
    )
    for shape in [(min(each[0], 72), *each[1:]) for each in SHAPES]:
        X, y = synthetic(shape)
        others = Donors.from_subjects(synthetic(shape, seed=seed) for seed in (1, 2))
        models = {
            "ours": WeightedCSPClassifier(),
            "donors": WeightedCSPClassifier(donors=others),
            "pipeline": make_pipeline(WeightedCSP(), LinearDiscriminantAnalysis()),
            "mne": mne_csp(),
        }
        times = race({name: partial(model.fit(X, y).predict, X[:1]) for name, model in models.items()})
        ratios = [times[name] / times["mne"] for name in ("ours", "donors", "pipeline")]
        print_row(label(shape[1:]), 1e6 * times["ours"], *ratios)


def scaling() -> None:
    print_header("Ten times the trials of", "`WeightedCSP`, time ratio", "`WeightedCSPClassifier`")
    for shape in (*SHAPES[:3], (100, 128, 1000)):
        X, y = synthetic((10 * shape[0], *shape[1:]))
        ratios = []
        for model in (WeightedCSP(), WeightedCSPClassifier()):
            few = partial(model.fit, X[: shape[0]], y[: shape[0]])
            times = race({"few": few, "many": partial(model.fit, X, y)}, least=1)
            ratios.append(times["many"] / times["few"])
        print_row(label(shape), *ratios)


def peak_bytes(run: Callable[[], Any]) -> int:
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def memory() -> None:
    X, y = synthetic(SHAPES[-1])
    models = {
        "`WeightedCSP`": WeightedCSP(),
        "`WeightedCSPClassifier`": WeightedCSPClassifier(),
        "MNE": mne.decoding.CSP(6),
        "pyRiemann": make_pipeline(Covariances(), RiemannCSP(6)),
    }
    print_header(f"Peak extra memory over the size of {label(X.shape)}", *models)
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder) / "X.npy", X)
        for name, data in {"In memory": X, "Memory-mapped": np.load(Path(folder) / "X.npy", "r")}.items():
            print_row(name, *(peak_bytes(partial(m.fit, data, y)) / X.nbytes for m in models.values()))


def workers(arguments: list[str]) -> None:
    def evaluate(jobs: int) -> None:
        with tempfile.TemporaryDirectory() as out:
            command = ["evaluate", *arguments, "--no-report", "--jobs", str(jobs), "--out", out]
            subprocess.run([sys.executable, "-m", "wgtcsp", *command], check=True, capture_output=True)

    times = race({"one": partial(evaluate, 1), "two": partial(evaluate, 2)})
    print_header("`wgtcsp evaluate`, one worker, s", "Two workers, s", "Speed-up")
    print_row(times["one"], times["two"], times["one"] / times["two"])


def main() -> None:
    tables = {table.__name__: table for table in (fits, donors, predictions, scaling, memory)}
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other arguments go to wgtcsp evaluate.")
    parser.add_argument("--only", action="append", choices=[*tables, "workers"], help="may be repeated")
    args, for_evaluate = parser.parse_known_args()
    mne.set_log_level("error")
    for name, table in (tables | {"workers": partial(workers, for_evaluate)}).items():
        if name in (args.only or [name]):
            table()


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
