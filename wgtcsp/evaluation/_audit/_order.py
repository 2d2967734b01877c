"""The check ``order``: labels that follow time, run, file, session or each other."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from wgtcsp._types import Array
from wgtcsp.evaluation._audit._case import AuditedSubject, Finding
from wgtcsp.evaluation._statistics import Count, agreement, repeats
from wgtcsp.preprocessing import factorize

_STREAKY = 0.25  # kappa of repeated labels from which they form blocks; blocks of two reach about 0.5
_LOPSIDED = 0.1  # share of a class's variance that units explain; 66 against 34% of two runs' trials do
_SORTED = 0.5  # the same for time, among whole blocks; a few of them never lie evenly, and ABAB gives 0.2
_FORESEEN = 0.6  # kappa of guessing the cues; two classes that are shuffled in pairs reach about 0.3
_FIXED = 0.8  # the same, from the preceding run or turn of a cycle, which leaves room for a lost trial
_FEWEST_TURNS = 3  # of a cycle in each run, from which a trial's place explains under a ninth of its label
_LONG_RUN = 10  # trials a class; a smooth drift cannot follow a mixed order of more
_LONGEST_CYCLE = 100  # trials
_EXPOSED = 0.2  # share of test trials whose block is trained on, from which a split is misled
_RAREST = 5  # trials of a class, or one in every fourth unit, below which chi-square is no guide
_LIKELY = 0.01  # p-value from which a pattern is worth a word, though it fails nobody
_DRIFT = "EEG drifts over minutes, so a classifier can score by telling when a trial was recorded."
_SLIGHT = "That does not void the score, but drift of the EEG can add to it."
_INTERLEAVE = "Record the classes interleaved, in a new random order for each run."


class _Confound(NamedTuple):
    test: str
    p: float
    is_strong: bool
    fact: str
    blocks: Array | None  # a number a trial; a split that parts none of them is not misled. None: all are.


def check_order(case: AuditedSubject) -> Iterator[Finding]:
    """Test each way in which the labels can follow the recording. Of equal verdicts, the first is shown."""
    confounds = list(_by_units(case))
    if case.in_order:
        runs = _runs_in_time(case)
        cycle = _cycle(case, runs)
        confounds = [
            *_by_place(case, runs, cycle),
            *confounds,
            _by_streaks(case),
            *_by_time(case, runs, cycle),
        ]
        if length := cycle or _cycle(case, 0 * runs):
            yield Finding(
                "warn",
                f"The cues come in a fixed cycle of {length} trials, so earlier trials give each label away. "
                "A classifier can score on what lingers from the previous trial, or on the person's "
                "expecting the next, and no split shows that. Draw each cue at random, and rest in between.",
            )
    elif repeats(case.codes[case.sequence]).is_clear:
        yield Finding(
            "warn",
            "The trials are stored class by class, so the order of their recording is unknown. If each "
            "class was recorded in a block, the score may come from drift. Check the protocol, and do "
            "not split these trials by time.",
        )
    incurable = [each for each in confounds if each.blocks is None and each.p < _LIKELY]
    hopeless = any(each.is_strong for each in incurable)
    yield from (_judge(case, confound, hopeless) for confound in confounds)
    # They add to the score even if luck made them, so the size of the study does not excuse them.
    yield from (Finding("warn", f"{each.fact} {_SLIGHT} {_INTERLEAVE}") for each in incurable)
    yield Finding("pass", "The labels do not follow time, run, file or session, nor each other.")


def _by_units(case: AuditedSubject) -> Iterator[_Confound]:
    trials = case.trials
    files = factorize(trials.sessions, trials.files)
    for unit, units in {"session": factorize(trials.sessions), "run": case.runs, "file": files}.items():
        if 2 <= units.max() + 1 <= len(units) / 2 and (unit != "file" or np.any(units != case.runs)):
            p, explained, majority = _association(case.codes[case.distinct], units[case.distinct])
            fact = f"The labels follow the {unit}: knowing a trial's {unit} gives {majority:.0%} of them."
            if majority == 1:
                fact = f"Each {unit} holds one class only, so the classes were recorded in blocks."
            yield _Confound(unit, p, explained >= _LOPSIDED, fact, units)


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


def _by_streaks(case: AuditedSubject) -> _Confound:
    streaks = np.cumsum(np.r_[0, np.diff(factorize(case.codes, case.runs)[case.timeline]) != 0])
    count = repeats(case.codes[case.sequence], case.runs[case.sequence])
    fact = (
        f"The classes come in blocks: {count.share:.0%} of trials repeat the label before, "
        f"against {count.chance:.0%} by chance."
    )
    return _Confound("streaks", count.p(), count.kappa >= _STREAKY, fact, streaks[np.argsort(case.timeline)])


def _runs_in_time(case: AuditedSubject) -> Array:
    """The run of each trial of ``case.sequence``. One that is not marked begins where the onsets restart."""
    clocks = factorize(case.runs, case.trials.files)[case.sequence]
    restarts = pd.Series(case.trials.onsets[case.sequence]).groupby(clocks).diff() < 0
    return factorize(clocks, restarts.groupby(clocks).cumsum())


def _echo(codes: Array, keys: Array, runs: Array) -> Count:
    """How often a label is that of the latest trial with the same key. Key -1 is none."""
    latest = pd.Series(codes).groupby(keys).shift().to_numpy()
    known = ~np.isnan(latest) & (keys >= 0)
    return agreement(codes[known], latest[known].astype(int), runs[known])


def _places(units: Array) -> Array:
    return pd.Series(units).groupby(units).cumcount().to_numpy()


def _cycle(case: AuditedSubject, runs: Array) -> int:
    """The length of a cycle that the cues go through several times in each run, or else 0."""
    codes, places = case.codes[case.sequence], _places(runs)
    longest = min(int(np.median(np.bincount(runs))) // _FEWEST_TURNS, _LONGEST_CYCLE)
    if longest < 2 or repeats(codes, runs).kappa > _FORESEEN:  # long blocks foretell themselves too
        return 0
    ordered = codes[np.argsort(runs, kind="stable")]
    if lengths := [n for n in range(2, longest + 1) if np.mean(ordered[n:] == ordered[:-n]) > _FIXED]:
        count = _echo(codes, runs * longest + places % lengths[0], runs)
        if count.kappa >= _FIXED and count.p() < _LIKELY:
            return lengths[0]
    # Where trials were lost, what followed the previous class last time still tells.
    count = _echo(codes, pd.Series(codes).groupby(runs).shift(fill_value=-1).to_numpy(), runs)
    is_cycle = codes.max() < longest and count.kappa >= _FORESEEN and count.p(other_folds=1) < _LIKELY / 10
    return int(codes.max() + 1) * is_cycle


def _by_place(case: AuditedSubject, runs: Array, cycle: int) -> Iterator[_Confound]:
    """Whether each run repeats the cues of the one before."""
    if runs.any() and not cycle:
        codes = case.codes[case.sequence]
        count = _echo(codes, _places(runs), runs)
        fact = (
            f"The runs show the classes in the same order: {count.share:.0%} of trials have the label of the "
            f"same place in the run before, against {count.chance:.0%} by chance."
        )
        # Cues that are shuffled in sets agree a set at a time, which up to doubles the variance.
        p = count.p(other_folds=1) if count.kappa >= _FIXED else 1.0
        yield _Confound("place", p, np.median(np.bincount(runs)) <= _LONG_RUN * (codes.max() + 1), fact, None)


def _by_time(case: AuditedSubject, runs: Array, cycle: int) -> Iterator[_Confound]:
    """Whether the classes' shares drift through the whole recording, each session or each run."""
    codes, sessions = case.codes[case.sequence], factorize(case.trials.sessions)[case.sequence]
    spans = {"the recording": 0 * runs, "each session": sessions} | ({} if cycle else {"each run": runs})
    n_units = 0
    for span, units in spans.items():
        if units.max() + 1 > n_units:  # or it is the span before
            n_units = units.max() + 1
            p, explained = _trend(codes, units)
            fact = (
                f"The classes' shares change over {span}: a trial's class explains {explained:.0%} of the "
                "variance in when it came."
            )
            needed = _SORTED if repeats(codes).kappa > _FORESEEN else _LOPSIDED
            if explained < needed and needed == _SORTED:  # the blocks are a finding of their own
                p = 1.0
            yield _Confound(span, p, explained >= needed, fact, None)


