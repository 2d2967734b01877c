"""The check ``order``: labels that follow time, run, file or session."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from wgtcsp._types import Array
from wgtcsp.evaluation._audit._case import AuditCase, Finding
from wgtcsp.evaluation._audit._chance import repeats
from wgtcsp.evaluation._protocol._subject import number

_STREAKY = 0.25  # kappa of repeated labels from which they form blocks; blocks of two reach about 0.5
_LOPSIDED = 0.1  # share of a class's variance that units explain; 66 against 34% of two runs' trials do
_EXPOSED = 0.2  # share of test trials whose block is trained on, from which a split is misled
_N_STRETCHES = 4  # parts of a run, and of the whole, among which a slow shift of the labels is sought
_RAREST = 5  # trials of a class, or one in every fourth unit, below which chi-square is no guide
_DRIFT = "EEG drifts over minutes, so a classifier can score by telling when a trial was recorded."
_INTERLEAVE = "Record the classes interleaved, in random order."


class _Confound(NamedTuple):
    test: str
    p: float
    is_strong: bool
    fact: str
    blocks: Array  # a number a trial; a split that parts none of them is not misled


def check_order(case: AuditCase) -> Iterator[Finding]:
    """Test each way in which the labels can follow the recording, coarsest first."""
    trials = case.trials
    files = number(trials.sessions, trials.files)
    for unit, units in {"session": number(trials.sessions), "run": case.runs, "file": files}.items():
        if 2 <= units.max() + 1 <= len(units) / 2 and (unit != "file" or np.any(units != case.runs)):
            yield _judge(case, _by_unit(case, unit, units))

    if not case.in_order:
        if repeats(case.codes[case.sequence]).is_clear:
            yield Finding(
                "warn",
                "The trials are stored class by class, so the order of their recording is unknown. If each "
                "class was recorded in a block, the score may come from drift. Check the protocol, and do "
                "not split these trials by time.",
            )
    else:
        yield from (_judge(case, confound) for confound in _by_time(case))
    yield Finding("pass", "The labels do not follow time, run, file or session.")


def _by_unit(case: AuditCase, unit: str, units: Array) -> _Confound:
    p, explained, majority = _association(case.codes[case.distinct], units[case.distinct])
    fact = f"The labels follow the {unit}: knowing a trial's {unit} gives {majority:.0%} of them."
    if majority == 1:
        fact = f"Each {unit} holds one class only, so the classes were recorded in blocks."
    return _Confound(unit, p, explained >= _LOPSIDED, fact, units)


def _by_time(case: AuditCase) -> Iterator[_Confound]:
    codes, runs, place = case.codes[case.sequence], case.runs[case.sequence], np.argsort(case.timeline)
    streaks = np.cumsum(np.r_[0, np.diff(number(case.codes, case.runs)[case.timeline]) != 0])[place]
    count = repeats(codes, runs)
    fact = (
        f"The classes come in blocks: {count.share:.0%} of trials repeat the label before, "
        f"against {count.chance:.0%} by chance."
    )
    yield _Confound("streaks", count.p(), count.kappa >= _STREAKY, fact, streaks)

    for test, wholes in {"in runs": case.runs, "overall": 0 * case.runs}.items():
        units = _stretches(wholes)[place]
        p, explained, majority = _association(codes, units[case.sequence])
        where = "its run" if test == "in runs" and case.runs.any() else "the recording"
        fact = f"The labels follow time: a trial's place in {where} gives {majority:.0%} of them."
        if case.runs.any() or test == "overall":
            yield _Confound(test, p, explained >= _LOPSIDED, fact, case.runs if case.runs.any() else units)


def _stretches(runs: Array) -> Array:
    """Which part of its run each trial lies in."""
    stretches = np.empty(len(runs), int)
    for run in np.unique(runs):
        size = np.sum(runs == run)
        stretches[runs == run] = np.arange(size) * min(_N_STRETCHES, max(size // 5, 1)) // size
    return stretches


def _association(codes: Array, units: Array) -> tuple[float, float, float]:
    """Pearson's p-value; the most that the units explain of any class; the share of their majorities."""
    table = np.zeros((units.max() + 1, codes.max() + 1))
    np.add.at(table, (units, codes), 1)
    majority = table.max(axis=1).sum() / len(codes)
    table = table[:, table.sum(axis=0) >= max(_RAREST, len(table) / 4)]
    table = table[table.any(axis=1)]
    if min(table.shape) < 2:
        return 1.0, 0.0, majority
    n, (n_units, n_classes) = table.sum(), table.shape
    shares = table.sum(axis=0) / n
    expected = table.sum(axis=1, keepdims=True) * shares
    by_class = np.sum(np.square(table - expected) / expected, axis=0)
    p = special.chdtrc((n_units - 1) * (n_classes - 1), by_class.sum() * (n - 1) / n)
    explained = (by_class / (1 - shares) - (n_units - 1)) / max(n - n_units, 1)
    return float(p), float(explained.max()), majority


def _judge(case: AuditCase, confound: _Confound) -> Finding:
    test, p, is_strong, fact, blocks = confound
    seen = np.concatenate([np.isin(blocks[fold.test], blocks[fold.train]) for fold in case.first_folds])
    if seen.mean() < _EXPOSED:
        advice = "The split tests on whole blocks that were not trained on, so the score stands, unless the "
        advice += "classes always came in the same order. Few blocks make it uncertain."
        return Finding("warn", f"{fact} {advice}", test, p)
    if not is_strong:
        return Finding(
            "warn", f"{fact} That is slight, but drift can add to the score. {_INTERLEAVE}", test, p
        )
    return Finding("fail", f"{fact} {_DRIFT} {_remedy(case, test)}", test, p)


def _remedy(case: AuditCase, test: str) -> str:
    unit, units = ("session", number(case.trials.sessions)) if test == "session" else ("run", case.runs)
    if all(len(np.unique(units[case.codes == code])) > 1 for code in np.unique(case.codes)):
        return f'Test on unseen {unit}s with `split="{unit}"`, or record the classes interleaved.'
    if test in ("session", "run", "file"):
        return f"No split can undo that. {_INTERLEAVE}"
    if case.plan.order == "stored" and np.all(np.diff(case.timeline) > 0):
        return f"If the file was only sorted by class, restore its true order. If not, {_INTERLEAVE.lower()}"
    if np.count_nonzero(np.diff(case.codes[case.timeline])) == case.codes.max():  # one block a class
        return f"No split can undo that. {_INTERLEAVE}"
    return f"Make each block a run and hold whole runs out. Better, {_INTERLEAVE.lower()}"
