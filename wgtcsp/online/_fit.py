"""From recordings to a model, or to donors, that remembers how they were read."""

import copy
import os
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from wgtcsp._types import Array
from wgtcsp._validation import check_positive
from wgtcsp.datasets import Subject, find_subjects, listing, match_events
from wgtcsp.online._commands._calibrate import (
    Calibrated,
    Learned,
    Learner,
    calibrate,
    fit_classes,
    fit_gate,
    for_windows,
)
from wgtcsp.online._commands._layout import lay_out, with_rest
from wgtcsp.online._preparing import Band, Loaded, filters_for, load, load_timeline
from wgtcsp.online._reading import RunFilter, check_classifier, leading_filters, load_trials, subjects_for
from wgtcsp.online._verdict import audit_findings, bad_channels, judge
from wgtcsp.preprocessing import apply_cleaning, as_trials, cleaning_steps, fingerprints, fit_cleaning
from wgtcsp.spatial import HANDS, Donors, WeightedCSPClassifier
from wgtcsp.storage import (
    REST,
    CalibratedPipeline,
    Calibration,
    is_model_file,
    load_model,
    reference_name,
    steps_of,
    typical_amplitude,
    with_calibration,
)


def fit_model(
    data: Any,
    classifier: WeightedCSPClassifier | None = None,
    *,
    band: Band = (8.0, 30.0),
    notch: float | None = None,
    causal: bool = True,
    reference: str | Sequence[str] | None = None,
    eog: bool | str | Sequence[str] | None = None,
    reject: float | None = None,
    rest: str | Sequence[str] | None = None,
    false_per_minute: float = 1.0,
    donors: Any = None,
    audit: bool = True,
    **reading: Any,
) -> CalibratedPipeline:
    """Calibrate a model on one subject's recordings, as ``wgtcsp fit`` does.

    The classifier learns from windows at several offsets in each trial, and a second one learns the
    tasks beside rest. Each run, or else each third, is held out in turn, to choose when evidence becomes a
    command and to give the model's ``verdict_``.

    Parameters
    ----------
    data : path, str, mne.io.Raw, mne.Epochs, a list of runs, or a dict of these
        As for :func:`wgtcsp.datasets.load_subjects`, with one subject.
    classifier : WeightedCSPClassifier, optional
        A copy of it is fitted, with the rate and the channel names filled in.
    band : (float, float) or None, default (8, 30)
        The pass band in Hz; ``None`` for signals that are filtered already.
    notch : float, optional
        A frequency to remove with its harmonics, such as 50.
    causal : bool, default True
        Filter forwards only, so that live use meets the very signal of the fit.
    reference, eog, reject : optional
        As for :func:`wgtcsp.preprocessing.cleaning_steps`. They become steps of the model.
    rest : str or list of str, optional
        The events, or classes, that mark doing nothing. By default a class called "rest" or "idle", or else
        the stretches between the trials of a continuous recording. Rest is never a command.
    false_per_minute : float, default 1
        The commands that may come in a minute of rest. Fewer of them also means fewer hits.
    donors : Donors, path, str or "hands", optional
        Donors, a file of them, other subjects' recordings, which are read like ``data``, or the built-in
        knowledge of left against right hand. One that holds trials of the subject is left out.
        They stay in the model; ``model[-1].set_params(donors=None)`` takes them out and changes no
        prediction.
    audit : bool, default True
        Check, as :func:`wgtcsp.evaluate` does, whether the accuracy could come from how the trials were
        recorded.
    **reading
        The fields of :class:`wgtcsp.datasets.ReadOptions`. ``labelled=False`` uses the donors' labels alone,
        and gives no commands.

    Returns
    -------
    wgtcsp.storage.CalibratedPipeline

    See Also
    --------
    predict_trials, update_model, collect_donors, LiveDecoder, wgtcsp.save_model
    """
    classifier = WeightedCSPClassifier() if classifier is None else clone(classifier)
    if not isinstance(classifier, WeightedCSPClassifier):
        raise ValueError(f"classifier must be a WeightedCSPClassifier, not a {type(classifier).__name__}.")
    false_per_minute = check_positive("`false_per_minute`", false_per_minute)
    filters, cleaning = filters_for(band, notch, causal), dict(cleaning_steps(reference, eog, reject))
    subject = _only(find_subjects(data, check_events=not rest, **reading))
    labelled = subject.options.labelled
    loaded, timeline = load_timeline(subject, [*filters.values()], eog, rest)
    calibration = _calibration(loaded, band, notch, causal, cleaning)
    source = classifier.donors if donors is None else donors
    classifier.set_params(donors=_donors(source, loaded.subject, filters, cleaning, calibration))

    findings = None
    if labelled:
        for_parts = clone(classifier).set_params(donors=_without_subject(classifier.donors, loaded))
        learner, tester = (
            Learner(partial(fit_classes, each), partial(fit_gate, each), [*cleaning.values()])
            for each in (classifier, for_parts)
        )
        calibrated = calibrate(timeline, learner, false_per_minute, tester)
        if audit:
            settings = {"band": band, "notch": notch, "reference": reference, "eog": eog, "reject": reject}
            findings = audit_findings(loaded, for_parts, settings)
    else:
        cleaned, kept = fit_cleaning(cleaning.values(), loaded.trials)
        fitted = for_windows(classifier, cleaned).fit(cleaned[kept])
        calibrated = Calibrated(Learned([*cleaning.values()], fitted, None))
    calibration = replace(
        calibration,
        fingerprints=fingerprints(loaded.trials.data if labelled else loaded.trials.data[:0]),
        rule=calibrated.rule,
        verdict=judge(calibrated, findings, bad_channels(loaded.trials), labelled),
    )
    # Each filter is fitted alone, because the runs were filtered before they were cut.
    steps = [
        (name, each.set_params(sfreq=timeline.sfreq).fit(loaded.trials)) for name, each in filters.items()
    ]
    steps += zip(cleaning, calibrated.learned.cleaning, strict=True)
    return with_calibration(Pipeline([*steps, ("classifier", calibrated.learned.classifier)]), calibration)


