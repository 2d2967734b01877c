"""The cross-validated scores and their statistics."""

from typing import Any

import pandas as pd

from wgtcsp.evaluation import ALPHA, FEWEST_SUBJECTS, Results, has_few_subjects, subject_means
from wgtcsp.report._cells import interval, number, p_value, percent, with_spread
from wgtcsp.report._gallery import Gallery
from wgtcsp.report._markup import Html, folded, join, note, prose, table, tag

_MAX_OPEN_PAIRS = 15


def _marked(p: float) -> Html:
    return tag("strong" if p < ALPHA else "span", p_value(p))


def summary(results: Results, gallery: Gallery) -> list[Html]:
    subjects = results.statistics
    above = subjects.groupby("pipeline")["above_chance"].sum()
    pipelines = results.summary
    method = "Mean ± standard deviation across subjects and, from three on, the t interval of their mean."
    if subjects["subject"].nunique() == 1:
        ends = subjects.set_index("pipeline")[["ci_low", "ci_high"]]
        pipelines = pipelines.drop(columns=ends.columns).join(ends, on="pipeline")
        method = "Means over the folds of one subject, with the interval of the accuracy."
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
        *_probabilities(pipelines),
    ]
    if results.verdict == "fail":
        warning = (
            tag("a", "The audit failed", href="#audit"),
            ": above chance need not mean decoded from the brain.",
        )
        parts.insert(0, tag("p", *warning, class_="reminder"))
    return parts


def _probabilities(pipelines: pd.DataFrame) -> list[Html]:
    rows = [
        [
            row.pipeline,
            with_spread(row.brier, row.brier_sd, as_percent=False),
            with_spread(row.log_loss, row.log_loss_sd, as_percent=False),
        ]
        for row in pipelines.dropna(subset="brier").itertuples()
    ]
    meaning = note("Lower is better. Both grow when a pipeline is sure of a wrong answer.")
    losses = table(["Pipeline", "Brier score", "Log loss"], rows)
    return [folded("How good the probabilities are", losses, meaning)] if rows else []


def accuracy(results: Results, gallery: Gallery) -> list[Html]:
    statistics = results.statistics
    caption = (
        "Accuracy of each subject over folds and repeats, with its 95% interval. Guessing stays inside the "
        "grey band 95% of the time. Both allow for the training trials that folds share."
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
            f"{ALPHA} are bold; they are not corrected for the number of subjects."
        ),
        *notes,
    ]


def comparisons(results: Results, gallery: Gallery) -> list[Html]:
    return [*_over_subjects(results, gallery), *_within_subjects(results)]


def _difference(pair: Any) -> list[object]:
    versus = join(pair.first, tag("small", " against "), pair.second)
    return [versus, percent(pair.difference, "+"), interval(pair.ci_low, pair.ci_high, "+")]


def _within_subjects(results: Results) -> list[Html]:
    if results.scores["pipeline"].nunique() < 2:
        return []
    rows = [
        [pair.subject, *_difference(pair), p_value(pair.p), _marked(pair.p_holm)]
        for pair in results.within_subject.itertuples()
    ]
    tests = table(["Subject", "Pair", "Difference (points)", "95% interval", "p", "p (Holm)"], rows)
    method = note(
        "Each subject alone, by a t-test over folds that is corrected for their shared training trials, and "
        "is never surer than McNemar's test. Holm's correction covers each subject's own pairs."
    )
    is_open = has_few_subjects(results) and len(rows) <= _MAX_OPEN_PAIRS
    return [folded("Within each subject", tests, method, open_=is_open)]


def _over_subjects(results: Results, gallery: Gallery) -> list[Html]:
    means = subject_means(results.scores)
    if min(means.shape) < 2:
        return []
    rows = [
        [*_difference(pair), f"{pair.wins} / {pair.losses}", p_value(pair.p), _marked(pair.p_holm)]
        for pair in results.comparisons.itertuples()
    ]
    tests = table(["Pair", "Difference (points)", "95% interval", "Wins / losses", "p", "p (Holm)"], rows)
    method = (
        "Wilcoxon signed-rank tests on the subjects' accuracies. Holm's correction covers all the pairs; "
        f"corrected values below {ALPHA} are bold."
    )
    if len(means) < FEWEST_SUBJECTS:
        method += f" With fewer than {FEWEST_SUBJECTS} subjects, no p can be that low."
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
