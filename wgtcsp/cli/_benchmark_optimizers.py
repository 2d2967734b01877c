"""``wgtcsp benchmark-optimizers``."""

import argparse
import inspect
import sys
from functools import partial
from pathlib import Path

from wgtcsp import benchmark_optimizers
from wgtcsp.cli._run_options import comma_list
from wgtcsp.optimize import METHODS
from wgtcsp.report import write_convergence

DEFAULTS = {name: each.default for name, each in inspect.signature(benchmark_optimizers).parameters.items()}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    functions = ", ".join(DEFAULTS["functions"])
    lists = {
        "methods": f"any of {', '.join(METHODS)}, scipy-de, cma-es, random (default: all)",
        "functions": f"any of {functions} (the default), cec2017, or cec2017-f1 to -f30",
        "variants": "any of plain, shifted and rotated, which is shifted too (default: all)",
    }
    for name, text in lists.items():
        parser.add_argument(f"--{name}", type=comma_list, default=DEFAULTS[name], metavar="A,B", help=text)
    numbers = {
        "dims": "dimensions",
        "max_evals": "evaluations per run",
        "repeats": "runs per method and function",
        "seed": "seeds the shifts, the rotations and the searches",
    }
    for name, text in numbers.items():
        flag = f"--{name.replace('_', '-')}"
        parser.add_argument(
            flag, type=int, default=DEFAULTS[name], metavar="N", help=f"{text} (default: %(default)s)"
        )
    parser.add_argument(
        "--jobs", type=int, default=1, metavar="N", help="processes, -1 for all cores (default: 1)"
    )
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("benchmark"),
        metavar="DIR",
        help="results folder (default: benchmark)",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier benchmark in DIR")


def run(args: argparse.Namespace) -> int:
    given = {name: value for name, value in vars(args).items() if name in DEFAULTS}
    ranking = benchmark_optimizers(**given, progress=partial(print, file=sys.stderr, flush=True))
    for variant, curves in ranking.curves.groupby("variant"):
        write_convergence(curves, args.out / f"convergence-{variant}.svg")
    print(f"{args.dims} dimensions, {args.max_evals:,} evaluations, {args.repeats} repeats\n\n{ranking}")
    print(f"\nErrors per function, all tests and the convergence plots are in {args.out}")
    return 0
