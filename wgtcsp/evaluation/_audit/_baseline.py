"""The check ``baseline``: the pipeline reads the labels from before the cue."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from wgtcsp._types import Array
from wgtcsp.evaluation._audit._case import AuditedSubject, Finding, guarded
from wgtcsp.evaluation._statistics import ALPHA, Count, agreement, p_chance, repeats
from wgtcsp.preprocessing import Trials

_MARGIN = 0.1  # seconds left free before the cue, whose marker may come late
_RINGING = 0.25  # seconds by which a zero-phase band-pass spreads the task backwards
_SHORTEST = 0.4  # seconds
_SIZEABLE = 0.2  # kappa; less is a warning, unless it is half of the task's
_BEYOND_PREPARATION = 0.7  # kappa; one who was cued early and prepares reached 0.5 in recordings we tried
_CLOSE = 0.15  # kappa; so near to that limit, a few trials must not decide
_HINTED, _CYCLIC = 0.2, 0.9  # kappa of guessing a label from the one before
_FEWEST = 16  # trials scored before the folds may be cut short
_HOPELESS, _SETTLED = 0.3, 1e-6  # p-values at which further folds would only cost time


def check_baseline(case: AuditedSubject) -> Iterator[Finding]:
    """Score each pipeline on the stretch before the cue, in the run's own folds."""
    names = [name for name, decoder in case.pipelines.items() if decoder.refit is not None]
    if (window := _window(case)) is None:
        yield Finding(
            "untested",
            "The data holds no stretch before the cue that is free of the task, so nothing shows that the "
            "score needs the task. Keep a second of rest before each cue, or name it with `baseline`.",
        )
    elif not names:
        yield Finding(
            "untested",
            "No pipeline was fitted to this subject's labels, so none can be run again on the stretch before "
            "the cue. Evaluate within subjects too, to see whether the score needs the task.",
        )
    else:
        # Cut first and filtered afterwards, or the task would ring back into it.
        epochs = case.plan.load(window=window)
        rest = replace(
            case.trials.take(epochs.selection),
            data=epochs.get_data(copy=False),
            sfreq=case.plan.sfreq,
            window=[float(epochs.tmin), float(epochs.tmax)],
        )
        rest = case.prepare(rest)
        for name in names:
            yield from guarded(_decode(case, name, rest, epochs.selection))


def _window(case: AuditedSubject) -> tuple[float, float] | None:
    window = case.baseline or case.plan.baseline
    start, end = case.trials.window
    if window is None and min(end, -_MARGIN) - start >= _SHORTEST:  # the scored window itself holds rest
        window = start, min(end, -_MARGIN)
    if window is not None and -_RINGING < window[1] <= 0 and not case.spectrum.has_slow:  # came band-passed
        return window[0], min(window[1], max(-_RINGING, window[0] + _SHORTEST / 2))
    return window


def _decode(case: AuditedSubject, name: str, rest: Trials, kept: Array) -> Iterator[Finding]:
    labels, on_task = case.trials.labels, case.pipelines[name].predicted
    strata = _lingering(case, rest, kept)
    for done, (scored, predicted, others) in enumerate(case.refits(name, rest, kept), 1):
        count = agreement(labels[scored], predicted)
        p = count.p(others)
        own = max(p, agreement(labels[scored], predicted, strata[scored]).p(others))
        settled = own < _SETTLED and (case.in_blocks or abs(count.kappa - _BEYOND_PREPARATION) > _CLOSE)
        if done > 1 and len(scored) >= _FEWEST and (p > _HOPELESS or settled):
            break
    task = agreement(labels[scored], on_task[scored])
    fact = (
        f"From {rest.window[0]:.1f} to {rest.window[1]:.1f} s, {name} scores {count.share:.0%}, against "
        f"{count.chance:.0%} by chance and {task.share:.0%} in the scored window of the same "
        f"{count.n} trials."
    )
    luck = "That is no more than luck can give."
    if p_chance(count.share, len(scored), count.chance, dependent_folds=True) <= ALPHA:
        luck = (
            "That is above the chance bound of a single score, but luck gives as much among this many tests."
        )
    yield Finding("pass", f"{fact} {luck}")
    verdict, meaning = _meaning(case, count, task)
    yield Finding(verdict, f"{fact} {meaning}", name, own)
    if strata.any():
        meaning = "The previous trial may explain that, as its label hints at the next. Draw each cue at "
        yield Finding("warn", f"{fact} {meaning}random, and rest longer between trials.", name, p)


def _meaning(case: AuditedSubject, count: Count, task: Count) -> tuple[str, str]:
    """The verdict on a baseline that decodes, and what to make of it."""
    remedy = "Check that the markers are on time, and that nothing gives the class away before the cue."
    if case.in_blocks:
        remedy = "The blocks of the recording differ. Record the classes interleaved, in random order."
    elif case.baseline is not None and case.baseline[1] > 0:
        remedy = f"But if the cue is at time 0, this stretch holds the task: end `baseline` before. {remedy}"
    elif _previous_classes(case)[1] > _CYCLIC:
        remedy += " The cues also come in a fixed order, so the rebound of the previous trial can name the "
        remedy += "next. Draw each cue at random."
    if count.kappa < min(_SIZEABLE, task.kappa / 2):
        return "warn", f"So a small part of the score does not need the task. {remedy}"
    # Drift cannot foretell an interleaved cue, and time 0 often marks a go signal that follows the cue.
    if case.baseline is None and not case.in_blocks and count.kappa < _BEYOND_PREPARATION:
        return "warn", (
            "As the cues are interleaved, the class was probably shown before time 0. If it was not, the "
            "score does not need the task. Name a stretch that surely precedes the cue with `baseline`."
        )
    return "fail", f"So the score does not need the task. {remedy}"


def _lingering(case: AuditedSubject, rest: Trials, kept: Array) -> Array:
    """Each trial's previous class, from 1, if its lingering activity could give the label away; else 0."""
    previous, foreseen = _previous_classes(case)
    if foreseen < _HINTED:
        return 0 * previous
    if foreseen > _CYCLIC:  # only the look of the baseline can then tell whose activity it holds
        n_classes = case.codes.max() + 1
        task = _class_contrasts(case.trials.data[kept], case.codes[kept], n_classes)
        own, earlier = (
            np.sum(task * _class_contrasts(rest.data, each[kept], n_classes))
            for each in (case.codes, previous)
        )
        # A rebound has the opposite sign of its task. With two classes, that is the look of the other one.
        if (abs(earlier) if n_classes > 2 else earlier) < own:
            return 0 * previous
    return previous + 1


def _previous_classes(case: AuditedSubject) -> tuple[Array, float]:
    """The class before each trial's, and the kappa of guessing a label from it; 0 for blocks."""
    previous, codes = np.full(len(case.codes), -1), case.codes[case.timeline]
    previous[case.timeline[1:]] = codes[:-1]
    table = np.zeros((codes.max() + 1,) * 2)
    np.add.at(table, (codes[:-1], codes[1:]), 1)
    foreseen = Count(table.max(axis=1).sum(), table.sum(), table.sum(axis=0).max(), 0).kappa
    return previous, 0.0 if repeats(case.codes[case.sequence]).is_clear else foreseen


def _class_contrasts(signals: Array, codes: Array, n_classes: int) -> Array:
    """For each class, how its trials' covariance differs from the classes' mean."""
    means = np.zeros((n_classes, signals.shape[1], signals.shape[1]))
    for code in np.unique(codes[codes >= 0]):
        means[code] = sum(trial @ trial.T for trial in signals[codes == code]) / np.sum(codes == code)
    return means - means.mean(axis=0)
