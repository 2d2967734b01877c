"""The check ``baseline``: the pipeline reads the labels from before the cue."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from wgtcsp._types import Array
from wgtcsp.evaluation._audit._case import Case, Decoder, Finding
from wgtcsp.evaluation._audit._chance import Count, agreement
from wgtcsp.evaluation._protocol._subject import SubjectTrials

_MARGIN = 0.1  # seconds left free before the cue, whose marker may come late
_RINGING = 0.25  # seconds by which a zero-phase band-pass spreads the task backwards
_SHORTEST = 0.4  # seconds
_SIZEABLE = 0.2  # kappa; less is a warning, unless it is half of the task's
_HOPELESS, _SETTLED = 0.3, 1e-6  # p-values at which further folds would only cost time


def check_baseline(case: Case) -> Iterator[Finding]:
    """Score each pipeline on the stretch before the cue, in the run's own folds."""
    decoders = {name: decoder for name, decoder in case.decoders.items() if decoder.refit is not None}
    if (window := _window(case)) is None:
        yield Finding(
            "untested",
            "The data holds no stretch before the cue that is free of the task. Keep a second or more of "
            "rest before each cue, or name one with `baseline`.",
        )
    elif not decoders:
        yield Finding(
            "untested", "No pipeline was fitted to this subject's labels, so none can be run again."
        )
    else:
        # Cut first and filtered afterwards, or the task would ring back into it.
        epochs = case.plan.load(window=window)
        rest = replace(
            case.trials.take(epochs.selection),
            signals=epochs.get_data(copy=False),
            sfreq=case.plan.sfreq,
            window=[float(epochs.tmin), float(epochs.tmax)],
        )
        rest = case.prepare(rest)
        for name, decoder in decoders.items():
            yield from _decode(case, name, decoder, rest, epochs.selection)


def _window(case: Case) -> tuple[float, float] | None:
    window = case.baseline or case.plan.baseline
    start, end = case.trials.window
    if window is None and min(end, -_MARGIN) - start >= _SHORTEST:  # the scored window itself holds rest
        window = start, min(end, -_MARGIN)
    if window is not None and -_RINGING < window[1] <= 0 and not case.spectrum.has_slow:  # came band-passed
        return window[0], min(window[1], max(-_RINGING, window[0] + _SHORTEST / 2))
    return window


def _decode(case: Case, name: str, decoder: Decoder, rest: SubjectTrials, kept: Array) -> Iterator[Finding]:
    assert decoder.refit is not None
    labels = case.trials.labels
    for done, (scored, predicted, others) in enumerate(case.refits(decoder.refit, rest, kept), 1):
        count = agreement(labels[scored], predicted)
        p = count.p(others)
        if done > 1 and len(scored) >= 16 and not _SETTLED < p < _HOPELESS:
            break
    task = agreement(labels[scored], decoder.predicted[scored])
    fact = (
        f"Before the cue ({rest.window[0]:.2g} to {rest.window[1]:.2g} s), {name} scores {count.share:.0%} "
        f"on {count.n} trials, against {count.chance:.0%} by chance and {task.share:.0%} in the window."
    )
    yield Finding("pass", f"{fact} That is within chance.")
    if case.in_blocks:
        cause = "It tells the blocks of the recording apart. Record the classes interleaved, in random order."
    else:
        cause = "Check that the markers are on time, and that nothing tells the class before the cue does."
        own = _beyond_previous(case, rest, kept, scored, predicted, others)
        if own > p:
            advice = "The previous trial may explain that, as its label hints at the next. Draw each cue at "
            yield Finding("warn", f"{fact} {advice}random, and rest longer between trials.", name, p)
        p = max(p, own)
    if count.kappa >= min(_SIZEABLE, task.kappa / 2):
        yield Finding("fail", f"{fact} So the score does not need the task. {cause}", name, p)
    else:
        yield Finding("warn", f"{fact} So a small part of the score does not need the task. {cause}", name, p)


def _beyond_previous(
    case: Case, rest: SubjectTrials, kept: Array, scored: Array, predicted: Array, others: float
) -> float:
    """The p-value once the previous trial's label is allowed for: its activity lingers in the baseline."""
    labels = case.trials.labels
    previous = np.where(np.diff(case.runs, prepend=-1) == 0, np.roll(case.codes, 1), -1)
    follows = previous >= 0
    table = np.zeros((case.codes.max() + 1,) * 2)
    np.add.at(table, (previous[follows], case.codes[follows]), 1)
    foreseen = Count(table.max(axis=1).sum(), table.sum(), table.sum(axis=0).max(), 0).kappa
    if foreseen < 0.2:
        return 0.0
    if foreseen < 0.9:
        return agreement(labels[scored], predicted, previous[scored]).p(others)
    # The cues come in a fixed cycle, so only the look of the baseline can tell whose activity it holds.
    task = _class_contrasts(case.trials.signals[kept], case.codes[kept])
    own, earlier = (_class_contrasts(rest.signals, each[kept], len(task)) for each in (case.codes, previous))
    return float(np.sum(earlier * task) > max(np.sum(own * task), 0))


def _class_contrasts(signals: Array, codes: Array, n_classes: int = 0) -> Array:
    """For each class, how its trials' covariance differs from the classes' mean."""
    means = np.zeros((n_classes or codes.max() + 1, signals.shape[1], signals.shape[1]))
    for code in np.unique(codes[codes >= 0]):
        means[code] = sum(trial @ trial.T for trial in signals[codes == code]) / np.sum(codes == code)
    return means - means.mean(axis=0)
