"""The audit's false alarms and power on synthetic studies, its verdicts on recordings, and its cost.

    python scripts/benchmark_audit.py [--studies 20] [DATA ...]

Each DATA is a folder of recordings with interleaved cues. One named eegmmidb is read as left against right.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import mne
import numpy as np
from _confounds import WINDOW, doubled, subject, windowed_noise
from _markdown import print_header, print_row

import wgtcsp

Make = Callable[[list[int]], mne.Epochs]

CHECKS = ("order", "baseline", "duplicates", "artefact")
FASTEST = "raw-lda"
SUBJECTS_PER_STUDY = 4
NAMED: dict[str, Any] = {"baseline": (-1.25, -0.1)}  # the stricter test
SOUND: dict[str, Make] = {
    "random cues, three runs": partial(subject, run=np.arange(60) // 20),
    "five classes": partial(subject, n_classes=5),
    "alternating cues, lingering activity": partial(subject, order="alternating", lingering=0.3),
    "block-randomised cues, lingering activity": partial(subject, order="block-randomised", lingering=0.3),
    "a run for each trial": partial(subject, run=np.arange(60)),
}
# The check that should notice, its verdict, the subject, and the options of the run.
FLAWED: dict[str, tuple[str, str, Make, dict[str, Any]]] = {
    "one block a class": ("order", "fail", partial(subject, order="sorted", task=0), {}),
    "blocks of 5 trials": ("order", "fail", partial(subject, order="blocks of 5", task=0), {}),
    "a class a run": ("order", "fail", partial(subject, order="blocks of 5", run=np.arange(60) // 5), {}),
    "task's effect before the cue": ("baseline", "fail", partial(subject, early=0.5), {}),
    "the same, `baseline` named": ("baseline", "fail", partial(subject, early=0.5), NAMED),
    "half of it, `baseline` named": ("baseline", "fail", partial(subject, early=0.25), NAMED),
    "doubled file": ("duplicates", "warn", lambda seed: doubled(subject(seed, n_trials=30)), {}),
    "overlapping windows": ("duplicates", "warn", windowed_noise, {}),
    "gaze beside the task": ("artefact", "warn", partial(subject, gaze=1), {}),
    "gaze alone, in the band": ("artefact", "fail", partial(subject, task=0, gaze=4), {"band": (0.5, 30)}),
    "muscle alone": ("artefact", "fail", partial(subject, task=0, muscle=2), {}),
}


def simulate(n_studies: int) -> None:
    print_header(f"Sound synthetic studies of {SUBJECTS_PER_STUDY} subjects", "with any fail")
    for number, (name, make) in enumerate(SOUND.items()):
        alarms = 0
        for study in range(n_studies):
            data = {f"S{each}": make([number, study, each]) for each in range(SUBJECTS_PER_STUDY)}
            alarms += "fail" in set(wgtcsp.evaluate(data, [FASTEST], window=WINDOW, **NAMED).audit["verdict"])
        print_row(name, f"{alarms} of {n_studies}")

    print_header("Flawed synthetic subject of 60 trials", "due verdict", "given")
    for number, (name, (check, verdict, make, options)) in enumerate(FLAWED.items(), len(SOUND)):
        found = 0
        for study in range(n_studies):
            audit = wgtcsp.evaluate(make([number, study]), [FASTEST], window=WINDOW, **options).audit
            found += audit.set_index("check").loc[check, "verdict"] == verdict
        print_row(name, f"{check}: {verdict}", f"{found} of {n_studies}")


def measure(folder: Path) -> None:
    events = {"T1": "left", "T2": "right"} if folder.name == "eegmmidb" else None
    ratios = []
    for pipeline in (FASTEST, "wcsp-lda"):
        seconds = []
        for audited in (False, True):
            start = time.process_time()
            results = wgtcsp.evaluate(folder, [pipeline], audit=audited, events=events)
            seconds.append(time.process_time() - start)
        ratios.append(seconds[1] / seconds[0])
    verdicts = results.audit.groupby("check")["verdict"].value_counts()
    cells = (
        ", ".join(f"{count} {verdict}" for verdict, count in verdicts[check].items()) for check in CHECKS
    )
    print_row(folder.name, *cells, *ratios)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", nargs="*", type=Path, metavar="DATA")
    parser.add_argument("--studies", type=int, default=20, help="simulated for each row (default: 20)")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    wgtcsp.evaluate(subject(0), [FASTEST, "wcsp-lda"])  # so that no timed run pays for imports
    if args.studies:
        simulate(args.studies)
    if args.data:
        print_header("Data", *CHECKS, f"time ratio, {FASTEST}", "time ratio, wcsp-lda")
        for folder in args.data:
            measure(folder)


if __name__ == "__main__":
    main()
