"""Classifiers in every state, as an earlier release wrote them, with that release's answers.

This uses public names only. With the release on the path, it wrote ``kept/vN/classifiers``:

    python tests/storage/classifiers.py FOLDER
"""

import sys
from pathlib import Path

import numpy as np

from wgtcsp import ChebyshevBandpass, WeightedCSPClassifier, save_model

SFREQ = 64.0


def trials(seed, name):
    """Synthetic trials for the model called ``name``. Each class raises the power of one source."""
    rng = np.random.RandomState(seed)  # its stream never changes
    sources, y = rng.normal(size=(36, 5, 128)), np.arange(36) % (3 if name == "three-classes" else 2)
    if name == "strong-rhythm":
        sources[y == 1, 0] *= np.geomspace(3, 40, 18)[:, None]
    else:
        sources[np.arange(36), y] *= 1.7
    mixing = 1e-5 * (np.eye(5) + 0.2 * np.random.RandomState(0).normal(size=(5, 5)))
    X = ChebyshevBandpass(6, 28).filter(mixing @ sources, SFREQ)
    return X @ X.mT / X.shape[2] if name == "covariances" else X, y


def fitted():
    """Pairs of a name and a model."""
    settings = {
        "three-classes": {},
        "strong-rhythm": {},
        "covariances": {},
        "log-power": {"features": "log_power"},
        "tangent-bank": {"features": "tangent_space", "bands": [(14, 28), (6, 14)], "sfreq": SFREQ},
        "plain-csp": {"features": "log_power", "spatial_prior": False},
    }
    for name, params in settings.items():
        yield name, WeightedCSPClassifier(3, **params).fit(*trials(0, name))
    if hasattr(WeightedCSPClassifier, "adapt"):
        X, y = trials(1, "")
        yield "adapted", WeightedCSPClassifier(3).fit(*trials(0, "")).adapt(X[:8])
        yield "updated", WeightedCSPClassifier(3).fit(*trials(0, "")).partial_fit(X[:8], y[:8])


if __name__ == "__main__":
    folder, expected = Path(sys.argv[1]), {}
    for name, model in fitted():
        save_model(model, folder / f"{name}.wgtcsp")
        X = trials(2, name)[0]
        is_clean = model.trust(X) > 0.5 if hasattr(model, "trust") else np.ones(len(X), bool)
        learned = {key: getattr(model, key) for key in ("coef_", "filters_", "patterns_", "trial_weights_")}
        answers = {"labels": model.predict(X), "scores": model.decision_function(X), "is_sound": is_clean}
        expected |= {f"{name} {key}": value for key, value in (learned | answers).items()}
    np.savez_compressed(folder / "expected.npz", **expected)
