"""Small models of every kind, fitted on synthetic noise, and the kept file of each.

``python -m tests.storage.examples`` writes the files of the current format version. Run it once, after
raising ``FORMAT_VERSION``: the files of a released version stand for those that users hold, and never change.
"""

import sys
from functools import cache
from pathlib import Path

import numpy as np
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC, LinearSVC

from wgtcsp.optimize import METHODS
from wgtcsp.preprocessing import ChannelScaler, ChebyshevBandpass, Decimate, Notch
from wgtcsp.spatial import DevlaminckCSP, Donors, LotteGuanCSP, WeightedCSP, WeightedCSPClassifier
from wgtcsp.storage._archive import FORMAT_VERSION
from wgtcsp.storage._calibration import Calibration, typical_amplitude
from wgtcsp.storage._classes import OPTIMIZERS
from wgtcsp.storage._model import save_model, with_calibration

KEPT = Path(__file__).parent / "kept"
CHANNELS = ["C3", "C4", "Cz", "Pz"]
SFREQ = 128.0


def trials(seed, n_trials=12, classes=("left", "right")):
    """Noise in which each class makes one channel louder."""
    X = np.random.default_rng(seed).normal(size=(n_trials, len(CHANNELS), 128))
    codes = np.arange(n_trials) % len(classes)
    X[np.arange(n_trials), codes] *= 2
    return X, np.array(classes)[codes]


@cache
def examples():
    """Name -> fitted model or donors."""
    named = {"ch_names": CHANNELS, "sfreq": SFREQ}
    donors = Donors.from_subjects([trials(1), trials(2)], names=["a", "b"], **named)
    two, three = trials(0), trials(0, classes=(1, 2, 3))
    bandpass = ChebyshevBandpass(8.0, 30.0, sfreq=SFREQ)
    unfitted = {
        "command": (make_pipeline(bandpass, WeightedCSPClassifier(2, **named)), two),
        "transfer": (WeightedCSPClassifier(2, donors=donors, classifier="svm", **named), two),
        "preprocessed": (
            make_pipeline(
                Notch(50.0, sfreq=SFREQ),
                Decimate(sfreq=SFREQ),
                ChannelScaler(),
                WeightedCSP(3, objective="rayleigh", initializer=METHODS["ohm-ica"]()),
                LinearDiscriminantAnalysis(),
            ),
            three,
        ),
        "filter-bank": (
            make_pipeline(
                WeightedCSP(2, bands=[(8, 14), (14, 30)], transform_into="tangent_space", sfreq=SFREQ),
                LogisticRegression(),
            ),
            two,
        ),
        "live": (
            make_pipeline(
                ChebyshevBandpass(8.0, 30.0, sfreq=SFREQ, causal=True),
                WeightedCSPClassifier(2, features="tangent_space", donors=donors, **named),
            ),
            two,
        ),
        "unlabelled": (WeightedCSPClassifier(2, donors=donors, **named), two[:1]),
        "lotte-guan": (
            make_pipeline(LotteGuanCSP(2, donors=donors), StandardScaler(), SVC(kernel="linear")),
            two,
        ),
        "devlaminck": (make_pipeline(DevlaminckCSP(2, donors=donors), LinearSVC(random_state=0)), two),
    }
    return {"donors": donors} | {name: model.fit(*data) for name, (model, data) in unfitted.items()}


def write_examples(folder):
    """Save every example, with test trials and the answers that each model gives for them."""
    X = trials(3, n_trials=6)[0]
    expected = {"X": X}
    for name, model in examples().items():
        if name == "command":
            reading = {"events": {"left": "left", "right": "right"}, "window": (0.0, 127 / SFREQ)}
            filtering = {"band": (8.0, 30.0), "causal": False, "amplitude": typical_amplitude(X)}
            model = with_calibration(model, Calibration(**reading, **filtering))
        save_model(model, folder / f"{name}.wgtcsp", overwrite=True)
        if name != "donors":
            expected |= {f"{name}-labels": model.predict(X), f"{name}-scores": model.decision_function(X)}
    every_search = make_pipeline(*(WeightedCSP(initializer=optimizer()) for optimizer in OPTIMIZERS))
    save_model(every_search, folder / "initializers.wgtcsp", overwrite=True)
    np.savez(folder / "expected.npz", **expected)


if __name__ == "__main__":
    folder = KEPT / f"v{FORMAT_VERSION}"
    if folder.exists() and "--overwrite" not in sys.argv:
        sys.exit(f"{folder} exists. Raise FORMAT_VERSION, or pass --overwrite if it was never released.")
    write_examples(folder)
