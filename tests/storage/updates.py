"""What the kept classifiers of one format answer after ``adapt`` and ``partial_fit``.

This uses public names only. With release 0.3 on the path, it wrote ``kept/v3/updates.npz``:

    python tests/storage/updates.py tests/storage/kept/v3
"""

import sys
from pathlib import Path

import numpy as np

from wgtcsp import load_model

NAMES = ("command", "days", "hands", "transfer", "unlabelled")


def updated_scores(path):
    """The scores of synthetic trials after adapting, and after learning from their labels."""
    X = np.random.RandomState(0).normal(size=(24, 4, 128))  # its stream never changes
    X[np.arange(24), np.arange(24) % 2] *= 2
    X *= np.array([1.5, 1, 0.7, 1])[:, None]
    y = np.array(["left", "right"] * 6)
    adapted, refitted = load_model(path).adapt(X[:12]), load_model(path).partial_fit(X[:12], y)
    return np.array([adapted.decision_function(X[12:]), refitted.decision_function(X[12:])])


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    np.savez(folder / "updates.npz", **{name: updated_scores(folder / f"{name}.wgtcsp") for name in NAMES})
