"""``wgtcsp evaluate``: cross-validate pipelines on recordings."""

import argparse
from collections.abc import Mapping
from typing import Any

import pandas as pd

from wgtcsp.cli import _run_options as options
from wgtcsp.cli._data_options import add_data_arguments, subjects_from
from wgtcsp.cli._tables import intervals, titled, with_spread
from wgtcsp.evaluation._evaluate import REPORT, evaluate
from wgtcsp.evaluation._pipelines._named import PIPELINES
from wgtcsp.evaluation._protocol._settings import PROTOCOLS, SPLITS, Settings
from wgtcsp.evaluation._protocol._statistics import chance_levels, paired_tests, subject_means, summarise
from wgtcsp.evaluation._results._results import Results
from wgtcsp.evaluation._run._workers import Workers

_SPLIT_NAMES = {
    "shuffled": "stratified {folds}-fold cross-validation",
    "run": "leave one run out",
    "chronological": "first two thirds train, last third scored",
    "session": "leave one session out",
    "subject": "across subjects, aligned on unlabelled trials in {folds} folds",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_data_arguments(parser)
    group = parser.add_argument_group("evaluation")
    group.add_argument(
        "--pipelines",
        type=options.comma_list,
        default="wcsp-lda,csp-lda",
        metavar="A,B",
        help=f"any of {', '.join(PIPELINES)} (default: %(default)s)",
    )
    group.add_argument(
        "--protocol",
        choices=PROTOCOLS,
        help="'paper' decimates, keeps 3-30 Hz and uses the rayleigh objective (default: standard)",
    )
    group.add_argument("--split", choices=SPLITS, help=f"what is held out (default: {Settings.split})")
    group.add_argument("--folds", type=int, metavar="N", help=f"folds a repeat (default: {Settings.folds})")
    group.add_argument("--repeats", type=int, metavar="N", help=f"repeats (default: {Settings.repeats})")
    group.add_argument(
        "--calibration",
        type=options.whole_numbers,
        metavar="N,N",
        help="also train on only this many trials, for a learning curve",
    )
    group.add_argument("--shuffle-labels", action="store_true", help="a control: scores should be at chance")
    group.add_argument("--no-report", action="store_true", help=f"write the tables, but not {REPORT}")
    options.add_model_arguments(parser)
    options.add_run_arguments(parser, "results")


def run(args: argparse.Namespace) -> int:
    settings = options.settings_from(args)
    out = options.out_folder(args)
    results = evaluate(subjects_from(args), args.pipelines, settings, **options.run_options(args))
    print("\n\n".join(_sections(results)))
    print(f"\nScores: {out / 'scores.csv'}", flush=True)
    if not args.no_report:
        if not (out / REPORT).exists():  # it is removed whenever the scores change
            from wgtcsp.report._html import write_report  # matplotlib is slow to import

            with Workers(args.jobs).connect():
                write_report(results, out)
        print(f"Report: {out / REPORT}")
    return options.exit_status(results.failures)


def _sections(results: Results) -> list[str]:
    sections = [_heading(results.settings), _by_subject(results), _summary(results.scores)]
    if results.scores["subject"].nunique() > 1 and results.scores["pipeline"].nunique() > 1:
        sections.append(_comparisons(results.scores))
    if not results.learning_curve.empty:
        sections.append(_learning_curve(results.learning_curve))
    return sections


def _heading(settings: Mapping[str, Any]) -> str:
    split = _SPLIT_NAMES[settings["split"]].format_map(settings)
    repeats = f", repeated {settings['repeats']} times" * (settings["repeats"] > 1)
    protocol = f"Protocol: {settings['protocol']}; {split}{repeats}; seed {settings['seed']}"
    return f"{options.describe_data(settings)}\n{protocol}"


def _by_subject(results: Results) -> str:
    table = subject_means(results.scores).assign(
        **{"chance bound": chance_levels(results.predictions)["bound"]}
    )
    return titled("Accuracy (%)", (100 * table).rename_axis("subject").reset_index())


def _summary(scores: pd.DataFrame) -> str:
    summary = summarise(scores)
    table = summary[["pipeline"]].assign(subjects=summary["n_subjects"])
    for title, metric in [("accuracy (%)", "accuracy"), ("balanced (%)", "balanced_accuracy")]:
        table[title] = with_spread(100 * summary[metric], 100 * summary[f"{metric}_sd"])
    for title, metric in [("kappa", "kappa"), ("ROC-AUC", "roc_auc")]:
        table[title] = with_spread(summary[metric], summary[f"{metric}_sd"], digits=3)
    return titled("Mean +/- standard deviation over subjects", table)


def _comparisons(scores: pd.DataFrame) -> str:
    tests = paired_tests(scores)
    # With many pipelines, all pairs would fill the screen; comparisons.csv has them.
    tests = tests[tests["first"] == tests["first"].iloc[0]]
    table = pd.DataFrame(
        {
            "against": tests["second"],
            "points": (100 * tests["difference"]).map("{:+.1f}".format),
            "95% interval": intervals(100 * tests["ci_low"], 100 * tests["ci_high"]),
            "wins": tests["wins"],
            "losses": tests["losses"],
            "p (Holm)": tests["p_holm"].map("{:.3g}".format),
        }
    )
    return titled(f"Accuracy of {tests['first'].iloc[0]}, paired over subjects (Wilcoxon)", table)


def _learning_curve(curve: pd.DataFrame) -> str:
    columns = {}
    for size, scores in curve.groupby("calibration"):
        summary = summarise(scores)
        columns[str(size)] = with_spread(100 * summary["accuracy"], 100 * summary["accuracy_sd"])
    return titled("Accuracy (%) by calibration trials", summary[["pipeline"]].assign(**columns))