def collect_donors(
    data: Any,
    *,
    band: Band = (8.0, 30.0),
    notch: float | None = None,
    causal: bool = True,
    reference: str | Sequence[str] | None = None,
    eog: bool | str | Sequence[str] | None = None,
    reject: float | None = None,
    **reading: Any,
) -> Donors:
    """Make a donor of each subject in ``data``, as ``wgtcsp fit --as-donors`` does.

    Parameters
    ----------
    data, band, notch, causal, reference, eog, reject, **reading
        As for :func:`fit_model`, which refuses donors with another band, notch or reference than its subject.

    Returns
    -------
    Donors
    """
    filters, cleaning = filters_for(band, notch, causal), dict(cleaning_steps(reference, eog, reject))
    subjects = find_subjects(data, check_events=True, **reading)
    calibration = _calibration(load(subjects[0], [*filters.values()], eog), band, notch, causal, cleaning)
    return with_calibration(_collect(subjects, filters, cleaning), calibration)


def update_model(model: Any, data: Any, **reading: Any) -> Any:
    """Teach a copy of a model one subject's new labelled trials, as ``wgtcsp fit --update`` does.

    If the model gives commands, it learns from the new rest too, and its rule and verdict are made again on
    held-out parts of ``data``. Where ``data`` is too short for that, the earlier ones stay, with a warning.

    Parameters
    ----------
    model : estimator
        A fitted classifier with ``partial_fit``, or a ``Pipeline`` that ends in one.
    data, **reading
        As for :func:`predict_trials`. Trials of no known class are left out, with a warning.

    Returns
    -------
    estimator

    See Also
    --------
    wgtcsp.WeightedCSPClassifier.partial_fit
    """
    check_classifier(model)
    model = copy.deepcopy(model)
    subject = _only(subjects_for(model, data, reading))
    epochs, trials, (*front, head) = load_trials(model, subject)
    if not hasattr(head, "partial_fit"):
        raise ValueError(f"A {type(head).__name__} cannot be updated. Fit it anew on all the recordings.")
    labels, classes = epochs.metadata["label"].to_numpy(str), [str(name) for name in head.classes_]
    known = np.isin(labels, classes)
    if not known.all():
        problem = (
            f"{(~known).sum()} of {subject.name}'s {len(known)} trials have none of the model's classes "
            f"({listing(classes)})"
        )
        if not known.any():
            raise ValueError(f"{problem}. Name them with `events`.")
        warnings.warn(f"{problem}, and are left out.", stacklevel=2)
    if calibration := getattr(model, "calibration_", None):
        if calibration.fingerprints is not None:
            seen = np.vstack([calibration.fingerprints, fingerprints(trials[known])])
            calibration = replace(calibration, fingerprints=seen)
        model.calibration_ = _recalibrated(model, subject, calibration) if calibration.rule else calibration
    cleaned, kept = apply_cleaning(front, trials[known])
    if not kept.any():
        raise ValueError(f"Every trial of {subject.name} is over the model's amplitude limit. Check `unit`.")
    y = head.classes_[[classes.index(label) for label in labels[known][kept]]]
    before = copy.copy(getattr(head, "coef_", None))
    head.partial_fit(cleaned[kept], y)
    if before is not None and np.array_equal(head.coef_, before):
        warnings.warn(
            "The new trials are kept, but take effect once there are two of each class.", stacklevel=2
        )
    return model


