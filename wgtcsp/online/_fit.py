"""From recordings to a model, or to donors, that remembers how they were read."""

import copy
import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import mne
import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from wgtcsp._types import Array
from wgtcsp.datasets import Subject, find_subjects
from wgtcsp.datasets._recording import listing
from wgtcsp.online._reading import RunFilter, check_classifier, load_trials, subjects_for
from wgtcsp.preprocessing import ChebyshevBandpass, Notch
from wgtcsp.spatial import Donors, WeightedCSPClassifier
from wgtcsp.storage import CalibratedPipeline, is_model_file, load_model
from wgtcsp.storage._calibration import Calibration, typical_amplitude
from wgtcsp.storage._model import with_calibration
from wgtcsp.storage._steps import transformed

Band = tuple[float, float] | None


def fit_model(
    data: Any,
    classifier: WeightedCSPClassifier | None = None,
    *,
    band: Band = (8.0, 30.0),
    notch: float | None = None,
    causal: bool = False,
    donors: Any = None,
    **reading: Any,
) -> CalibratedPipeline:
    """Filter one subject's runs, cut them into trials and fit a classifier, as ``wgtcsp fit`` does.

    Parameters
    ----------
    data : path, str or mne.Epochs
        As for :func:`wgtcsp.datasets.load_subjects`, with one subject.
    classifier : WeightedCSPClassifier, optional
        A copy of it is fitted, with the rate and the channel names filled in.
    band : (float, float) or None, default (8, 30)
        The pass band in Hz; ``None`` for signals that are filtered already.
    notch : float, optional
        A frequency to remove with its harmonics, such as 50.
    causal : bool, default False
        Filter forwards only, so that live use meets the very signal of the fit.
    donors : Donors, path or str, optional
        Donors, a file of them, or other subjects' recordings, which are read like ``data``. They stay in the
        model; ``model[-1].set_params(donors=None)`` takes them out and changes no prediction.
    **reading
        The fields of :class:`wgtcsp.datasets.ReadOptions`. ``labelled=False`` uses the donors' labels alone.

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
    subject = _only(find_subjects(data, check_events=True, **reading))
    filters = _filters(band, notch, causal)
    epochs = _load(subject, filters)
    calibration = _calibration(subject, epochs, band, notch, causal)
    donors = _donors(classifier.donors if donors is None else donors, subject, filters, calibration)

    sfreq = epochs.info["sfreq"]
    classifier.set_params(donors=donors, sfreq=classifier.sfreq or sfreq, ch_names=epochs.ch_names)
    classifier.fit(epochs, _labels(epochs) if subject.options.labelled else None)
    # Each step is fitted alone, because the runs were filtered before they were cut.
    steps = [(name, each.set_params(sfreq=sfreq).fit(epochs)) for name, each in filters.items()]
    return with_calibration(Pipeline([*steps, ("classifier", classifier)]), calibration)


def collect_donors(
    data: Any, *, band: Band = (8.0, 30.0), notch: float | None = None, causal: bool = False, **reading: Any
) -> Donors:
    """Make a donor of each subject in ``data``, as ``wgtcsp fit --as-donors`` does.

    Parameters
    ----------
    data, band, notch, causal, **reading
        As for :func:`fit_model`, which refuses donors that were filtered otherwise than its subject.

    Returns
    -------
    Donors
    """
    subjects, filters = find_subjects(data, check_events=True, **reading), _filters(band, notch, causal)
    calibration = _calibration(subjects[0], _load(subjects[0], filters), band, notch, causal)
    return with_calibration(_collect(subjects, filters), calibration)


def update_model(model: Any, data: Any, **reading: Any) -> Any:
    """Teach a copy of a model one subject's new labelled trials, as ``wgtcsp fit --update`` does.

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
    labels, classes = _labels(epochs), [str(name) for name in head.classes_]
    known = np.isin(labels, classes)
    if not known.all():
        problem = (
            f"{(~known).sum()} of {subject.name}'s {len(known)} trials have none of the model's classes "
            f"({listing(classes)})"
        )
        if not known.any():
            raise ValueError(f"{problem}. Name them with `events`.")
        warnings.warn(f"{problem}, and are left out.", stacklevel=2)
    y = head.classes_[[classes.index(label) for label in labels[known]]]
    before = copy.copy(getattr(head, "coef_", None))
    head.partial_fit(transformed(front, trials[known]), y)
    if before is not None and np.array_equal(head.coef_, before):
        warnings.warn(
            "The new trials are kept, but take effect once there are two of each class.", stacklevel=2
        )
    return model


def _only(subjects: Sequence[Subject]) -> Subject:
    if len(subjects) > 1:
        raise ValueError(
            f"A model is one subject's, but the data has {listing(each.name for each in subjects)}. "
            "Choose one with `subjects`; the others can be `donors`."
        )
    return subjects[0]


def _filters(band: Band, notch: float | None, causal: bool) -> dict[str, Any]:
    if band is not None and np.shape(band) != (2,):
        raise ValueError(f"`band` must be (low, high) in Hz, or None; got {band!r}.")
    bandpass = {} if band is None else {"bandpass": ChebyshevBandpass(*band, causal=causal)}
    return bandpass | ({} if notch is None else {"notch": Notch(notch, causal=causal)})


def _load(subject: Subject, filters: dict[str, Any]) -> mne.Epochs:
    epochs = subject.load(RunFilter(list(filters.values())))
    if marked := epochs.info["bads"]:
        warnings.warn(f"{subject.name}: using {listing(marked)}, marked bad but in `channels`.", stacklevel=2)
        epochs.info["bads"] = []
    return epochs


def _labels(epochs: mne.Epochs) -> Array:
    return epochs.metadata["label"].to_numpy(str)


def _calibration(
    subject: Subject, epochs: mne.Epochs, band: Band, notch: float | None, causal: bool
) -> Calibration:
    return Calibration(
        events=subject.options.events,
        window=(float(epochs.tmin), float(epochs.tmax)),
        band=None if band is None else (float(band[0]), float(band[1])),
        notch=None if notch is None else float(notch),
        causal=bool(causal),
        amplitude=typical_amplitude(epochs.get_data(copy=False)),
    )


def _collect(subjects: Sequence[Subject], filters: dict[str, Any]) -> Donors:
    loaded = (_load(subject, filters) for subject in subjects)  # one in memory at a time
    names = [subject.name for subject in subjects]
    return Donors.from_subjects(((epochs, _labels(epochs)) for epochs in loaded), names=names)


def _donors(source: Any, subject: Subject, filters: dict[str, Any], own: Calibration) -> Donors | None:
    donors = source
    if isinstance(source, str | os.PathLike) and is_model_file(Path(source).expanduser()):
        donors = load_model(Path(source).expanduser())
        if not isinstance(donors, Donors):
            raise ValueError(f"{source} holds a model, not donors. Give saved donors, or recordings.")
    elif not isinstance(source, Donors | None):
        options = replace(subject.options, subjects=(), sessions=(), runs=(), labelled=True)
        return _collect(find_subjects(source, options), filters)
    theirs = getattr(donors, "calibration_", None)
    if theirs and (theirs.band, theirs.notch, theirs.causal) != (own.band, own.notch, own.causal):
        band = "`band=({:g}, {:g})`".format(*theirs.band) if theirs.band else "no `band`"
        notch = f" `notch={theirs.notch:g}`" if theirs.notch else " without `notch`" * bool(own.notch)
        causal = " `causal=True`" if theirs.causal else " without `causal`"
        raise ValueError(
            f"The donors were filtered with {band}{notch}{causal}. Fit alike, or collect them again."
        )
    return donors
