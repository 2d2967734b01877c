"""``wgtcsp evaluate-commands``: the commands that pipelines would give live, on every subject."""

import argparse
import sys
from pathlib import Path

from wgtcsp.cli._data_options import add_data_arguments
from wgtcsp.cli._fit import add_command_arguments, command_options
from wgtcsp.cli._model_options import check_destination, reading_from
from wgtcsp.cli._run_options import add_model_arguments, band_from, comma_list
from wgtcsp.evaluation import write_csv
from wgtcsp.online import evaluate_commands

_PASSED_ON = ("pipelines", "step", "last", "notch", "reference", "eog", "reject")
_PASSED_ON_TO_MODELS = ("components", "initializer", "objective", "seed")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_data_arguments(parser, required=True)
    add_model_arguments(parser)
    group = add_command_arguments(parser)
    group.add_argument(
        "--pipelines",
        type=comma_list,
        metavar="NAME,...",
        help="names or YAML files, as for evaluate (default: wcsp-lda,csp-lda,ts-lr)",
    )
    group.add_argument("--step", type=float, metavar="SECONDS", help="between decisions (default: 0.1)")
    group.add_argument("--last", action="store_true", help="replay only each subject's last run")
    group.add_argument(
        "--out", type=Path, default=Path("commands.csv"), metavar="FILE", help="(default: %(default)s)"
    )
    group.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")


def run(args: argparse.Namespace) -> int:
    check_destination(args.out, args.overwrite)
    given = {name: getattr(args, name) for name in (*_PASSED_ON, *_PASSED_ON_TO_MODELS)}
    table = evaluate_commands(
        args.data,
        band=band_from(args),
        params=dict(args.params),
        progress=lambda line: print(line, file=sys.stderr, flush=True),
        **{name: value for name, value in given.items() if value is not None},
        **command_options(args),
        **reading_from(args),
    )
    write_csv(table, args.out)
    totals = table.tail(table["pipeline"].nunique()).drop(columns="subject")
    print(f"{totals.to_string(index=False, float_format='{:.1f}'.format)}\nEach subject's scores: {args.out}")
    return 0
