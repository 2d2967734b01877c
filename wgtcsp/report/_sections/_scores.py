"""The cross-validated scores and their statistics."""

import pandas as pd

from wgtcsp.evaluation._protocol._statistics import subject_means
from wgtcsp.evaluation._results._results import Results
from wgtcsp.report._cells import interval, number, p_value, percent, with_spread
from wgtcsp.report._gallery import Gallery
from wgtcsp.report._markup import Html, folded, join, note, prose, table, tag
from wgtcsp.report._sections._audit import failed_checks

_MAX_OPEN_PAIRS = 15
_FEWEST_FOR_SIGNIFICANCE = 6  # five wins of five give p = 0.0625
_ALPHA = 0.05


def _marked(p: float) -> Html:
    return tag("strong" if p < _ALPHA else "span", p_value(p))


def summary(results: Results, gallery: Gallery) -> list[Html]:
    subjects = results.statistics
    above = (subjects["accuracy"] > subjects["chance_bound"] + 1e-12).groupby(subjects["pipeline"]).sum()
    pipelines = results.summary
    method = "Mean ± standard deviation across subjects, with the t interval of the mean accuracy."
    if subjects["subject"].nunique() == 1:
        ends = subjects.set_index("pipeline")[["ci_low", "ci_high"]]
        pipelines = pipelines.drop(columns=ends.columns).join(ends, on="pipeline")
        method = "Means over the folds of one subject, with the binomial interval of the accuracy."
    header = ["Pipeline", "Accuracy (%)", "95% interval", "Balanced (%)", "Kappa", "ROC-AUC", "Bits a trial"]
    rows = [
        [
            row.pipeline,
            with_spread(row.accuracy, row.accuracy_sd),
            interval(row.ci_low, row.ci_high),
            with_spread(row.balanced_accuracy, row.balanced_accuracy_sd),
            with_spread(row.kappa, row.kappa_sd, as_percent=False),
            with_spread(row.roc_auc, row.roc_auc_sd, as_percent=False),
            number(row.itr_bits),
            f"{above[row.pipeline]} of {row.n_subjects}",
        ]
        for row in pipelines.itertuples()
    ]
    parts = [
        table([*header, "Above chance"], rows),
        note(
            f"{method} Bits are Wolpaw's information transfer rate. Above chance counts the subjects above "
            "their own 95% bound."
        ),
    ]
    if failed_checks(results):
        warning = (
            tag("a", "The audit failed", href="#audit"),
            ": above chance need not mean decoded from the brain.",
        )
        parts.insert(0, tag("p", *warning, class_="reminder"))
    return parts


def accuracy(results: Results, gallery: Gallery) -> list[Html]:
    statistics = results.statistics
    caption = (
        "Accuracy of each subject over folds and repeats, with its 95% binomial interval. Guessing stays "
        "inside the grey band 95% of the time. Both take the trials to be independent."
    )
    tables = [
        folded(
            join(name, tag("small", "subject by subject")), *_subject_table(rows), open_=len(statistics) == 1
        )
        for name, rows in statistics.groupby("pipeline", sort=False)
    ]
    return [*gallery.add("scores", caption, stem="accuracy"), *tables, *_permutations(results)]


def _subject_table(statistics: pd.DataFrame) -> list[Html]:
    header = ["Subject", "Trials", "Accuracy (%)", "95% interval", "Chance bound", "Kappa", "Bits a trial"]
    rows = [
        [
            row.subject,
            row.n_trials,
            percent(row.accuracy),
            interval(row.ci_low, row.ci_high),
            percent(row.chance_bound),
            *map(number, (row.kappa, row.itr_bits, row.itr_bits_per_min)),
        ]
        for row in statistics.itertuples()
    ]
    rates = note("Bits a minute suppose that the windows follow each other without a pause.")
    return [table([*header, "Bits a minute"], rows), rates]


def _permutations(results: Results) -> list[Html]:
    tests = results.permutations
    if tests.empty:
        return []
    pipelines = list(tests["pipeline"].unique())
    rows = []
    for subject, own in tests.groupby("subject", sort=False):
        found = own.set_index("pipeline").reindex(pipelines)
        cells = [
            join(
                _marked(row.p),
                "" if pd.isna(row.null_mean) else tag("small", f" ({percent(row.null_mean)}%)"),
            )
            for row in found.itertuples()
        ]
        rows.append([subject, *cells])
    notes = [
        note(tag("strong", ", ".join(map(str, same["subject"].unique())), ":"), " ", prose(str(detail)))
        for detail, same in tests.groupby("detail", sort=False)
    ]
    heading = tag("h3", "Permutation tests")
    if tests["p"].isna().all():
        return [heading, *notes]
    return [
        heading,
        table(["p (mean accuracy on shuffled labels)", *pipelines], rows),
        note(
            f"From up to {tests['n_permutations'].max():,} shuffles, each cross-validated anew. Values below "
            f"{_ALPHA} are bold; they are not corrected for the number of subjects."
        ),
        *notes,
    ]


def comparisons(results: Results, gallery: Gallery) -> list[Html]:
    means = subject_means(results.scores)
    if min(means.shape) < 2:  # the tests are over subjects
        return []
    rows = [
        [
            join(pair.first, tag("small", " against "), pair.second),
            percent(pair.difference, "+"),
            interval(pair.ci_low, pair.ci_high, "+"),
            f"{pair.wins} / {pair.losses}",
            p_value(pair.p),
            _marked(pair.p_holm),
        ]
        for pair in results.comparisons.itertuples()
    ]
    tests = table(["Pair", "Difference (points)", "95% interval", "Wins / losses", "p", "p (Holm)"], rows)
    method = (
        "Wilcoxon signed-rank tests on the subjects' accuracies. Holm's correction covers all the pairs; "
        f"corrected values below {_ALPHA} are bold."
    )
    if len(means) < _FEWEST_FOR_SIGNIFICANCE:
        method += f" With fewer than {_FEWEST_FOR_SIGNIFICANCE} subjects, no p can be that low."
    caption = f"A point per subject. Above the diagonal, {means.columns[0]} did better."
    return [
        tests if len(rows) <= _MAX_OPEN_PAIRS else folded(f"All {len(rows)} pairs", tests),
        note(method),
        *gallery.add("paired", caption),
    ]


def learning_curve(results: Results, gallery: Gallery) -> list[Html]:
    if results.learning_curve.empty:
        return []
    curve, pipelines = results.learning_curve, list(results.scores["pipeline"].unique())
    caption = "Accuracy against the number of the subject's own training trials: mean and standard error."
    rows = []
    for size, scores in curve.groupby("calibration"):
        means = subject_means(scores).reindex(columns=pipelines)
        rows.append([size, *map(with_spread, means.mean(), means.std())])
    numbers = table(["Training trials", *pipelines], rows), note("Mean ± standard deviation across subjects.")
    return [*gallery.add("learning-curve", caption), folded("The numbers", *numbers)]
