"""The check ``artefact``: labels that can be read from the eyes or the muscles alone."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from wgtcsp._types import Array
from wgtcsp.evaluation._audit._case import AuditedSubject, Finding
from wgtcsp.evaluation._audit._eyes import eye_trace
from wgtcsp.evaluation._audit._muscle import muscle_trace
from wgtcsp.evaluation._audit._sites import read_sensors
from wgtcsp.evaluation._audit._trace import Trace
from wgtcsp.evaluation._statistics import ALPHA, agreement, mcnemar
from wgtcsp.preprocessing import Trials

_WORTH_A_REFIT = 0.01  # p-value of the artefact; a larger one could not fail the subject
_FELL, _SETTLED = 0.02, 0.001  # p-values of the fall in score: enough, and beyond need of more folds


def check_artefact(case: AuditedSubject) -> Iterator[Finding]:
    """Read the labels from each source alone; where that works, run the pipelines without that source."""
    sensors = read_sensors(case.plan)
    traces = {"eye": eye_trace(case, sensors.get("eog")), "muscle": muscle_trace(case, sensors.get("emg"))}
    tested = {source: trace for source, trace in traces.items() if isinstance(trace, Trace)}
    seen = [f"The labels cannot be read from {' or '.join(tested)} activity."] * bool(tested)
    gaps = [f"{key.capitalize()} activity is untested: {traces[key]}." for key in traces if key not in tested]
    if gaps:
        advice = "It may be part of the score. Give the unfiltered recording, with all its channels."
        yield Finding("untested", " ".join([*gaps, advice, *seen]))
    else:
        yield Finding("pass", seen[0])
    for source, trace in tested.items():
        count = trace.correct
        fact = (
            f"{trace.measure}, a sign of {source} activity, alone gives {count.share:.0%} of the labels, "
            f"against {count.chance:.0%} by chance."
        )
        if case.in_blocks:
            advice = "As the classes come in blocks, that may be drift. Record them interleaved."
            yield Finding("warn", f"{fact} {advice}", source, trace.p)
        elif isinstance(trace.cleaned, str):
            yield Finding("warn", f"{fact} {trace.cleaned} {trace.advice}", source, trace.p)
        else:
            meaning = "No pipeline was seen to need it, but it may add to a score."
            yield Finding("warn", f"{fact} {meaning} {trace.advice}", source, trace.p)
            if trace.p < _WORTH_A_REFIT and (fall := next(_falls(case, trace.cleaned), None)):
                yield Finding("fail", f"{fact} {fall} {trace.advice}", source, trace.p)


def _without(trials: Trials, rest: Array) -> Trials:
    """What was taken out goes back into other trials, as many pipelines cannot take signals of lower rank."""
    return replace(trials, data=rest + trials.rng("audit").permutation(trials.data - rest))


def _falls(case: AuditedSubject, clean: Callable[[], Array]) -> Iterator[str]:
    """A sentence for each pipeline that loses most of its lead over chance without the artefact."""
    labels, cleaned = case.trials.labels, None
    for name, (predicted, refit, _) in case.pipelines.items():
        counted = case.distinct & (predicted != "")
        if refit is None or agreement(labels[counted], predicted[counted]).p() > ALPHA:
            continue
        cleaned = cleaned or _without(case.trials, clean())
        for done, (scored, guesses, _) in enumerate(case.refits(name, cleaned, np.arange(len(labels))), 1):
            before, after = agreement(labels[scored], predicted[scored]), agreement(labels[scored], guesses)
            was, still = predicted[scored] == labels[scored], guesses == labels[scored]
            p = mcnemar(np.sum(was & ~still), np.sum(still & ~was))
            lost = 1 - after.kappa / max(before.kappa, 1e-9)
            if done > 1 and (lost < 0.3 or (lost > 0.7 and p < _SETTLED)):
                break
        if lost > 0.5 and p < _FELL:
            yield f"{name} leans on it: it scores {before.share:.0%} with it, {after.share:.0%} without."
