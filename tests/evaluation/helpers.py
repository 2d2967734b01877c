"""Small subjects whose truth is known, and models that record what they are shown."""

from dataclasses import dataclass, replace

import mne
import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin

import wgtcsp
from wgtcsp.datasets import find_subjects
from wgtcsp.evaluation import PipelineSpec
from wgtcsp.evaluation._preparation import prepare_subject

SFREQ = 128.0


@dataclass(frozen=True, eq=False)
class FakeSubject:
    """Two sessions of two runs; class ``k`` raises the power of source ``k``."""

    name: str
    signals: np.ndarray
    labels: np.ndarray
    ch_names: tuple

    def epochs(self):
        quarter = 4 * np.arange(len(self.labels)) // len(self.labels)
        metadata = pd.DataFrame(
            {
                "label": self.labels,
                "session": (quarter // 2).astype(str),
                "run": (quarter % 2).astype(str),
                "onset": 2.0 * np.arange(len(self.labels)),
            }
        )
        info = mne.create_info(list(self.ch_names), SFREQ, "eeg")
        return mne.EpochsArray(self.signals.copy(), info, metadata=metadata, verbose="error")

    def but(self, **changes):
        return replace(self, **changes)


def fake_subjects(count=3, *, n_trials=24, classes=("left", "right"), effect=2.0, n_channels=6):
    mixing = np.eye(n_channels) + 0.3 * np.random.default_rng(0).standard_normal((n_channels, n_channels))
    subjects = []
    for number in range(1, count + 1):
        rng = np.random.default_rng(number)
        members = np.arange(n_trials) % len(classes)
        sources = rng.standard_normal((n_trials, n_channels, 128))
        sources[np.arange(n_trials), members] *= effect
        own_mixing = mixing + 0.05 * rng.standard_normal(mixing.shape)
        channels = tuple(f"E{index}" for index in range(n_channels))
        subjects.append(
            FakeSubject(f"S{number}", 1e-5 * own_mixing @ sources, np.array(classes)[members], channels)
        )
    return subjects


def as_data(subjects):
    return {subject.name: subject.epochs() for subject in subjects}


def evaluate(subjects, pipelines, **options):
    return wgtcsp.evaluate(as_data(subjects), pipelines, **{"audit": False} | options)


def load_trials(subject, settings):
    return prepare_subject(*find_subjects(as_data([subject])), settings).trials


class Spy(ClassifierMixin, BaseEstimator):
    """Always predicts one class, and appends what each fit and prediction was given to ``log``."""

    def __init__(self, log, context):
        self.log, self.context = log, context

    def fit(self, X, y):
        self.classes_ = np.array(["left", "right"])
        self.log.append({"X": X, "y": y, "donors": self.context.donors, "tests": []})
        return self

    def predict(self, X):
        self.log[-1]["tests"].append(X)
        return np.full(len(X), "left")


def spy(**fields):
    log = []
    return log, PipelineSpec(lambda context: Spy(log, context), **fields)


def untimed(scores):
    return scores.drop(columns="fit_time")


def with_copies(subject, order):
    """The subject's trials in this order, in which some come twice."""
    return subject.but(signals=subject.signals[order], labels=subject.labels[order])


def log_power(X):
    return np.log(X.var(axis=2))


def write_subjects(folder, count, **options):
    folder.mkdir()
    for subject in fake_subjects(count, **options):
        np.savez(folder / f"{subject.name}.npz", X=subject.signals, y=subject.labels, sfreq=SFREQ)
    return folder


def contents(folder):
    """Every file under the folder, by its relative path."""
    paths = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}
