"""Does the global search earn its time? Initializers beside Adam alone, on PhysioNet's left and right fist.

Prints the final loss, the accuracy in 5-fold cross-validation and the CPU time of a fit. In the contaminated
case, 40% of the training trials have synthetic noise on every channel; test trials are always clean.
"""

import argparse
import time
from collections.abc import Iterator
from itertools import product
from typing import Any

import mne
import numpy as np
import pandas as pd
from _markdown import print_header, print_row
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import StratifiedKFold
from threadpoolctl import threadpool_limits

from wgtcsp import ChebyshevBandpass, WeightedCSPClassifier
from wgtcsp.datasets import load_subjects
from wgtcsp.optimize import METHODS

CHANNELS = ("Fp1", "Fp2", "F3", "Fz", "F4", "T7", "C3", "Cz", "C4", "T8", "P3", "Pz", "P4", "O1", "Oz", "O2")
BANDPASS = ChebyshevBandpass(8, 30)
CONTAMINATED_FRACTION = 0.4
NOISE_AMPLITUDE = 3.0  # times the EEG's amplitude
CASES = (("robust", "clean"), ("robust", "contaminated"), ("rayleigh", "clean"))
DIGITS = {"Loss": 2, "Accuracy": 1, "Artefact AUC": 2, "ms": 0}


def fold_rows(epochs: mne.Epochs, initializers: list[str]) -> Iterator[dict[str, Any]]:
    """A row per fold, case and initializer; all of them see the same trials and seed."""
    X, y, sfreq = epochs.get_data(), epochs.metadata["label"].to_numpy(), epochs.info["sfreq"]
    for fold, (train, test) in enumerate(StratifiedKFold(5, shuffle=True, random_state=0).split(X, y)):
        rng = np.random.default_rng(fold)
        hit = rng.permutation(len(train)) < CONTAMINATED_FRACTION * len(train)
        noise = BANDPASS.filter(rng.normal(size=X[train].shape), sfreq)
        noise *= hit[:, None, None] * NOISE_AMPLITUDE * X[train].std() / noise.std()
        training = {"clean": X[train], "contaminated": X[train] + noise}
        for (objective, trials), name in product(CASES, (None, *initializers)):
            model = WeightedCSPClassifier(
                objective=objective, initializer=name, sfreq=sfreq, random_state=fold
            )
            start = time.process_time()
            model.fit(training[trials], y[train])
            yield {
                "ms": 1e3 * (time.process_time() - start),
                "case": f"`{objective}`, {trials}",
                "initializer": f"`{name}`" if name else "Adam alone",
                "Loss": model.loss_,
                "Accuracy": 100 * model.score(X[test], y[test]),
                "Artefact AUC": roc_auc_score(hit, -model.trial_weights_)
                if trials == "contaminated"
                else np.nan,
            }


def print_table(rows: pd.DataFrame) -> None:
    """Each cell is the mean ± standard deviation over subjects of their means over folds."""
    print_header("Case", "Initializer", *DIGITS)
    for labels, group in rows.groupby(["case", "initializer"], sort=False):
        means = group.groupby("subject")[list(DIGITS)].mean()
        cells = (f"{means[key].mean():.{n}f} ± {means[key].std():.{n}f}" for key, n in DIGITS.items())
        print_row(*labels, *("-" if "nan" in cell else cell for cell in cells))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="PhysioNet's S001, S002, ...")
    parser.add_argument("--initializers", nargs="+", choices=METHODS, default=["ohm-pso", "pso", "de", "bas"])
    args = parser.parse_args()
    events = {"T1": "left", "T2": "right"}
    subjects = load_subjects(args.folder, prefilter=BANDPASS.filter, events=events, channels=CHANNELS)
    rows = (
        {"subject": name, **row} for name, epochs in subjects for row in fold_rows(epochs, args.initializers)
    )
    print_table(pd.DataFrame(rows))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
