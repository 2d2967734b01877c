"""Handing the audit a subject's trials, predictions, and a way to fit each pipeline again."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from wgtcsp._types import Array
from wgtcsp.datasets import Subject
from wgtcsp.evaluation._audit import AuditCase, AuditedPipeline, audit_table, examine
from wgtcsp.evaluation._cross_validation import WHOLE_TRIAL, Trainer
from wgtcsp.evaluation._options import Settings, Span, check_span
from wgtcsp.evaluation._pipelines import Recipe, estimator_spec
from wgtcsp.evaluation._preparation import PreparedSubject, filter_trials, prepare_subject
from wgtcsp.evaluation._splits import Fold, make_folds
from wgtcsp.preprocessing import Trials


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


def audit_subject(
    opened: PreparedSubject, settings: Settings, baseline: Span | None, scored: Mapping[str, Scored]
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


def audit_estimator(subject: Subject, settings: Settings, estimator: Any, name: str) -> pd.DataFrame:
    """Return the audit's table for one subject, who is cross-validated with one unfitted estimator."""
    scored = {name: Scored(estimator_spec(name, estimator), [], None)}
    findings = audit_subject(prepare_subject(subject, settings), settings, None, scored)
    return audit_table({subject.name: findings})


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
    return trainer.fit_predict(trials, fold, WHOLE_TRIAL)
