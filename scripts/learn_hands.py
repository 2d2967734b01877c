"""Learn ``donors="hands"`` from PhysioNet's imagined left and right fists, and write it into the package.

Each person's trials are whitened by that person's mean, so everyone counts alike. The head is then mirrored
and the labels are swapped, which doubles the evidence and cancels whatever is the same for both hands.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

import wgtcsp.spatial
from wgtcsp import ChebyshevBandpass, WeightedCSP
from wgtcsp.datasets import load_subjects
from wgtcsp.spatial import matrix_function
from wgtcsp.spatial._linalg import band_covariances, class_weights, inverse_root, shrink, weighted_sum

# The cue's side shows in the eyes and in the visual cortex, so only the sensorimotor strip is used.
STRIP = [f"{row}{place}" for row in ("FC", "C", "CP") for place in "531z246"]
MIRROR = np.arange(len(STRIP)).reshape(3, -1)[:, ::-1].ravel()
BANDS = np.array([(8, 10.7), (10.7, 14), (14, 20.5), (20.5, 30)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with runs 4, 8 and 12 of eegmmidb")
    parser.add_argument("--out", type=Path, default=Path(wgtcsp.spatial.__file__).parent / "hands.npz")
    args = parser.parse_args()
    means, contrasts = [], []
    reading: dict[str, Any] = {"events": "T1=left,T2=right", "window": (0.5, 3.5), "channels": STRIP}
    for _, epochs in load_subjects(args.data, prefilter=ChebyshevBandpass(8, 30).filter, **reading):
        X, is_right = epochs.get_data(STRIP), (epochs.metadata["label"] == "right").to_numpy(int)
        by_class = class_weights(is_right, WeightedCSP().fit(X, is_right).trial_weights_)
        stack = np.stack(band_covariances(X, BANDS / epochs.info["sfreq"]), axis=1)
        mean = weighted_sum(by_class.mean(axis=0), stack)
        whiteners = inverse_root(shrink(mean, 0.01))
        logarithms = matrix_function(shrink(whiteners @ stack @ whiteners, 0.1), np.log)
        means.append(mean / np.trace(mean.sum(axis=0)))
        contrasts.append(weighted_sum(by_class[1] - by_class[0], logarithms) / 2)
    mean, contrast = np.mean(means, axis=0), np.mean(contrasts, axis=0)
    mean = (mean + mean[:, MIRROR[:, None], MIRROR]) / 2
    contrast = (contrast - contrast[:, MIRROR[:, None], MIRROR]) / 2
    roots = matrix_function(mean, np.sqrt)
    np.savez(
        args.out, format=1, ch_names=STRIP, bands=BANDS, means=mean, differences=roots @ contrast @ roots
    )
    print(f"Wrote {args.out}, from {len(means)} people.")


if __name__ == "__main__":
    main()
