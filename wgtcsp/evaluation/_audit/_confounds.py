"""The checks of the experiment's design.

``order`` finds labels that follow time, run, file, session or each other. ``baseline`` finds labels that a
pipeline can decode from before the cue.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from wgtcsp._types import Array
from wgtcsp.evaluation._audit._subject import AuditedSubject, Finding, guarded
from wgtcsp.evaluation._physiology import CUE_MARGIN
from wgtcsp.evaluation._splits import number_blocks
from wgtcsp.evaluation._statistics import ALPHA, HitCount, count_correct, count_repeats, p_chance
from wgtcsp.preprocessing import Trials, factorize

_BLOCK_KAPPA = 0.25  # of repeated labels, from which they form blocks; blocks of two reach about 0.5
_PREDICTABLE_KAPPA = 0.6  # of predicting a cue from the one before; two classes shuffled in pairs reach 0.3
_FIXED_KAPPA = 0.8  # of predicting it from the previous run or cycle; leaves room for a lost trial
_STRONG_R2 = 0.1  # variance explained by run, session or time; 66 against 34% of two runs' trials reach it
_STRONG_R2_OF_BLOCKS = 0.5  # the same for time; a few blocks never lie evenly, and ABAB gives 0.2
_MIN_CYCLES = 3  # in each run, from which a trial's position explains under a ninth of its label
_MAX_CYCLE_LENGTH = 100  # trials
_LONG_RUN = 10  # trials a class; a smooth drift cannot follow a mixed order of more
_MAX_SEEN_BLOCKS = 0.2  # fraction of test trials whose block is trained on, from which a split is misled
_MIN_CLASS_COUNT = 5  # trials, or one in every fourth unit, below which the chi-square test does not hold
_P_NOTABLE = 0.01  # below this, a pattern gets a warning even where it fails nobody
_DRIFT = "EEG drifts over minutes, so a classifier can score by telling when a trial was recorded."
_SLIGHT = "That does not void the score, but drift of the EEG can add to it."
_INTERLEAVE = "Record the classes interleaved, in a new random order for each run."


class _Confound(NamedTuple):
    """One way in which the labels may follow the recording."""

    test: str
    p: float
    is_strong: bool
    fact: str
    blocks: Array | None  # (n_trials,); a split that keeps these whole is not misled. None if every split is.


def check_order(subject: AuditedSubject) -> Iterator[Finding]:
    """Test each way in which the labels can follow the recording. Of equal verdicts, the first is shown."""
    confounds = list(_by_unit(subject))
    if subject.order_is_known:
        codes, runs = subject.codes[subject.sequence], _runs_in_time(subject)
        cycle = _cycle_length(codes, runs)
        if runs.any() and not cycle:
            confounds.insert(0, _by_position(codes, runs))
        confounds += [_by_blocks(subject), *_by_time(subject, runs, cycle)]
        if length := cycle or _cycle_length(codes, np.zeros_like(runs)):
            yield Finding(
                "warn",
                f"The cues come in a fixed cycle of {length} trials, so earlier trials give each label away. "
                "A classifier can score on what lingers from the previous trial, or on the person's "
                "expecting the next, and no split shows that. Draw each cue at random, and rest in between.",
            )
    elif subject.labels_repeat:
        yield Finding(
            "warn",
            "The trials are stored class by class, so the order of their recording is unknown. If each "
            "class was recorded in a block, the score may come from drift. Check the protocol, and do "
            "not split these trials by time.",
        )
    in_every_split = [each for each in confounds if each.blocks is None and each.p < _P_NOTABLE]
    no_split_helps = any(each.is_strong for each in in_every_split)
    yield from (_order_finding(subject, each, no_split_helps) for each in confounds)
    # These add to the score even if they arose by chance, so the size of the study does not excuse them.
    yield from (Finding("warn", f"{each.fact} {_SLIGHT} {_INTERLEAVE}") for each in in_every_split)
    yield Finding("pass", "The labels do not follow time, run, file or session, nor each other.")


def _by_unit(subject: AuditedSubject) -> Iterator[_Confound]:
    """Test whether the labels depend on the session, the run or the file."""
    trials, distinct = subject.trials, subject.distinct
    files = factorize(trials.sessions, trials.files)
    for unit, units in {"session": factorize(trials.sessions), "run": subject.runs, "file": files}.items():
        is_tested = unit == "file" and np.array_equal(units, subject.runs)
        if 2 <= units.max() + 1 <= len(units) / 2 and not is_tested:
            table = _contingency(units[distinct], subject.codes[distinct])
            majority = table.max(axis=1).sum() / table.sum()
            fact = f"The labels follow the {unit}: knowing a trial's {unit} gives {majority:.0%} of them."
            if majority == 1:
                fact = f"Each {unit} holds one class only, so the classes were recorded in blocks."
            p, explained = _chi_square(table)
            yield _Confound(unit, p, explained >= _STRONG_R2, fact, units)


def _contingency(rows: Array, columns: Array) -> Array:
    table = np.zeros((rows.max() + 1, columns.max() + 1))
    np.add.at(table, (rows, columns), 1)
    return table


def _chi_square(table: Array) -> tuple[float, float]:
    """Return the p-value of the "N - 1" chi-square test on counts of shape (n_units, n_classes), and R^2.

    R^2 is the largest fraction of a class's variance that the units explain, beyond what chance does.
    """
    table = table[:, table.sum(axis=0) >= max(_MIN_CLASS_COUNT, len(table) / 4)]
    table = table[table.any(axis=1)]
    if min(table.shape) < 2:
        return 1.0, 0.0
    n, (n_units, n_classes) = table.sum(), table.shape
    proportions = table.sum(axis=0) / n
    expected = table.sum(axis=1, keepdims=True) * proportions
    by_class = np.sum(np.square(table - expected) / expected, axis=0)
    p = special.chdtrc((n_units - 1) * (n_classes - 1), by_class.sum() * (n - 1) / n)
    explained = (by_class / (1 - proportions) - (n_units - 1)) / max(n - n_units, 1)
    return float(p), float(explained.max())


def _by_blocks(subject: AuditedSubject) -> _Confound:
    """Test whether trials repeat the previous label."""
    timeline, sequence = subject.timeline, subject.sequence
    blocks = number_blocks(subject.runs[timeline], subject.codes[timeline])[np.argsort(timeline)]
    count = count_repeats(subject.codes[sequence], subject.runs[sequence])
    fact = (
        f"The classes come in blocks: {count.rate:.0%} of trials repeat the label before, "
        f"against {count.chance:.0%} by chance."
    )
    return _Confound("blocks", count.p_value(), count.kappa >= _BLOCK_KAPPA, fact, blocks)


def _runs_in_time(subject: AuditedSubject) -> Array:
    """Return the run of each trial of ``subject.sequence``. An unmarked run begins where onsets restart."""
    clocks = subject.trials.clocks[subject.sequence]
    restarts = pd.Series(subject.trials.onsets[subject.sequence]).groupby(clocks).diff() < 0
    return factorize(clocks, restarts.groupby(clocks).cumsum())


def _positions(units: Array) -> Array:
    """Return each trial's position in its unit, from 0."""
    return pd.Series(units).groupby(units).cumcount().to_numpy()


