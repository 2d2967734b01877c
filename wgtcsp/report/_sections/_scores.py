"""The report's sections on scores. Each returns its content, or nothing if the run has none for it."""

import math

from wgtcsp.evaluation._protocol._statistics import (
    METRICS,
    chance_levels,
    paired_tests,
    subject_means,
    summarise,
)
from wgtcsp.evaluation._results._results import Results
from wgtcsp.report._figures._scores import (
    accuracy_figure,
    confusion_figure,
    learning_curve_figure,
    paired_figure,
)
from wgtcsp.report._gallery import Gallery
from wgtcsp.report._markup import Html, folded, join, table, tag

_MISSING = "\N{EN DASH}"
_MAX_OPEN_PAIRS = 15
_FEWEST_FOR_SIGNIFICANCE = 6  # five wins of five give p = 0.0625


def percent(value: float, sign: str = "") -> str:
    """A fraction as a percentage, without the percent sign."""
    return _MISSING if math.isnan(value) else f"{100 * value:{sign}.1f}"


def _with_spread(row: dict, metric: str) -> Html:
    mean, spread = row[metric], row[f"{metric}_sd"]
    show = percent if metric.endswith("accuracy") else "{:.2f}".format
    if math.isnan(mean):
        return join(_MISSING)
    return join(show(mean), "" if math.isnan(spread) else tag("small", f" ± {show(spread)}"))


def summary(results: Results, gallery: Gallery) -> list[Html]:
    means = subject_means(results.scores)
    above = means.gt(chance_levels(results.predictions)["bound"].loc[means.index], axis=0).sum()
    header = ["Pipeline", "Accuracy (%)", "Balanced (%)", "Kappa", "ROC-AUC", "Subjects above chance"]
    rows = [
        [
            row["pipeline"],
            *(_with_spread(row, metric) for metric in METRICS),
            f"{above[row['pipeline']]} of {row['n_subjects']}",
        ]
        for row in summarise(results.scores).to_dict("records")
    ]
    note = "Mean ± standard deviation across subjects. Above chance means above the subject's 95% bound."
    return [table(header, rows), tag("p", note, class_="note")]


def accuracy(results: Results, gallery: Gallery) -> list[Html]:
    means, chance = subject_means(results.scores), chance_levels(results.predictions)
    caption = (
        "Accuracy of each subject, averaged over folds and repeats. Guessing stays inside the grey band "
        "95% of the time (binomial bound for the subject's number of trials)."
    )
    rows = [
        [name, int(chance.at[name, "n_trials"]), *map(percent, [chance.at[name, "bound"], *scores])]
        for name, scores in means.iterrows()
    ]
    numbers = table(["Subject", "Trials", "Chance bound", *means.columns], rows)
    return [gallery.add(accuracy_figure(means, chance), "accuracy", caption), folded("The numbers", numbers)]


def _p_value(p: float) -> str:
    return _MISSING if math.isnan(p) else "< 0.001" if p < 0.001 else f"{p:.3f}"


def comparisons(results: Results, gallery: Gallery) -> list[Html]:
    means = subject_means(results.scores)
    if means.shape[1] < 2:
        return []
    rows = [
        [
            join(pair.first, tag("small", " against "), pair.second),
            percent(pair.difference, "+"),
            _MISSING
            if math.isnan(pair.ci_low)
            else f"{percent(pair.ci_low, '+')} to {percent(pair.ci_high, '+')}",
            f"{pair.wins} / {pair.losses}",
            _p_value(pair.p),
            tag("strong" if pair.p_holm < 0.05 else "span", _p_value(pair.p_holm)),
        ]
        for pair in paired_tests(results.scores).itertuples()
    ]
    tests = table(["Pair", "Difference (points)", "95% interval", "Wins / losses", "p", "p (Holm)"], rows)
    note = (
        "Wilcoxon signed-rank tests on the subjects' accuracies. Holm's correction covers all the pairs; "
        "corrected values below 0.05 are bold."
    )
    if len(means) < _FEWEST_FOR_SIGNIFICANCE:
        note += f" With fewer than {_FEWEST_FOR_SIGNIFICANCE} subjects, no p can be that low."
    caption = f"A point per subject. Above the diagonal, {means.columns[0]} did better."
    return [
        tests if len(rows) <= _MAX_OPEN_PAIRS else folded(f"All {len(rows)} pairs", tests),
        tag("p", note, class_="note"),
        gallery.add(paired_figure(means), "paired", caption),
    ]


def confusion(results: Results, gallery: Gallery) -> list[Html]:
    caption = "Percent of each true class's test trials, pooled over subjects, folds and repeats."
    return [gallery.add(confusion_figure(results.predictions), "confusion", caption)]


def learning_curve(results: Results, gallery: Gallery) -> list[Html]:
    if results.learning_curve.empty:
        return []
    figure = learning_curve_figure(results.learning_curve, list(subject_means(results.scores).columns))
    caption = "Accuracy against the number of the subject's own training trials: mean and standard error."
    return [gallery.add(figure, "learning-curve", caption)]
