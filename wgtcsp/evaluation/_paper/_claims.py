"""A verdict on each of the paper's claims, computed from the runs."""

from collections.abc import Iterable, Mapping
from itertools import product

import pandas as pd

from wgtcsp.evaluation._paper._methods import FIGURE_METHODS, INITIALIZERS, OTHER_HYBRIDS, PROPOSED
from wgtcsp.evaluation._statistics import mean_interval

_COLUMNS = ["claim", "verdict", "weakest_case", "advantage", "ci_low", "ci_high", "unit"]


def judge_claims(figure_runs: pd.DataFrame, table_runs: pd.DataFrame) -> pd.DataFrame:
    """A row per claim. ``advantage`` is positive where the numbers go the paper's way."""
    shown = 100 * _by_subject(figure_runs, "accuracy", FIGURE_METHODS)
    accuracy = 100 * _by_subject(table_runs, "accuracy", INITIALIZERS)
    cheapness = -_by_subject(table_runs, "cost", INITIALIZERS)
    speed = -1000 * _by_subject(table_runs, "seconds", INITIALIZERS)
    varied = (cheapness.nunique(axis=1) > 1) & (accuracy.nunique(axis=1) > 1)
    agreement = {"across initializers": cheapness[varied].corrwith(accuracy[varied], axis=1)}
    best = ["ohm-pso"]
    claims = [
        ("Wgt-CSP is more accurate than CSP", _gains(shown, best, ["csp"]), "points"),
        ("Wgt-CSP is more accurate than Lotte-Guan", _gains(shown, best, ["lotte-guan"]), "points"),
        ("Wgt-CSP is more accurate than Devlaminck", _gains(shown, best, ["devlaminck"]), "points"),
        ("Wgt-CSP is more accurate than raw features", _gains(shown, best, ["raw"]), "points"),
        ("OHM-PSO is more accurate than OHM-ICA", _gains(shown, best, ["ohm-ica"]), "points"),
        ("OHM reaches a lower cost than Adam alone", _gains(cheapness, PROPOSED, ["adam"]), "cost"),
        (
            "OHM reaches a lower cost than the other hybrids",
            _gains(cheapness, PROPOSED, OTHER_HYBRIDS),
            "cost",
        ),
        ("OHM is more accurate than Adam alone", _gains(accuracy, PROPOSED, ["adam"]), "points"),
        ("OHM is more accurate than the other hybrids", _gains(accuracy, PROPOSED, OTHER_HYBRIDS), "points"),
        ("OHM takes less time than the other hybrids", _gains(speed, PROPOSED, OTHER_HYBRIDS), "ms"),
        ("A lower cost goes with a higher accuracy", agreement, "correlation"),
    ]
    return pd.DataFrame([(claim, *_verdict(cases), unit) for claim, cases, unit in claims], columns=_COLUMNS)


def _by_subject(runs: pd.DataFrame, column: str, methods: Iterable[str]) -> pd.DataFrame:
    means = runs.groupby(["subject", "method"])[column].mean().unstack()
    return means.reindex(columns=list(methods)).astype(float).round(12)  # rounding error is no advantage


def _gains(means: pd.DataFrame, ours: Iterable[str], theirs: Iterable[str]) -> dict[str, pd.Series]:
    return {f"{one} against {other}": means[one] - means[other] for one, other in product(ours, theirs)}


def _verdict(cases: Mapping[str, pd.Series]) -> tuple[str, str, float, float, float]:
    """A claim holds if every case does, and is contradicted if one case goes the other way."""
    gains = {name: values.dropna().to_numpy() for name, values in cases.items()}
    intervals = {name: mean_interval(values) for name, values in gains.items()}
    if untested := [name for name, values in gains.items() if len(values) < 3]:
        return "not tested", untested[0], *intervals[untested[0]]
    # Any one case can contradict, so those intervals are widened by their number (Bonferroni).
    ceilings = {name: mean_interval(values, alpha=0.05 / len(gains))[2] for name, values in gains.items()}
    if against := [name for name in gains if ceilings[name] < 0]:
        weakest = min(against, key=lambda name: intervals[name][0])
        return "contradicted", weakest, *intervals[weakest]
    weakest = min(intervals, key=lambda name: intervals[name][1])
    return "holds" if intervals[weakest][1] > 0 else "not shown", weakest, *intervals[weakest]
