"""The tables of docs/accuracy.md: every pipeline on the same folds, and an ablation.

Takes the data flags of ``wgtcsp evaluate`` and prints Markdown. Results are kept in ``--out``, so an
interrupted run resumes.
"""

import argparse
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from _markdown import print_header, print_row
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline

from wgtcsp import WeightedCSP, WeightedCSPClassifier
from wgtcsp._types import Array
from wgtcsp.cli._data_options import add_data_arguments, subjects_from
from wgtcsp.cli._run_options import add_run_arguments, comma_list, out_folder, run_options
from wgtcsp.evaluation._evaluate import evaluate
from wgtcsp.evaluation._pipelines._named import PIPELINES, named_pipelines
from wgtcsp.evaluation._pipelines._pooling import whole_subject
from wgtcsp.evaluation._pipelines._recipe import Context, Recipe
from wgtcsp.evaluation._protocol._settings import Settings
from wgtcsp.evaluation._protocol._splits import make_folds
from wgtcsp.evaluation._protocol._statistics import paired_tests, subject_means
from wgtcsp.evaluation._protocol._subject import load_trials
from wgtcsp.evaluation._results._results import Results

STANDARD = Settings(repeats=3)
SHORT = 10  # calibration trials
BURST_SHARE, BURST_GAIN, BURST_CHANNELS = 0.15, 10, 3
UNLABELLED = ("wcsp-transfer", "ts-lr-transfer", "wcsp-lda", "csp-lda")


def add_bursts(signals: Array, rng: np.random.Generator) -> Array:
    """Synthetic noise on a few channels, for a third of the length of some trials."""
    n_trials, n_channels, n_times = signals.shape
    spoilt, length = signals.copy(), n_times // 3
    for trial in rng.choice(n_trials, round(BURST_SHARE * n_trials), replace=False):
        channels, start = rng.choice(n_channels, BURST_CHANNELS, replace=False), rng.integers(2 * length)
        noise = rng.normal(scale=BURST_GAIN * signals.std(), size=(BURST_CHANNELS, length))
        spoilt[trial, channels, start : start + length] += noise
    return spoilt


def changed(name: str, **options: Any) -> Recipe:
    """A ``wcsp`` pipeline with other options."""
    recipe = PIPELINES[name]
    return replace(
        recipe, build=lambda context: recipe.build(context).set_params(**options), has_patterns=False
    )


def filters_only(context: Context) -> Any:
    return make_pipeline(WeightedCSP(**context.settings.estimator_options()), LinearDiscriminantAnalysis())


class Unaligned(WeightedCSPClassifier):
    """Takes the donors' trials for the subject's own."""

    pooled: tuple[Array, Array]

    def fit(self, X: Array, y: Any = None, sample_weight: Any = None) -> Self:
        return super().fit(np.concatenate([X, self.pooled[0]]), np.concatenate([y, self.pooled[1]]))


def unaligned(context: Context) -> Unaligned:
    model, donors = Unaligned(**context.settings.estimator_options()), context.donors
    model.pooled = np.concatenate([d.signals for d in donors]), np.concatenate([d.labels for d in donors])
    return model


def ablations() -> dict[str, Recipe]:
    alone, transfer = partial(changed, "wcsp-lda"), partial(changed, "wcsp-transfer")
    return {
        "With donors": transfer(),
        "... Adam alone, without OHM": transfer(initializer=None),
        "... equal trial weights": transfer(objective="uniform"),
        "... no alignment: all subjects' trials in one fit": Recipe(unaligned, summarise=whole_subject),
        "... no spatial prior": transfer(spatial_prior=False),
        "... one band": transfer(bands=None),
        "... tangent-space features": transfer(features="tangent_space"),
        "Without donors": alone(),
        "... and equal trial weights": alone(objective="uniform"),
        "... and no spatial prior: filter-bank CSP": alone(spatial_prior=False),
        "... and no prior or bands: weighted CSP": alone(spatial_prior=False, bands=None),
        "`WeightedCSP` + LDA: weights in the filters only": Recipe(filters_only),
    }


