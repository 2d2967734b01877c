"""The figures of docs/speech.md: imagined vowels, and three controls.

    python scripts/case_vowels.py DATA [--figure docs/speech.svg]

DATA holds one file for each subject, with trials cut from -3 to 4 s and each vowel's block as one run.
"""

import argparse
from pathlib import Path
from typing import Any

import matplotlib as mpl
import mne
import numpy as np
import pandas as pd
from _markdown import print_header, print_row
from matplotlib.figure import Figure

import wgtcsp
from wgtcsp.datasets import load_subjects

PIPELINES = ["wcsp-lda", "csp-lda"]
IMAGERY, REST = (0.5, 3.5), (-3.0, -0.1)


def early_and_late(epochs: mne.Epochs) -> mne.Epochs:
    """Return the first vowel's trials, labelled only by the half of its block that they lie in."""
    block = epochs[(epochs.metadata["run"] == epochs.metadata["run"].iloc[0]).to_numpy()]
    trials = np.arange(len(block))
    events = np.c_[trials, 0 * trials, 1 + 2 * trials // len(block)]
    return mne.EpochsArray(block.get_data(), block.info, events, block.tmin, verbose="error")


def accuracies(results: Any) -> pd.DataFrame:
    """Return the accuracies in percent, with a row for each subject and a column for each pipeline."""
    return 100 * results.scores.pivot_table("accuracy", "subject", "pipeline")[PIPELINES]


def draw(scores: dict[str, pd.DataFrame], path: Path) -> None:
    """Draw each subject's accuracy with the first pipeline, as a bar for each condition."""
    figure = Figure(figsize=(6, 2.8), layout="constrained")
    axes = figure.subplots()
    bars = pd.DataFrame({name: table[PIPELINES[0]] for name, table in scores.items()})
    bars.plot.bar(ax=axes, rot=0, width=0.8, color=["#0072B2", "#E69F00", "#999999"], legend=False)
    axes.axhline(20, color="black", linestyle=":", linewidth=1, label="chance")
    axes.set(ylabel=f"Accuracy of {PIPELINES[0]} (%)", xlabel="Subject", ylim=(0, 100))
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    with mpl.rc_context({"svg.fonttype": "none", "svg.hashsalt": "speech"}):
        figure.savefig(path, metadata={"Date": None})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("--figure", type=Path, help="where to draw the subjects' scores")
    args = parser.parse_args()
    audited = wgtcsp.evaluate(args.data, PIPELINES, window=IMAGERY)
    print(audited.audit.groupby("check", sort=False)["verdict"].value_counts().to_string())

    def control(data: Any, **options: Any) -> pd.DataFrame:
        return accuracies(wgtcsp.evaluate(data, PIPELINES, audit=False, **options))

    scores = {
        "imagery": accuracies(audited),
        "rest": control(args.data, window=REST),
        "shuffled labels": control(args.data, window=IMAGERY, shuffle_labels=True),
    }
    halves = {name: early_and_late(epochs) for name, epochs in load_subjects(args.data)}
    print_header("Accuracy (%)", *PIPELINES)
    for name, table in (scores | {"early or late in one block": control(halves, window=IMAGERY)}).items():
        print_row(name, *(f"{table[each].mean():.0f} ± {table[each].std():.0f}" for each in PIPELINES))
    if args.figure:
        draw(scores, args.figure)


if __name__ == "__main__":
    main()
