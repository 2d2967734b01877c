"""The results' tables as a paper prints them: their rows, headers, numbers and captions."""

from collections.abc import Iterable
from numbers import Integral
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from wgtcsp.evaluation._physiology import BANDS, hand_channels, sided_classes
from wgtcsp.evaluation._results._latex import Column, typeset
from wgtcsp.evaluation._results._wording import caveat, counted, span_of
from wgtcsp.evaluation._statistics import LOSSES, METRICS

if TYPE_CHECKING:
    from wgtcsp.evaluation._results._results import Results

# Any other column is headed by its name in words. Those whose header ends in (%) hold fractions.
_HEADERS = {
    **{"accuracy": "Accuracy (%)", "balanced_accuracy": "Balanced (%)", "inner_accuracy": "Inner (%)"},
    **{"chance": "Chance (%)", "chance_bound": "Bound (%)", "null_mean": "Shuffled (%)"},
    **{"difference": "Difference (%)", "roc_auc": "ROC-AUC", "brier": "Brier score", "label": "Class"},
    **{"itr_bits": "Bits/trial", "itr_bits_per_min": "Bits/min", "calibration": "Training trials"},
    **{"p": "p", "p_holm": "p (Holm)", "p_permutation": "p (permutation)", "p_chance": "p (chance)"},
    **{"low": "From (Hz)", "high": "To (Hz)", "start": "Start (s)", "stop": "Stop (s)", "onset": "Onset (s)"},
}
_METRICS = (*METRICS, *LOSSES, "itr_bits")
_MISSING = "\N{EN DASH}"
_ERD_CHANNELS = 4


class _Layout(NamedTuple):
    """``keys`` name a row. With a ``value``, the pipelines are columns, and cells its mean over subjects."""

    caption: str
    keys: tuple[str, ...] = ("subject", "pipeline")
    value: str = ""


_LAYOUTS = {
    "summary": _Layout("Scores of each pipeline", ("pipeline",)),
    "scores": _Layout("Accuracy (%) of each subject", ("subject",), "accuracy"),
    "recall": _Layout("Recall (%) of each class", ("label",), "recall"),
    "regions": _Layout("Accuracy (%) from the channels of each region alone", ("region",), "accuracy"),
    "pairs": _Layout(
        "Balanced accuracy (%) of each pair of classes", ("first", "second"), "balanced_accuracy"
    ),
    "learning_curve": _Layout("Accuracy (%) by the number of training trials", ("calibration",), "accuracy"),
    "time_frequency": _Layout(
        "Balanced accuracy (%) in each band and window", ("low", "high", "start", "stop"), "balanced_accuracy"
    ),
    "erd": _Layout("Change in power (%) from the baseline at selected channels", ("channel", "label")),
    "lateralisation": _Layout(
        "Change in power, in percent, opposite the imagined side and on that side, and their difference",
        ("subject", "band"),
    ),
    "comparisons": _Layout(
        "Accuracy of the first pipeline less that of the second, with signed-rank tests over subjects",
        ("first", "second"),
    ),
    "within_subject": _Layout(
        "Accuracy of the first pipeline less that of the second in each subject, with tests that allow for "
        "shared training trials",
        ("subject", "first", "second"),
    ),
    "statistics": _Layout("Accuracy of each subject, and the bound that guessing exceeds 5% of the time"),
    "audit": _Layout("Number of subjects with each verdict of the audit", ("check",)),
    "permutations": _Layout("Tests of each subject's accuracy against permuted labels"),
    "dropped": _Layout("Trials left out before any fit", ("subject",)),
    "choices": _Layout("The band and window that the nested search chose in each fold"),
    "predictions": _Layout("The prediction for each scored trial"),
    "weights": _Layout("The weight of each trial, in a fit on all trials"),
}


def to_latex(results: "Results", name: str, digits: int, caption: str | bool) -> str:
    """The table ``name``. ``caption`` is a text, or whether to have ours."""
    frame, layout = getattr(results, name), _LAYOUTS[name]
    subjects = results.scores.groupby("pipeline")["subject"].nunique()
    several = results.scores["subject"].nunique() > 1
    spread = f": mean ± SD over {span_of(subjects)} subjects" if several else f" of {counted(1, 'subject')}"
    if name == "summary":
        frame, columns = _summary(results, digits)
        spread = spread if several else ": mean ± SD over the folds of one subject"
    elif name == "erd":
        frame, columns = _erd(frame, digits)
    elif layout.value:
        frame, columns = _by_pipeline(frame, layout, digits)
        spread = ": mean ± SD over folds" if name == "scores" else spread
    else:
        frame = pd.crosstab(frame["check"], frame["verdict"]).reset_index() if name == "audit" else frame
        columns, spread = (
            _columns(frame.drop(columns=list(layout.keys)).dropna(axis=1, how="all"), digits),
            "",
        )
    bold = "The best is in bold" * any(column.best for column in columns)
    ours = "".join(f"{text}. " for text in (layout.caption + spread, bold, caveat(results)) if text).strip()
    keys = [
        Column(
            _header(key),
            [f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in frame[key]],
            False,
        )
        for key in layout.keys
    ]
    return typeset(keys, columns, ours if caption is True else caption or None, name.replace("_", "-"))


