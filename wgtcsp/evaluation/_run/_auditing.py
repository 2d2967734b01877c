"""Handing the audit a subject's trials, predictions, and a way to fit each pipeline again."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from wgtcsp._types import Array
from wgtcsp.datasets import Subject, TrialPlan
from wgtcsp.evaluation._audit import AuditCase, AuditedPipeline, examine
from wgtcsp.evaluation._options import Settings, Span, check_span
from wgtcsp.evaluation._pipelines import Recipe
from wgtcsp.evaluation._preparation import Crop, filter_trials, load_trials
from wgtcsp.evaluation._run._trainer import Trainer
from wgtcsp.evaluation._splits import Fold, make_folds
from wgtcsp.preprocessing import Trials, group_copies


class Scored(NamedTuple):
    """A pipeline that has run. Without ``predictions``, they are made for the audit."""

    recipe: Recipe
    donors: list[Any]
    predictions: list[dict[str, Any]] | None


def check_baseline(baseline: Any, audit: bool) -> Span | None:
    """Return the ``baseline`` argument as two floats, or say what is wrong with it."""
    if baseline is not None and not audit:
        raise ValueError("`baseline` is for the audit, which `audit=False` switches off; drop either.")
    return None if baseline is None else check_span("baseline", baseline, hertz=False)


class Opened(NamedTuple):
    """A subject's trials as they are scored, and as they were recorded."""

    trials: Trials
    plan: TrialPlan
    unfiltered: Array


def open_subject(subject: Subject, settings: Settings) -> Opened:
    """Load a subject, with equal or overlapping trials in one group. No run goes without that."""
    plan = subject.plan().with_eog(settings.eog)
    trials, unfiltered = load_trials(subject, settings, plan), plan.load().get_data(copy=False)
    is_filtered = not np.array_equal(unfiltered, trials.data)
    groups = group_copies(trials.data, *[unfiltered] * is_filtered, given=trials.groups)
    return Opened(replace(trials, groups=groups), plan, unfiltered)


def audit_subject(
    opened: Opened, settings: Settings, baseline: Span | None, scored: Mapping[str, Scored]
) -> list[dict[str, Any]]:
    """The audit's findings, as JSON values."""
    folds = make_folds(opened.trials, replace(settings, repeats=1))
    case = AuditCase(
        **opened._asdict(),
        folds=folds,
        band=settings.band,
        baseline=baseline,
        prepare=partial(filter_trials, settings),
        decoders={name: _decoder(each, opened.trials, folds, settings) for name, each in scored.items()},
    )
    return examine(case, shuffled=settings.shuffle_labels)


def _decoder(scored: Scored, trials: Trials, folds: list[Fold], settings: Settings) -> AuditedPipeline:
    refit = partial(_refit, Trainer(scored.recipe, replace(settings, adapt=False), scored.donors))
    predicted = np.full(len(trials.labels), "", object)
    if scored.predictions is None:
        for fold in folds:
            predicted[fold.test] = refit(trials, fold)
    for row in scored.predictions or []:
        if row["repeat"] == 0:
            predicted[row["trial"]] = row["predicted"]
    can_refit = settings.split != "subject"
    return AuditedPipeline(predicted.astype(str), refit if can_refit else None, scored.recipe.knows_hands)


def _refit(trainer: Trainer, trials: Trials, fold: Fold) -> Array:
    return trainer.predict(trials, [fold], Crop())[0]