def _count_recurring(codes: Array, keys: Array, runs: Array) -> HitCount:
    """Count the trials that have the class of the latest trial with the same key. The key -1 matches none."""
    latest = pd.Series(codes).groupby(keys).shift().to_numpy()
    recurs = ~np.isnan(latest) & (keys >= 0)
    return count_correct(codes[recurs], latest[recurs].astype(int), runs[recurs])


def _cycle_length(codes: Array, runs: Array) -> int:
    """Return the length of a cycle that the cues go through several times in each run, or 0."""
    longest = min(int(np.median(np.bincount(runs))) // _MIN_CYCLES, _MAX_CYCLE_LENGTH)
    if longest < 2 or count_repeats(codes, runs).kappa > _PREDICTABLE_KAPPA:  # long blocks are periodic too
        return 0
    ordered = codes[np.argsort(runs, kind="stable")]
    lengths = [n for n in range(2, longest + 1) if np.mean(ordered[n:] == ordered[:-n]) > _FIXED_KAPPA]
    if lengths:
        count = _count_recurring(codes, factorize(runs, _positions(runs) % lengths[0]), runs)
        if count.kappa >= _FIXED_KAPPA and count.p_value() < _P_NOTABLE:
            return lengths[0]
    # Lost trials shift the positions, but each class is still followed by the same one.
    previous = pd.Series(codes).groupby(runs).shift(fill_value=-1).to_numpy()
    count = _count_recurring(codes, previous, runs)
    is_predictable = count.kappa >= _PREDICTABLE_KAPPA and count.p_value(dependence=1) < _P_NOTABLE / 10
    return int(codes.max() + 1) if is_predictable and codes.max() < longest else 0


def _by_position(codes: Array, runs: Array) -> _Confound:
    """Test whether each run repeats the cues of the one before."""
    count = _count_recurring(codes, _positions(runs), runs)
    fact = (
        f"The runs show the classes in the same order: {count.rate:.0%} of trials have the label of the "
        f"same place in the run before, against {count.chance:.0%} by chance."
    )
    # Cues that are shuffled in sets agree a set at a time, which up to doubles the variance.
    p = count.p_value(dependence=1) if count.kappa >= _FIXED_KAPPA else 1.0
    runs_are_short = np.median(np.bincount(runs)) <= _LONG_RUN * (codes.max() + 1)
    return _Confound("position", p, runs_are_short, fact, None)


def _by_time(subject: AuditedSubject, runs: Array, cycle: int) -> Iterator[_Confound]:
    """Test whether the class proportions drift over the whole recording, each session or each run."""
    codes, sessions = subject.codes[subject.sequence], factorize(subject.trials.sessions)[subject.sequence]
    spans = {"the recording": np.zeros_like(runs), "each session": sessions}
    if not cycle:
        spans["each run"] = runs
    in_long_blocks = count_repeats(codes).kappa > _PREDICTABLE_KAPPA
    n_units = 0
    for span, units in spans.items():
        if units.max() + 1 > n_units:  # otherwise it equals the previous span
            n_units = units.max() + 1
            p, explained = _trend(codes, units)
            is_strong = explained >= (_STRONG_R2_OF_BLOCKS if in_long_blocks else _STRONG_R2)
            if in_long_blocks and not is_strong:  # the blocks are a finding of their own
                p = 1.0
            fact = (
                f"The class proportions change over {span}: a trial's class explains {explained:.0%} of the "
                "variance in when it came."
            )
            yield _Confound(span, p, is_strong, fact, None)


def _trend(codes: Array, units: Array) -> tuple[float, float]:
    """Return the p-value and adjusted R^2 of some classes coming early in their unit, or in its middle.

    It is the stronger of two analyses of variance by class: of the time ``t`` within the unit, from -1/2 to
    1/2, and of ``t^2``. Under the null hypothesis, ``R^2 ~ Beta(df_between / 2, df_within / 2)``.
    """
    time = (_positions(units) + 0.5) / np.bincount(units)[units] - 0.5
    counts = np.bincount(codes)
    df_between = np.count_nonzero(counts) - 1
    df_within = len(codes) - (units.max() + 1) - df_between
    if min(df_between, df_within) < 1:
        return 1.0, 0.0
    explained = 0.0
    for shape in (time, np.square(time)):
        centred = shape - pd.Series(shape).groupby(units).transform("mean").to_numpy()
        between = np.sum(np.square(np.bincount(codes, centred)) / np.maximum(counts, 1))
        explained = max(explained, min(between / (centred @ centred + 1e-12), 1))
    p = 2 * special.betaincc(df_between / 2, df_within / 2, explained)
    # With few trials, no pattern is rarer than that all sets of one cue a class have the same order.
    n_classes = df_between + 1
    p = max(p, np.exp(-special.gammaln(n_classes + 1) * (len(codes) / n_classes - 1)))
    adjusted = explained - (1 - explained) * df_between / df_within
    return min(float(p), 1.0), max(adjusted, 0.0)


def _order_finding(subject: AuditedSubject, confound: _Confound, no_split_helps: bool) -> Finding:
    test, p, is_strong, fact, blocks = confound
    if blocks is not None:
        seen = np.concatenate([np.isin(blocks[fold.test], blocks[fold.train]) for fold in subject.folds])
        if seen.mean() < _MAX_SEEN_BLOCKS:
            detail = (
                f"{fact} The split tests on whole blocks that were not trained on, so the score stands, but "
                f"it rests on those few blocks. Report how many there are. {_INTERLEAVE}"
            )
            return Finding("warn", detail, test, p)
    if not is_strong:
        return Finding("warn", f"{fact} {_SLIGHT} {_INTERLEAVE}", test, p)
    remedy = _order_remedy(subject, test, split_helps=blocks is not None and not no_split_helps)
    return Finding("fail", f"{fact} {_DRIFT} {remedy}", test, p)


def _order_remedy(subject: AuditedSubject, test: str, split_helps: bool) -> str:
    codes = subject.codes
    unit, units = ("session", subject.trials.sessions) if test == "session" else ("run", subject.runs)
    if split_helps and all(len(np.unique(units[codes == code])) > 1 for code in np.unique(codes)):
        return f'Test on unseen {unit}s with `split="{unit}"`, or record the classes interleaved.'
    if test == "blocks" and subject.plan.order == "stored" and np.all(np.diff(subject.timeline) > 0):
        return f"If the file was only sorted by class, restore its true order. If not, {_INTERLEAVE.lower()}"
    if test == "blocks" and split_helps:
        return f"Make each block a run and hold whole runs out. Better, {_INTERLEAVE.lower()}"
    return f"No split can undo that. {_INTERLEAVE}"


_RINGING = 0.25  # seconds by which a zero-phase band-pass spreads the task backwards
_MIN_BASELINE = 0.4  # seconds
_SMALL_KAPPA = 0.2  # less is a warning, unless it is half of the task's
_PREPARATION_KAPPA = 0.7  # in recordings that we tried, one who was cued early and prepared reached 0.5
_KAPPA_MARGIN = 0.15  # within this of that limit, a few trials must not decide
_HINT_KAPPA, _CYCLE_KAPPA = 0.2, 0.9  # of predicting a label from the one before
_MIN_SCORED = 16  # trials before the folds may be cut short
_P_FUTILE, _P_DECISIVE = 0.3, 1e-6  # beyond these, further folds would only cost time


def check_baseline(subject: AuditedSubject) -> Iterator[Finding]:
    """Score each pipeline on the time window before the cue, in the run's own folds."""
    names = [name for name, pipeline in subject.pipelines.items() if pipeline.refit is not None]
    if (window := _baseline_window(subject)) is None:
        yield Finding(
            "untested",
            "The data holds no time window before the cue that is free of the task, so nothing shows that "
            "the score needs the task. Keep a second of rest before each cue, or name it with `baseline`.",
        )
    elif not names:
        yield Finding(
            "untested",
            "No pipeline was fitted to this subject's labels, so none can be run again on the time window "
            "before the cue. Evaluate within subjects too, to see whether the score needs the task.",
        )
    else:
        # Cut first and filtered afterwards, or the task would ring back into it.
        epochs = subject.plan.load(window=window)
        rest = subject.trials.take(epochs.selection).replace(
            data=epochs.get_data(copy=False),
            sfreq=subject.plan.sfreq,
            window=[float(epochs.tmin), float(epochs.tmax)],
        )
        rest = subject.prepare(rest)
        for name in names:
            yield from guarded(_decode_baseline(subject, name, rest, epochs.selection))


def _baseline_window(subject: AuditedSubject) -> tuple[float, float] | None:
    window = subject.baseline or subject.plan.baseline
    start, end = subject.trials.window
    if window is None and min(end, -CUE_MARGIN) - start >= _MIN_BASELINE:  # the scored window holds rest
        window = start, min(end, -CUE_MARGIN)
    if window is not None and -_RINGING < window[1] <= 0 and not subject.spectrum.has_slow:  # band-passed
        return window[0], min(window[1], max(-_RINGING, window[0] + _MIN_BASELINE / 2))
    return window


def _decode_baseline(subject: AuditedSubject, name: str, rest: Trials, kept: Array) -> Iterator[Finding]:
    """Yield the findings on one pipeline, from as few folds as decide the matter.

    ``p_conditional`` also permutes the labels only among trials that follow the same class, so that activity
    left over from the previous trial does not fail a subject.
    """
    labels, previous = subject.trials.labels, _carry_over(subject, rest, kept)
    for done, (scored, predicted, dependence) in enumerate(subject.refit_folds(name, rest, kept), 1):
        count = count_correct(labels[scored], predicted)
        p = p_conditional = count.p_value(dependence)
        if previous is not None:
            given_previous = count_correct(labels[scored], predicted, previous[scored])
            p_conditional = max(p, given_previous.p_value(dependence))
        is_clear = subject.in_blocks or abs(count.kappa - _PREPARATION_KAPPA) > _KAPPA_MARGIN
        is_decided = p > _P_FUTILE or (p_conditional < _P_DECISIVE and is_clear)
        if done > 1 and len(scored) >= _MIN_SCORED and is_decided:
            break
    task = count_correct(labels[scored], subject.pipelines[name].predicted[scored])
    fact = (
        f"From {rest.window[0]:.1f} to {rest.window[1]:.1f} s, {name} scores {count.rate:.0%}, against "
        f"{count.chance:.0%} by chance and {task.rate:.0%} in the scored window of the same {count.n} trials."
    )
    if p_chance(count.rate, len(scored), count.chance, dependent_folds=True) <= ALPHA:
        luck = (
            "That is above the chance bound of a single score, but luck gives as much among this many tests."
        )
    else:
        luck = "That is no more than luck can give."
    yield Finding("pass", f"{fact} {luck}")
    verdict, meaning = _baseline_verdict(subject, count.kappa, task.kappa)
    yield Finding(verdict, f"{fact} {meaning}", name, p_conditional)
    if previous is not None:
        detail = (
            f"{fact} The previous trial may explain that, as its label hints at the next. Draw each cue at "
            "random, and rest longer between trials."
        )
        yield Finding("warn", detail, name, p)


def _baseline_verdict(subject: AuditedSubject, kappa: float, task_kappa: float) -> tuple[str, str]:
    """Return the verdict on a baseline that decodes, and its explanation."""
    remedy = "Check that the markers are on time, and that nothing gives the class away before the cue."
    if subject.in_blocks:
        remedy = "The blocks of the recording differ. Record the classes interleaved, in random order."
    elif subject.baseline is not None and subject.baseline[1] > 0:
        remedy = f"But if the cue is at time 0, this window holds the task: end `baseline` before. {remedy}"
    elif _transition_kappa(subject) > _CYCLE_KAPPA:
        remedy += (
            " The cues also come in a fixed order, so the rebound of the previous trial can name the next. "
            "Draw each cue at random."
        )
    if kappa < min(_SMALL_KAPPA, task_kappa / 2):
        return "warn", f"So a small part of the score does not need the task. {remedy}"
    # Drift cannot predict an interleaved cue, and time 0 often marks a go signal that follows the cue.
    if subject.baseline is None and not subject.in_blocks and kappa < _PREPARATION_KAPPA:
        return "warn", (
            "As the cues are interleaved, the class was probably shown before time 0. If it was not, the "
            "score does not need the task. Name a time window that surely precedes the cue with `baseline`."
        )
    return "fail", f"So the score does not need the task. {remedy}"


def _transition_kappa(subject: AuditedSubject) -> float:
    """Return the kappa of the best prediction of a class from the one before; 0 if they come in blocks."""
    if subject.labels_repeat:
        return 0.0
    codes = subject.codes[subject.timeline]
    table = _contingency(codes[:-1], codes[1:])
    return HitCount(table.max(axis=1).sum(), table.sum(), table.sum(axis=0).max(), 0).kappa


def _carry_over(subject: AuditedSubject, rest: Trials, kept: Array) -> Array | None:
    """Return each trial's previous class, or None if activity left over from it cannot reveal the label."""
    kappa = _transition_kappa(subject)
    if kappa < _HINT_KAPPA:
        return None
    previous = np.full(len(subject.codes), -1)
    previous[subject.timeline[1:]] = subject.codes[subject.timeline[:-1]]
    if kappa > _CYCLE_KAPPA:  # only the baseline's covariances can then tell whose activity it holds
        n_classes = subject.codes.max() + 1
        task = _class_contrasts(subject.trials.data[kept], subject.codes[kept], n_classes)
        by_current = np.sum(task * _class_contrasts(rest.data, subject.codes[kept], n_classes))
        by_previous = np.sum(task * _class_contrasts(rest.data, previous[kept], n_classes))
        # A rebound has the opposite sign of its task. With two classes, it then looks like the other class.
        if (abs(by_previous) if n_classes > 2 else by_previous) < by_current:
            return None
    return previous


def _class_contrasts(data: Array, codes: Array, n_classes: int) -> Array:
    """Return each class's mean covariance less the classes' mean: (n_classes, n_channels, n_channels)."""
    means = np.zeros((n_classes, data.shape[1], data.shape[1]))
    for code in np.unique(codes[codes >= 0]):
        means[code] = sum(trial @ trial.T for trial in data[codes == code]) / np.sum(codes == code)
    return means - means.mean(axis=0)