def _header(name: str) -> str:
    if name.startswith("p_") and name not in _HEADERS:
        return f"P({name.removeprefix('p_')})"
    return _HEADERS.get(name) or name.removeprefix("n_").replace("_", " ").capitalize()


def _number(value: float, digits: int, *, percent: bool = False) -> str:
    """``digits`` are a fraction's, of which a percentage has two fewer."""
    if pd.isna(value):
        return _MISSING
    text = f"{100 * value:z.{max(digits - 2, 0)}f}" if percent else f"{value:z.{digits}f}"
    return text.replace("-", "\N{MINUS SIGN}")


def _with_spread(
    means: Iterable[float], spreads: Iterable[float], digits: int, *, percent: bool
) -> list[str]:
    return [
        " ± ".join(_number(value, digits, percent=percent) for value in pair[: 1 + pd.notna(sum(pair))])
        for pair in zip(means, spreads, strict=True)
    ]


def _best(values: pd.Series, digits: int) -> pd.Series:
    """Which values print as the highest does. One alone has won nothing."""
    return (values.round(digits) == values.round(digits).max()) & (values.count() > 1)


def _columns(frame: pd.DataFrame, digits: int) -> list[Column]:
    columns = []
    for name, values in frame.drop(columns="ci_high", errors="ignore").items():
        header = _header(str(name))
        if name == "ci_low":
            ends = ([_number(end, digits, percent=True) for end in frame[each]] for each in (name, "ci_high"))
            cells = [low if low == _MISSING else f"{low} to {high}" for low, high in zip(*ends, strict=True)]
            columns.append(Column("95% CI", cells))
        elif not pd.api.types.is_numeric_dtype(values):
            columns.append(Column(header, values.fillna("").astype(str).tolist(), is_number=False))
        else:
            columns.append(Column(header, [_cell(value, str(name), digits) for value in values]))
    return columns


def _cell(value: float, name: str, digits: int) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return str(value)
    if name in ("contralateral", "ipsilateral", "index"):
        return _number(value / 100, digits, percent=True)
    if name in ("p", "p_holm", "p_permutation", "p_chance") and value < 10**-digits:  # a small p is not 0
        return f"<{10**-digits:.{digits}f}"
    return _number(value, digits, percent=_header(name).endswith("(%)"))


def _summary(results: "Results", digits: int) -> tuple[pd.DataFrame, list[Column]]:
    summary = results.summary
    if results.scores["subject"].nunique() == 1:
        spreads = results.scores.groupby("pipeline")[results.scores.columns.intersection(_METRICS)].std()
        own = results.statistics.set_index("pipeline")[["ci_low", "ci_high"]].join(spreads.add_suffix("_sd"))
        summary = summary.drop(columns=own.columns, errors="ignore").join(own, on="pipeline")
    columns = []
    for metric in summary.dropna(axis=1, how="all").columns.intersection(_METRICS).tolist():
        means, header = summary[metric], _header(metric)
        spread = summary.get(f"{metric}_sd", np.nan * means)
        cells = _with_spread(means, spread, digits, percent=header.endswith("(%)"))
        best = _best(-means if metric in LOSSES else means, digits)
        columns.append(Column(header, cells, best=frozenset(np.flatnonzero(best).tolist())))
    if summary["ci_low"].notna().any():
        columns[1:1] = _columns(summary[["ci_low", "ci_high"]], digits)
    return summary, columns


def _by_pipeline(frame: pd.DataFrame, layout: _Layout, digits: int) -> tuple[pd.DataFrame, list[Column]]:
    keys, pipelines = list(layout.keys), frame["pipeline"].unique()
    frame = frame.round(dict.fromkeys(keys, 2))  # subjects at other rates end a sample apart
    if "subject" not in keys:
        frame = frame.groupby([*keys, "pipeline", "subject"], sort=False)[layout.value].mean().reset_index()
    groups = frame.groupby([*keys, "pipeline"], sort=False)[layout.value]
    means, spreads = (each.unstack(sort=False)[pipelines] for each in (groups.mean(), groups.std()))
    best = means.apply(_best, axis=1, digits=digits)
    columns = [
        Column(
            str(name),
            _with_spread(means[name], spreads[name], digits, percent=True),
            best=frozenset(np.flatnonzero(best[name]).tolist()),
        )
        for name in pipelines
    ]
    return means.index.to_frame(), columns


def _erd(erd: pd.DataFrame, digits: int) -> tuple[pd.DataFrame, list[Column]]:
    """Over the hand areas, if the classes are sides, and where mu and beta weaken most. The CSV has all."""
    rhythms = erd[erd["band"].isin(["mu", "beta"])].groupby("channel")["percent"].mean().sort_values()
    expected = hand_channels(erd["channel"].unique()) if sided_classes(erd["label"].unique()) else None
    channels = list(dict.fromkeys([*(expected or ()), *rhythms.index]))[:_ERD_CHANNELS]
    groups = erd.groupby(["channel", "label", "band"])["percent"]
    means, spreads = (each.unstack().loc[channels] / 100 for each in (groups.mean(), groups.std()))
    columns = [
        Column(band.capitalize(), _with_spread(means[band], spreads[band], digits, percent=True))
        for band in BANDS
        if band in means
    ]
    return means.index.to_frame(), columns