def _trend(codes: Array, units: Array) -> tuple[float, float]:
    """Whether some classes come early in their unit, or in its middle: the p-value, and how strongly."""
    time = (_places(units) + 0.5) / np.bincount(units)[units] - 0.5
    counts = np.bincount(codes)
    between = np.count_nonzero(counts) - 1
    within = len(codes) - (units.max() + 1) - between
    explained = 0.0
    for shape in (time, np.square(time)):
        centred = shape - pd.Series(shape).groupby(units).transform("mean").to_numpy()
        of_classes = np.sum(np.square(np.bincount(codes, centred)) / np.maximum(counts, 1))
        explained = max(explained, min(of_classes / (centred @ centred + 1e-12), 1))
    if min(between, within) < 1:
        return 1.0, 0.0
    p = 2 * special.betaincc(between / 2, within / 2, explained)  # an analysis of variance, for either shape
    # Few trials can fall into any pattern. It is no rarer than that sets of one cue a class all agree.
    p = max(p, np.exp(-special.gammaln(between + 2) * (len(codes) / (between + 1) - 1)))
    return min(float(p), 1.0), max(explained - (1 - explained) * between / within, 0.0)


def _judge(case: AuditedSubject, confound: _Confound, hopeless: bool) -> Finding:
    test, p, is_strong, fact, blocks = confound
    if blocks is not None:
        seen = np.concatenate([np.isin(blocks[fold.test], blocks[fold.train]) for fold in case.first_folds])
        if seen.mean() < _EXPOSED:
            meaning = "The split tests on whole blocks that were not trained on, so the score stands, but it "
            meaning += "rests on those few blocks. Report how many there are."
            return Finding("warn", f"{fact} {meaning} {_INTERLEAVE}", test, p)
    if not is_strong:
        return Finding("warn", f"{fact} {_SLIGHT} {_INTERLEAVE}", test, p)
    return Finding("fail", f"{fact} {_DRIFT} {_remedy(case, test, hopeless or blocks is None)}", test, p)


def _remedy(case: AuditedSubject, test: str, hopeless: bool) -> str:
    """``hopeless`` says that held-out runs would be misled too."""
    unit, units = ("session", factorize(case.trials.sessions)) if test == "session" else ("run", case.runs)
    in_several = all(len(np.unique(units[case.codes == code])) > 1 for code in np.unique(case.codes))
    if in_several and not hopeless:
        return f'Test on unseen {unit}s with `split="{unit}"`, or record the classes interleaved.'
    if test == "streaks" and case.plan.order == "stored" and np.all(np.diff(case.timeline) > 0):
        return f"If the file was only sorted by class, restore its true order. If not, {_INTERLEAVE.lower()}"
    if test == "streaks" and not hopeless:
        return f"Make each block a run and hold whole runs out. Better, {_INTERLEAVE.lower()}"
    return f"No split can undo that. {_INTERLEAVE}"