def _recalibrated(model: Any, subject: Subject, calibration: Calibration) -> Calibration:
    """``calibration`` with the gate, the rule and the verdict of ``model`` once it is updated."""
    rule, steps = calibration.rule, steps_of(model)
    assert rule is not None
    filters, classes = leading_filters(steps), set(map(str, model.classes_))
    with warnings.catch_warnings(action="ignore"):  # loading the trials gave them
        recordings = subject.recordings()
        subject, events = with_rest(
            subject, [name for name in rule.rest if match_events({name: name}, recordings)]
        )
        epochs, trials, _ = load_trials(model, subject)
        like = as_trials(epochs, also=epochs.ch_names).replace(data=trials, ch_names=epochs.ch_names)
        timeline = lay_out(subject, events, subject.plan(), epochs, like, RunFilter(filters))
        spans = timeline.spans[timeline.spans["label"].isin([*classes, REST])]
        timeline = replace(timeline, spans=spans, commands=tuple(rule.commands), rest=rule.rest)
        if set(timeline.trials["label"]) == classes and timeline.splits(with_rest=True)[1]:
            cleaning = steps[len(filters) : -1]
            learner = Learner(partial(_updated, steps[-1]), partial(_updated, rule.gate), cleaning, False)
            calibrated = calibrate(timeline, learner, rule.false_per_minute)
            verdict = judge(calibrated, None, bad_channels(like), labelled=True)
            return replace(calibration, rule=calibrated.rule, verdict=verdict)
    warnings.warn(
        "The new recordings have too few trials or too little rest to test the commands on, so the rule and "
        "the verdict are still those of the earlier calibration. Replay a run to check them.",
        stacklevel=3,
    )
    return calibration


def _updated(classifier: Any, windows: Array, labels: Array, rows: pd.DataFrame) -> Any:
    """From one window a trial, since ``partial_fit`` would count each as new evidence."""
    own = rows["is_own"].to_numpy()
    return copy.deepcopy(classifier).partial_fit(windows[own], labels[own])


def _without_subject(donors: Any, loaded: Loaded) -> Any:
    """A fit leaves out the donors that hold its trials, but a fit on one part would not know of the rest."""
    if not isinstance(donors, Donors):
        return donors
    holders = np.array(donors.names)[donors._holding(loaded.trials, False).any(axis=0)]
    return donors.without(*holders) if len(holders) < len(donors) else None


def _only(subjects: Sequence[Subject]) -> Subject:
    if len(subjects) > 1:
        raise ValueError(
            f"A model is one subject's, but the data has {listing(each.name for each in subjects)}. "
            "Choose one with `subjects`; the others can be `donors`."
        )
    return subjects[0]


def _calibration(
    loaded: Loaded, band: Band, notch: float | None, causal: bool, cleaning: dict[str, Any]
) -> Calibration:
    return Calibration(
        events=loaded.subject.options.events,
        window=(float(loaded.epochs.tmin), float(loaded.epochs.tmax)),
        band=None if band is None else (float(band[0]), float(band[1])),
        notch=None if notch is None else float(notch),
        causal=bool(causal),
        amplitude=typical_amplitude(loaded.trials.data),
        reference=reference_name(cleaning["reference"]) if "reference" in cleaning else None,
    )


def _collect(subjects: Sequence[Subject], filters: dict[str, Any], cleaning: dict[str, Any]) -> Donors:
    def cleaned() -> Iterator[tuple[Array, Array]]:  # one subject in memory at a time
        for subject in subjects:
            loaded = load(subject, [*filters.values()], "eog" in cleaning and cleaning["eog"].eog)
            labels = loaded.epochs.metadata["label"].to_numpy(str)
            trials, kept = fit_cleaning(map(clone, cleaning.values()), loaded.trials, labels)
            yield trials[kept], labels[kept]

    return Donors.from_subjects(cleaned(), names=[subject.name for subject in subjects])


def _donors(
    source: Any, subject: Subject, filters: dict[str, Any], cleaning: dict[str, Any], own: Calibration
) -> Donors | str | None:
    if isinstance(source, str) and source == HANDS:
        return source
    donors = source
    if isinstance(source, str | os.PathLike) and is_model_file(Path(source).expanduser()):
        donors = load_model(Path(source).expanduser())
        if not isinstance(donors, Donors):
            raise ValueError(f"{source} holds a model, not donors. Give saved donors, or recordings.")
    elif not isinstance(source, Donors | None):
        options = replace(subject.options, subjects=(), sessions=(), runs=(), labelled=True)
        return _collect(find_subjects(source, options), filters, cleaning)
    theirs = getattr(donors, "calibration_", None)
    if theirs and (theirs.band, theirs.notch, theirs.reference) != (own.band, own.notch, own.reference):
        band = "`band=({:g}, {:g})`".format(*theirs.band) if theirs.band else "no `band`"
        notch = f" `notch={theirs.notch:g}`" if theirs.notch else " without `notch`" * bool(own.notch)
        reference = " without `reference`" * bool(own.reference)
        reference = f" `reference={theirs.reference!r}`" if theirs.reference else reference
        raise ValueError(
            f"The donors were filtered with {band}{notch}{reference}. Fit alike, or collect them again."
        )
    return donors