class Benchmark:
    """Runs on the recordings that the command line names."""

    def __init__(self, args: argparse.Namespace) -> None:
        self.args, self.subjects = args, subjects_from(args)

    def run(self, folder: str, recipes: Mapping[str, Recipe], settings: Settings, **more: Any) -> Results:
        options: dict[str, Any] = run_options(self.args) | {"out": out_folder(self.args) / folder}
        results = evaluate(self.subjects, recipes, settings, **options, **more)
        if results.failures:
            raise SystemExit(f"Failed: {results.failures[0]}")
        return results

    def main(self) -> None:
        recipes = named_pipelines(self.args.pipelines)
        shuffled = self.run("shuffled", recipes, replace(STANDARD, calibration=(SHORT,)))
        columns = {"5-fold": shuffled.scores}
        if self.args.held_out:
            columns["5-fold, held-out subjects"] = shuffled.scores.query("subject in @self.args.held_out")
        columns["Leave one run out"] = self.run("run", recipes, Settings(split="run")).scores
        columns[f"{SHORT} trials"] = shuffled.learning_curve
        columns["Shuffled labels"] = self.run("control", recipes, Settings(shuffle_labels=True)).scores
        print_table("Pipeline", columns, code=True)
        for title in ("5-fold", "Leave one run out"):
            print(f"\n{title}:\n\n{paired_tests(columns[title]).round(4).to_string(max_rows=None)}")

    def ablation(self) -> None:
        recipes = ablations() | {"MNE's CSP + LDA": PIPELINES["csp-lda"]}
        clean, bursts = (
            self.run("clean", recipes, STANDARD),
            self.run("bursts", recipes, STANDARD, corrupt=add_bursts),
        )
        print_table("Model", {"As recorded": clean.scores, "With synthetic bursts": bursts.scores})
        areas = []
        for subject in self.subjects:
            trials, rng = load_trials(subject, STANDARD), np.random.default_rng(0)
            for fold in make_folds(trials, STANDARD):
                spoilt = add_bursts(trials.signals[fold.train], rng)
                weights = WeightedCSPClassifier().fit(spoilt, trials.labels[fold.train]).trial_weights_
                areas.append(roc_auc_score((spoilt != trials.signals[fold.train]).any(axis=(1, 2)), -weights))
        print(f"\nAUC of the weights for bursts: {np.mean(areas):.3f} ± {np.std(areas):.3f} over folds")

    def unlabelled(self) -> None:
        scores = self.run("unlabelled", named_pipelines(UNLABELLED), Settings(split="subject")).scores
        print_table("Pipeline", {"No labels from the subject": scores}, code=True)


def print_table(title: str, columns: Mapping[str, pd.DataFrame], *, code: bool = False) -> None:
    """Accuracy in percent, as the mean ± standard deviation over subjects."""
    means = [100 * subject_means(scores) for scores in columns.values()]
    print_header(title, *columns)
    for name in means[0]:
        cells = [f"{each[name].mean():.1f} ± {each[name].std():.1f}" for each in means]
        print_row(f"`{name}`" if code else name, *cells)


def main() -> None:
    tables = ("main", "ablation", "unlabelled")
    parser = argparse.ArgumentParser(description=__doc__)
    add_data_arguments(parser, required=True)
    add_run_arguments(parser, "results-accuracy")
    parser.add_argument("--only", action="append", choices=tables, help="may be repeated")
    parser.add_argument("--pipelines", type=comma_list, default=tuple(PIPELINES), help="of the main table")
    parser.add_argument("--held-out", type=comma_list, help="names of subjects to show apart as well")
    args = parser.parse_args()
    benchmark = Benchmark(args)
    for table in args.only or tables:
        getattr(benchmark, table)()


if __name__ == "__main__":
    main()
