"""Does the global search earn its time? Every initializer and Adam alone, for both objectives, on recordings.

Prints a Markdown table of final loss, cross-validated accuracy and fit time. ``--artefact`` spoils 40% of the
training trials with one synthetic artefact; test trials are always left clean.
"""

import argparse
import time
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from _markdown import print_header, print_row
from sklearn.metrics import roc_auc_score
from threadpoolctl import threadpool_limits

from wgtcsp import ChebyshevBandpass, WeightedCSPClassifier
from wgtcsp._types import Array
from wgtcsp.cli._data_options import add_data_arguments, subjects_from
from wgtcsp.cli._run_options import comma_list
from wgtcsp.datasets._subject import Subject
from wgtcsp.evaluation._protocol._settings import ADAM_ALONE, Settings
from wgtcsp.evaluation._protocol._splits import make_folds
from wgtcsp.evaluation._protocol._subject import load_trials
from wgtcsp.optimize import METHODS

ARTEFACT_SHARE = 0.4
BANDPASS = ChebyshevBandpass(*Settings().band)
COLUMNS = {"loss": ("loss", 3), "accuracy": ("accuracy", 1), "auc": ("artefact AUC", 2), "ms": ("ms", 0)}


def artefact(kind: str, shape: tuple[int, ...], sfreq: float, rng: np.random.Generator) -> Array:
    """In-band noise of unit size: from one source, or independent on every channel."""
    n_trials, n_channels, n_times = shape
    mixing = rng.normal(size=(n_channels, 1)) if kind == "source" else np.eye(n_channels)
    signals = mixing @ BANDPASS.filter(rng.normal(size=(n_trials, mixing.shape[1], n_times)), sfreq)
    return signals / signals.std()


def fold_rows(subject: Subject, args: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """A row per fold, objective and initializer; all of them see the same trials and seed."""
    settings = Settings(repeats=args.repeats)
    trials = load_trials(subject, settings)
    X, y = trials.signals, trials.labels
    for fold, (_, _, train, test) in enumerate(make_folds(trials, settings)):
        training, rng = X[train], np.random.default_rng(fold)
        hit = rng.permutation(len(train)) < ARTEFACT_SHARE * len(train)
        if args.artefact:
            size = args.gain * training.std()
            training[hit] += size * artefact(args.artefact, training[hit].shape, trials.sfreq, rng)
        for objective, name in product(args.objectives, (ADAM_ALONE, *args.initializers)):
            initializer = None if name == ADAM_ALONE else name
            model = WeightedCSPClassifier(objective=objective, initializer=initializer, random_state=fold)
            start = time.process_time()
            model.fit(training, y[train])
            yield {
                "ms": 1e3 * (time.process_time() - start),
                "objective": objective,
                "initializer": name,
                "loss": model.loss_,
                "accuracy": 100 * model.score(X[test], y[test]),
                "auc": roc_auc_score(hit, -model.trial_weights_) if args.artefact else np.nan,
            }


def print_table(rows: pd.DataFrame) -> None:
    """Each cell is the mean ± standard deviation over subjects of their means over folds."""
    columns = {}
    for objective, group in rows.groupby("objective", sort=False):
        means = group.groupby(["initializer", "subject"], sort=False).mean(numeric_only=True).dropna(axis=1)
        for key, (title, digits) in COLUMNS.items():
            if key in means:
                by_initializer = means[key].groupby("initializer", sort=False)
                columns[f"`{objective}` {title}"] = {
                    name: f"{each.mean():.{digits}f} ± {each.std():.{digits}f}"
                    for name, each in by_initializer
                }
    print_header("Initializer", *columns)
    for name, cells in pd.DataFrame(columns).iterrows():
        print_row("Adam alone" if name == ADAM_ALONE else f"`{name}`", *cells)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_data_arguments(parser, required=True)
    parser.add_argument("--initializers", type=comma_list, default=tuple(METHODS), help="default: all")
    parser.add_argument("--objectives", type=comma_list, default=("robust", "rayleigh"), help="default: both")
    parser.add_argument("--repeats", type=int, default=1, help="of 5-fold cross-validation (default: 1)")
    parser.add_argument("--artefact", choices=("source", "noise"), help="one source, or every channel")
    parser.add_argument("--gain", type=float, default=3.0, help="artefact RMS over the EEG's (default: 3)")
    args = parser.parse_args()
    print_table(
        pd.DataFrame(
            {"subject": subject.name, **row}
            for subject in subjects_from(args)
            for row in fold_rows(subject, args)
        )
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
