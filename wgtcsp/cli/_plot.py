"""``wgtcsp plot``: save one of the report's figures for print."""

import argparse
from pathlib import Path

from wgtcsp.cli._model_options import check_destination
from wgtcsp.evaluation import load_results
from wgtcsp.report import write_figure


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("results", type=Path, metavar="RESULTS", help="the folder that evaluate wrote")
    parser.add_argument(
        "name", metavar="NAME", help="scores, patterns, erd, weights, or another that the report names"
    )
    parser.add_argument("--subject", metavar="NAME", help="draw this subject alone")
    parser.add_argument("--pipeline", metavar="NAME", help="draw this pipeline alone")
    parser.add_argument(
        "--width",
        type=float,
        default=3.5,
        metavar="INCHES",
        help="the most that the figure may take (default: %(default)s, a journal's column)",
    )
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help="a .pdf, .svg or .png file (default: NAME.pdf)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace that file if it exists")


def run(args: argparse.Namespace) -> int:
    path = (args.out or Path(f"{args.name}.pdf")).expanduser()
    check_destination(path, args.overwrite)
    options = {name: getattr(args, name) for name in ("subject", "pipeline", "width")}
    print(f"Figure: {write_figure(load_results(args.results), args.name, path, **options)}")
    return 0
