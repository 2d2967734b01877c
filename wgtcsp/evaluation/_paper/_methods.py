"""The methods of the paper's Figure 4 and Table 6, each cross-validated on every pair of classes."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby, product
from typing import Any

import numpy as np
import sklearn
from sklearn.pipeline import make_pipeline

from wgtcsp._types import Array
from wgtcsp.evaluation._cross_validation import Trainer, pair_folds, summarise_donor
from wgtcsp.evaluation._options import ADAM_ALONE, Settings
from wgtcsp.evaluation._pipelines import (
    CLASSIFIERS,
    Context,
    Recipe,
    as_donor,
    channel_log_power,
    covariances,
    data_options,
    fit_keywords,
    make_classifier,
)
from wgtcsp.evaluation._run._parts import Tables
from wgtcsp.evaluation._run._tasks import Analysis
from wgtcsp.preprocessing import Trials
from wgtcsp.spatial import DevlaminckCSP, LotteGuanCSP, WeightedCSP, WeightedCSPClassifier

# A weighted CSP with the paper's objective is named after its initializer.
PROPOSED = ("ohm-pso", "ohm-ica")
OTHER_HYBRIDS = ("clpso", "ica", "cica", "gpso")
INITIALIZERS = (*PROPOSED, "adam", *OTHER_HYBRIDS)
FIGURE_METHODS = {
    "raw": "Raw",
    "csp": "CSP",
    "lotte-guan": "Lotte-Guan",
    "devlaminck": "Devlaminck",
    "ohm-pso": "Wgt-CSP, OHM-PSO",
    "ohm-ica": "Wgt-CSP, OHM-ICA",
    "default": "wgtcsp's default (not in the paper)",
}
ALL_CHANNELS = 0  # the component count of Raw

_Grid = list[tuple[int, str]]  # component counts and classifiers


def paper_analyses(counts: Sequence[int], *, with_donors: bool) -> dict[str, Analysis]:
    """An analysis for each method. Those that only Table 6 shows get one classifier, not the whole grid."""
    grid, largest = list(product(counts, CLASSIFIERS)), list(product([max(counts)], CLASSIFIERS))
    recipes = {
        "raw": Recipe(
            partial(_Variants, None, _raw, list(product([ALL_CHANNELS], CLASSIFIERS))), channel_log_power
        ),
        "csp": _filtered(partial(_weighted, objective="uniform"), grid),
        "default": Recipe(partial(_Variants, None, _default, largest)),
    }
    for name in INITIALIZERS:
        filters = partial(_weighted, initializer=ADAM_ALONE if name == "adam" else name)
        recipes[name] = _filtered(filters, grid if name in PROPOSED else [(max(counts), "lda")])
    for name, estimator in [("lotte-guan", LotteGuanCSP), ("devlaminck", DevlaminckCSP)] * with_donors:
        recipes[name] = replace(_filtered(partial(_baseline, estimator), grid), summarise=as_donor)
    analyses = {
        name: Analysis(partial(_run, recipe), partial(_donor, recipe) if recipe.summarise else None)
        for name, recipe in recipes.items()
    }
    analyses["csp"] = analyses["csp"]._replace(recipe=Recipe(_csp_lda, covariances))  # for the audit
    return analyses


class _Variants:
    """A method's filters, if it has any, and a classifier for each point of the grid."""

    def __init__(
        self,
        filters: Callable[[Context], Any] | None,
        head: Callable[[str, Context], Any],
        grid: _Grid,
        context: Context,
    ) -> None:
        self.filters, self.seconds = filters and filters(context), np.nan
        self.heads = {(count, name): head(name, context) for count, name in grid}

    def fit(self, X: Array, y: Array, sessions: Array | None = None, groups: Array | None = None) -> None:
        facts = {"sessions": sessions, "groups": groups}
        if self.filters:
            start = time.thread_time()
            self.filters.fit(X, y, **fit_keywords(self.filters, facts))
            self.seconds = time.thread_time() - start
        for head, features in self._with_features(X):
            head.fit(features, y, **fit_keywords(head, facts))

    def accuracies(self, X: Array, y: Array) -> list[float]:
        return [float(np.mean(head.predict(features) == y)) for head, features in self._with_features(X)]

    def _with_features(self, X: Array) -> Iterator[tuple[Any, Array]]:
        """Filters come best first, so one fit at the largest count serves the smaller ones."""
        features = self.filters.transform(X) if self.filters else X
        for (count, _), head in self.heads.items():
            yield head, features[:, :count] if self.filters else features


def _filtered(filters: Callable[[Context], Any], grid: _Grid) -> Recipe:
    return Recipe(partial(_Variants, filters, _after_filters, grid), covariances)


def _after_filters(classifier: str, context: Context) -> Any:
    return make_classifier(classifier)


def _raw(classifier: str, context: Context) -> Any:
    return make_classifier(classifier, shrink=True)


def _default(classifier: str, context: Context) -> Any:
    options = replace(context.settings, objective="robust").estimator_options()
    return WeightedCSPClassifier(
        classifier=classifier, sfreq=context.sfreq, **options, **data_options(context, "epochs")
    )


def _weighted(context: Context, **changes: Any) -> WeightedCSP:
    return WeightedCSP(
        **replace(context.settings, **changes).estimator_options(), **data_options(context, "covariances")
    )


def _csp_lda(context: Context) -> Any:
    return make_pipeline(_weighted(context, objective="uniform"), make_classifier("lda"))


def _baseline(estimator: type, context: Context) -> Any:
    if not context.donors:
        raise ValueError(
            "No other subject has this subject's classes; give all the same labels with `events`."
        )
    return estimator(context.settings.components, **data_options(context, "covariances"))


def _donor(recipe: Recipe, trials: Trials, settings: Settings) -> tuple[set[str], Any]:
    return set(trials.labels.tolist()), summarise_donor(recipe, trials, settings)


def _run(
    recipe: Recipe, trials: Trials, settings: Settings, donors: list[tuple[set[str], Any]]
) -> tuple[Tables, None]:
    """A row for each pair, run and point of the grid, averaged over the run's folds."""
    rows = []
    for first, second, folds in pair_folds(trials, settings):
        trainer = Trainer(recipe, settings, [each for classes, each in donors if {first, second} <= classes])
        for run, own in groupby(folds, lambda fold: fold.repeat):
            results = []
            for fold in own:
                with sklearn.config_context(skip_parameter_validation=True):  # much of a fit this small
                    fit = trainer.fit(trials, fold)
                    accuracies = fit.model.accuracies(fit.test_inputs, trials.labels[fold.test])
                results.append([getattr(fit.model.filters, "loss_", np.nan), fit.model.seconds, *accuracies])
            cost, seconds, *accuracies = np.mean(results, axis=0).tolist()
            shared = {"first": first, "second": second, "run": run, "cost": cost, "seconds": seconds}
            rows += [
                shared | {"components": count, "classifier": classifier, "accuracy": accuracy}
                for (count, classifier), accuracy in zip(fit.model.heads, accuracies, strict=True)
            ]
    return {"runs": rows}, None
