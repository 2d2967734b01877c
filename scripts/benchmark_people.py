"""How often a study finds one person in two files or confuses two people, and what donors cost it."""

import argparse
import time
import tracemalloc
from pathlib import Path

import numpy as np
from _markdown import print_header, print_row
from _panel import run_tables

import wgtcsp
from wgtcsp._types import Array
from wgtcsp.evaluation import Settings, load_trials
from wgtcsp.evaluation._audit._duplicates import SubjectSignature, similar_signatures, subject_signature
from wgtcsp.preprocessing import Trials

# Each dataset's options for reading, and the unit that is taken for a file of its own.
DATASETS = {
    "eegmmidb": ({"events": "T1=left,T2=right"}, "runs"),
    "panel/peterson": ({"window": (0.5, 3.5)}, "runs"),
    "panel/vowels": ({"window": (0.5, 3.5)}, "runs"),
    "panel/austin": ({"window": (0, 2.5)}, "sessions"),
    "panel/bci4als": ({"window": (0.5, 2.5)}, "sessions"),
    "panel/graz-2b": ({"window": (0.5, 3.5)}, "sessions"),
}
N_DRAWS = 300


def signature(trials: Trials) -> SubjectSignature:
    return subject_signature(trials, trials.data, trials.sfreq)


def linked(subjects: list[SubjectSignature], channels: Array) -> Array:
    """Return which pairs of subjects are taken for one person, on these channels."""
    names = [str(channel) for channel in channels]
    picked = [
        SubjectSignature(each.trials.replace(ch_names=names), each.halves[:, channels][:, :, channels])
        for each in subjects
    ]
    return similar_signatures(picked) & ~np.eye(len(subjects), dtype=bool)


def found(people: list[Trials], unit: str) -> int:
    """Return the number of people of whom two runs, or two sessions, are linked."""
    files = [
        (owner, signature(trials.take(getattr(trials, unit) == name)))
        for owner, trials in enumerate(people)
        for name in np.unique(getattr(trials, unit))
    ]
    owners = np.array([owner for owner, _ in files])
    links = linked([each for _, each in files], np.arange(people[0].n_eeg))
    return len(set(owners[(links & (owners[:, None] == owners)).any(axis=1)]))


def false_alarms(people: list[SubjectSignature]) -> int:
    """Count the random studies, of four or more people on two or more channels, that link any two."""
    rng, n_channels = np.random.default_rng(0), people[0].halves.shape[1]

    def some(total: int, fewest: int) -> Array:
        return rng.choice(total, rng.integers(min(fewest, total), total + 1), replace=False)

    studies = ([people[index] for index in some(len(people), 4)] for _ in range(N_DRAWS))
    return sum(bool(linked(study, some(n_channels, 2)).any()) for study in studies)


def recognition(args: argparse.Namespace) -> None:
    print_header("Dataset", "Channels", "Files", "People recognised", "Studies with a false alarm")
    for folder, (options, unit) in DATASETS.items():
        subjects = wgtcsp.datasets.find_subjects(args.data / folder, **options)  # type: ignore[arg-type]
        people = [load_trials(subject, Settings(band=None)) for subject in subjects]
        false = f"{false_alarms(list(map(signature, people)))} of {N_DRAWS}" if len(people) > 3 else "-"
        print_row(
            Path(folder).name, f"{people[0].n_eeg}", unit, f"{found(people, unit)} of {len(people)}", false
        )


def growth(args: argparse.Namespace) -> None:
    """On synthetic subjects. The first run pays for the imports, and is not shown."""
    print_header("Subjects", "CPU seconds", "Peak MB")
    for index, count in enumerate((2, 4, 40)):
        data = wgtcsp.datasets.simulate(count, n_trials=40, n_channels=8, sfreq=128, duration=2, classes=2)
        start = time.process_time()
        wgtcsp.evaluate(data, ["wcsp-transfer"], audit=False)
        seconds = time.process_time() - start
        tracemalloc.start()  # in a run of its own, since tracing is slow; one fold holds as much as five
        wgtcsp.evaluate(data, ["wcsp-transfer"], audit=False, split="chronological")
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        if index:
            print_row(f"{count}", seconds, peak)


if __name__ == "__main__":
    run_tables(__doc__, {"recognition": recognition, "growth": growth})
