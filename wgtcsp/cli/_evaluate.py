"""``wgtcsp evaluate``: cross-validate pipelines on recordings."""

import argparse
from typing import Any

from wgtcsp.cli import _run_options as options
from wgtcsp.cli._data_options import add_data_arguments
from wgtcsp.evaluation import PIPELINES, evaluate

_REPORT = "report.html"
_FOR_PAPERS = (
    "summary",
    "comparisons",
    "within_subject",
    "statistics",
    "recall",
    "audit",
    "pairs",
    "permutations",
    "erd",
    "lateralisation",
    "regions",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_data_arguments(parser)
    _add_protocol(parser.add_argument_group("evaluation"))
    options.add_model_arguments(parser)
    _add_bands_and_windows(parser.add_argument_group("bands and windows"))
    _add_statistics(parser.add_argument_group("statistics and output"))
    options.add_run_arguments(parser, "results")


def _add_protocol(group: Any) -> None:
    default = options.DEFAULTS
    group.add_argument(
        "--pipelines",
        type=options.comma_list,
        default=",".join(default["pipelines"]),
        metavar="A,B",
        help=f"any of {', '.join(PIPELINES)}, and MOABB .yml files or folders (default: %(default)s)",
    )
    group.add_argument(
        "--protocol",
        choices=("standard", "paper"),
        help="'paper' decimates, keeps 3-30 Hz and uses the rayleigh objective (default: standard)",
    )
    group.add_argument(
        "--split",
        choices=("shuffled", "run", "chronological", "session", "subject"),
        help=f"what is held out (default: {default['split']})",
    )
    group.add_argument("--folds", type=int, metavar="N", help=f"folds a repeat (default: {default['folds']})")
    group.add_argument("--repeats", type=int, metavar="N", help=f"repeats (default: {default['repeats']})")
    group.add_argument("--forward", action="store_true", help="train on earlier runs or sessions only")
    group.add_argument(
        "--adapt",
        action="store_true",
        help="adapt to each test trial after predicting it, without its label; implies --forward",
    )
    group.add_argument(
        "--donors",
        metavar="hands",
        help="start from built-in knowledge of the left against the right hand; with --split subject, no "
        "labels are used",
    )
    group.add_argument(
        "--max-donors",
        type=int,
        metavar="N",
        help=f"the most donors that a subject learns from (default: {default['max_donors']})",
    )
    group.add_argument("--shuffle-labels", action="store_true", help="a control: scores should be at chance")


def _add_bands_and_windows(group: Any) -> None:
    for flag, placeholder, text in [
        ("--filter-bank", "4-8,8-13", "fit every pipeline on all these bands"),
        ("--search-bands", "4-8,8-13", "choose among these bands inside each training fold"),
        ("--search-windows", "0:1,1:2", "choose among these windows, in seconds, likewise"),
    ]:
        group.add_argument(flag, type=options.spans, metavar=placeholder, help=text)
    group.add_argument("--time-frequency", action="store_true", help="also score each band and window alone")


def _add_statistics(group: Any) -> None:
    group.add_argument(
        "--calibration",
        type=options.whole_numbers,
        metavar="N,N",
        help="also train on only this many trials, for a learning curve; 0 is no labels",
    )
    group.add_argument("--pairs", action="store_true", help="also score every pair of classes")
    group.add_argument(
        "--regions",
        action="store_true",
        help="also score the frontal, central, temporal and posterior channels alone",
    )
    group.add_argument(
        "--permutations", type=int, metavar="N", help="a p-value per subject, from N more cross-validations"
    )
    group.add_argument("--latex", action="store_true", help="also write the main tables in DIR/latex")
    group.add_argument("--no-report", action="store_true", help=f"write the tables, but not {_REPORT}")


def run(args: argparse.Namespace) -> int:
    results, out = options.run_and_print(evaluate, args), options.out_folder(args)
    print(f"\nScores: {out / 'scores.csv'}", flush=True)
    if (out / "methods.md").exists():  # the folders of earlier releases have none
        print(f"Methods: {out / 'methods.md'}")
    # Both kinds of file are removed whenever the scores change.
    if args.latex:
        for name in _FOR_PAPERS:
            if len(getattr(results, name)) and not (path := out / "latex" / f"{name}.tex").exists():
                results.to_latex(name, path)
        print(f"LaTeX: {out / 'latex'}")
    if not args.no_report:
        if not (out / _REPORT).exists() or not (out / "figures").exists():
            from wgtcsp.report import write_report  # matplotlib is slow to import

            write_report(results, out, overwrite=args.overwrite, jobs=args.jobs)
        print(f"Report: {out / _REPORT}")
    return options.exit_status(results, args)
