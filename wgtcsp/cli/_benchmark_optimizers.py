"""``wgtcsp benchmark-optimizers``."""

import argparse
import sys
from dataclasses import fields
from functools import partial
from pathlib import Path

import pandas as pd

from wgtcsp._benchmark._contestants import CONTESTANTS
from wgtcsp._benchmark._output import claim_folder, make_tables, write_results
from wgtcsp._benchmark._plan import Plan, installed_methods
from wgtcsp._benchmark._runner import run_plan
from wgtcsp.cli._run_options import comma_list
from wgtcsp.cli._tables import titled, with_spread
from wgtcsp.evaluation._run._workers import Workers
from wgtcsp.report._convergence import convergence_svg


def add_arguments(parser: argparse.ArgumentParser) -> None:
    lists = {
        "methods": f"any of {', '.join(CONTESTANTS)} (default: all)",
        "functions": f"any of {', '.join(Plan.functions)} (the default), cec2017, or cec2017-f1 to -f30",
        "variants": "any of plain, shifted and rotated, which is shifted too (default: all)",
    }
    for name, text in lists.items():
        parser.add_argument(f"--{name}", type=comma_list, metavar="A,B", help=text)
    numbers = {
        "dims": "dimensions",
        "max_evals": "evaluations per run",
        "repeats": "runs per method and function",
        "seed": "seeds the shifts, the rotations and the searches",
    }
    for name, text in numbers.items():
        flag = f"--{name.replace('_', '-')}"
        parser.add_argument(flag, type=int, metavar="N", help=f"{text} (default: {getattr(Plan, name)})")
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
    given = {field.name: value for field in fields(Plan) if (value := getattr(args, field.name)) is not None}
    given.setdefault("methods", installed_methods())
    plan = Plan(**given)
    workers = Workers(args.jobs)
    claim_folder(args.out, overwrite=args.overwrite)
    say = partial(print, file=sys.stderr, flush=True)
    if args.methods is None and "cma-es" not in plan.methods:
        say("wgtcsp: leaving out cma-es, which needs: pip install cma")
    tables = make_tables(run_plan(plan, workers, say))
    figures = {variant: convergence_svg(curves) for variant, curves in tables["curves"].groupby("variant")}
    write_results(args.out, plan, tables, figures)
    print(f"{plan.dims} dimensions, {plan.max_evals:,} evaluations, {plan.repeats} repeats")
    for variant, ranks in tables["ranks"].groupby("variant", sort=False):
        print(f"\n{_ranking(variant, ranks, tables['wilcoxon'])}")
    print(f"\nErrors per function, all tests and the convergence plots are in {args.out}")
    return 0


def _ranking(variant: str, ranks: pd.DataFrame, tests: pd.DataFrame) -> str:
    leader = ranks["method"].iloc[0]
    pairs = tests[tests["variant"] == variant].itertuples()
    p_values = {frozenset((pair.first, pair.second)): pair.p_holm for pair in pairs}
    against_leader = [_p(p_values.get(frozenset((leader, method)))) for method in ranks["method"]]
    table = {
        "method": ranks["method"],
        "mean rank": with_spread(ranks["mean_rank"], ranks["rank_sd"]),
        "solved %": 100 * ranks["solved"],
        f"p against {leader} (Holm)": against_leader,
    }
    return titled(f"{variant} functions (Friedman p: {_p(ranks['friedman_p'].iloc[0])})", pd.DataFrame(table))


def _p(value: float | None) -> str:
    return "-" if pd.isna(value) else f"{value:.2g}"
