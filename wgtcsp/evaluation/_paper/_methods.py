"""The methods of the paper's Figure 4 and Table 6, each cross-validated on every pair of classes."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations, product
from typing import Any

import numpy as np
import sklearn
from sklearn.pipeline import make_pipeline

from wgtcsp._types import Array
from wgtcsp.evaluation._pipelines._named import (
    CLASSIFIERS,
    as_donor,
    channel_log_power,
    data_options,
    make_classifier,
)
from wgtcsp.evaluation._pipelines._recipe import Context, Recipe, covariances, signals
from wgtcsp.evaluation._protocol._settings import ADAM_ALONE, Settings
from wgtcsp.evaluation._protocol._splits import Fold, make_folds
from wgtcsp.evaluation._protocol._subject import SubjectTrials
from wgtcsp.evaluation._results._parts import Tables
from wgtcsp.evaluation._run._tasks import Analysis
from wgtcsp.evaluation._run._trainer import fold_inputs
from wgtcsp.spatial import DevlaminckCSP, Donors, LotteGuanCSP, WeightedCSP, WeightedCSPClassifier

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
# Gives a fold's final cost, the seconds spent on its filters, and an accuracy for each point of the grid.
_Method = Callable[[_Grid, SubjectTrials, Fold, Context], list[float]]
_Pair = tuple[str, str]


def paper_analyses(counts: Sequence[int], *, with_donors: bool) -> dict[str, Analysis]:
    """An analysis for each method. Those that only Table 6 shows get one classifier, not the whole grid."""
    grid, largest = list(product(counts, CLASSIFIERS)), list(product([max(counts)], CLASSIFIERS))
    methods: dict[str, tuple[_Method, _Grid]] = {
        "raw": (_raw, list(product([ALL_CHANNELS], CLASSIFIERS))),
        "csp": (partial(_filtered, partial(_weighted, objective="uniform")), grid),
        "default": (_default, largest),
    }
    for name in INITIALIZERS:
        filters = partial(_weighted, initializer=ADAM_ALONE if name == "adam" else name)
        methods[name] = (partial(_filtered, filters), grid if name in PROPOSED else [(max(counts), "lda")])
    analyses = {name: Analysis(partial(_run, *method), None) for name, method in methods.items()}
    analyses["csp"] = analyses["csp"]._replace(recipe=Recipe(_csp_lda, covariances))  # for the audit
    if with_donors:
        for name, estimator in [("lotte-guan", LotteGuanCSP), ("devlaminck", DevlaminckCSP)]:
            method = partial(_filtered, partial(_baseline, estimator))
            analyses[name] = Analysis(partial(_run, method, grid), _donor_by_pair)
    return analyses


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


def _pairs(trials: SubjectTrials) -> Iterator[tuple[_Pair, SubjectTrials]]:
    for pair in combinations(np.unique(trials.labels).tolist(), 2):
        yield pair, trials.take(np.flatnonzero(np.isin(trials.labels, pair)))


def _donor_by_pair(trials: SubjectTrials, settings: Settings) -> dict[_Pair, Donors]:
    return {pair: as_donor(subset, settings) for pair, subset in _pairs(trials)}


def _run(
    method: _Method,
    grid: _Grid,
    trials: SubjectTrials,
    settings: Settings,
    donors: list[dict[_Pair, Donors]],
) -> tuple[Tables, None]:
    """A row for each pair, run and point of the grid, averaged over the run's folds."""
    rows = []
    for pair, subset in _pairs(trials):
        lenders = [donor[pair] for donor in donors if pair in donor]
        folds = make_folds(subset, settings)
        for run in range(settings.repeats):
            context = Context(settings.for_repeat(run), subset.ch_names, subset.sfreq, lenders)
            results = [method(grid, subset, fold, context) for fold in folds if fold.repeat == run]
            cost, seconds, *accuracies = np.mean(results, axis=0).tolist()
            shared = {"first": pair[0], "second": pair[1], "run": run, "cost": cost, "seconds": seconds}
            rows += [
                shared | {"components": count, "classifier": classifier, "accuracy": accuracy}
                for (count, classifier), accuracy in zip(grid, accuracies, strict=True)
            ]
    return {"runs": rows}, None


def _filtered(
    filters: Callable[[Context], Any], grid: _Grid, trials: SubjectTrials, fold: Fold, context: Context
) -> list[float]:
    training, test = fold_inputs(covariances, trials, fold, context.settings)
    model = filters(context)
    start = time.thread_time()
    model.fit(training, trials.labels[fold.train])
    seconds = time.thread_time() - start
    # Filters come best first, so one fit at the largest count serves the smaller ones.
    training, test = model.transform(training), model.transform(test)
    accuracies = [
        _accuracy(make_classifier(name), training[:, :count], test[:, :count], trials, fold)
        for count, name in grid
    ]
    return [getattr(model, "loss_", np.nan), seconds, *accuracies]


def _raw(grid: _Grid, trials: SubjectTrials, fold: Fold, context: Context) -> list[float]:
    inputs = fold_inputs(channel_log_power, trials, fold, context.settings)
    return [
        np.nan,
        np.nan,
        *(_accuracy(make_classifier(name, shrink=True), *inputs, trials, fold) for _, name in grid),
    ]


def _default(grid: _Grid, trials: SubjectTrials, fold: Fold, context: Context) -> list[float]:
    inputs = fold_inputs(signals, trials, fold, context.settings)
    options = replace(context.settings, objective="robust").estimator_options() | data_options(
        context, "epochs"
    )
    models = (WeightedCSPClassifier(classifier=name, sfreq=context.sfreq, **options) for _, name in grid)
    return [np.nan, np.nan, *(_accuracy(model, *inputs, trials, fold) for model in models)]


def _accuracy(model: Any, training: Array, test: Array, trials: SubjectTrials, fold: Fold) -> float:
    with sklearn.config_context(skip_parameter_validation=True):  # a large share of a fit this small
        predicted = model.fit(training, trials.labels[fold.train]).predict(test)
    return float(np.mean(predicted == trials.labels[fold.test]))
