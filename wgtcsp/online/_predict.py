"""Labelling the trials of later recordings."""

from typing import Any

import numpy as np
import pandas as pd

from wgtcsp.datasets import Subject
from wgtcsp.online._judge import Judge
from wgtcsp.online._reading import check_classifier, load_trials, subjects_for, trained_on
from wgtcsp.preprocessing import AmplitudeLimit


def predict_trials(model: Any, data: Any, *, adapt: bool = False, **reading: Any) -> pd.DataFrame:
    """Read recordings as the model's own were read and label their trials, as ``wgtcsp predict`` does.

    A channel that is marked bad is named in a warning and set to zero, which ``WeightedCSPClassifier``
    repairs. Another sampling rate is refused, and another unit gets a warning.

    Parameters
    ----------
    model : estimator
        From :func:`fit_model` or :func:`wgtcsp.load_model`, or any fitted classifier of trials.
    data : path, str, mne.io.Raw, mne.Epochs, a list of runs, or a dict of these
        As for :func:`wgtcsp.datasets.load_subjects`.
    adapt : bool, default False
        Predict each trial with the model adapted to that subject's earlier trials, without their labels.
        Each subject starts from ``model``, which is not changed.
    **reading
        The fields of :class:`wgtcsp.datasets.ReadOptions`. The channels are the model's, and so are
        ``events`` and ``window`` unless they are given.

    Returns
    -------
    DataFrame
        A row per trial: ``subject``, ``trial``, ``session``, ``run``, ``onset``, ``label`` (as recorded),
        ``predicted`` and, where the classifier gives them, ``p_CLASS`` for each class, ``trust``, and the
        ``channel`` to blame or "". A model with an amplitude limit adds whether a trial is ``rejected``.
        One from :func:`fit_model` adds whether it was ``trained_on`` the trial, whatever the file's name
        or unit; leave those trials out of any score.

    See Also
    --------
    LiveDecoder, update_model
    """
    check_classifier(model)
    tables = [_predict(model, subject, adapt) for subject in subjects_for(model, data, reading)]
    return pd.concat(tables, ignore_index=True)


def _predict(model: Any, subject: Subject, adapt: bool) -> pd.DataFrame:
    epochs, trials, steps = load_trials(model, subject)
    judge = Judge(steps, adapt)
    prepared, kept = judge.prepare(trials)
    rulings = judge.rule_in_turn(prepared, kept) if adapt else judge.rule(prepared)
    table = epochs.metadata[["session", "run", "onset", "label"]].assign(predicted=rulings.predicted)
    table.insert(0, "subject", subject.name)
    table.insert(1, "trial", range(len(table)))
    if rulings.probabilities is not None:
        table[[f"p_{name}" for name in model.classes_]] = rulings.probabilities
    if rulings.trust is not None:
        names = np.array([*(judge.ch_names or epochs.ch_names), ""])
        table["trust"], table["channel"] = rulings.trust, names[rulings.channels]
    if any(isinstance(step, AmplitudeLimit) for step in steps):
        table["rejected"] = ~kept
    if (seen := trained_on(model, subject, epochs)) is not None:
        table["trained_on"] = seen
    return table
