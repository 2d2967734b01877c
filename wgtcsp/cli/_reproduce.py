"""``wgtcsp reproduce``: the paper's Figure 4 and Table 6, and which of its claims hold."""

import argparse

import pandas as pd

from wgtcsp.cli import _run_options as options
from wgtcsp.cli._data_options import add_data_arguments, subjects_from
from wgtcsp.cli._tables import intervals, titled, with_spread
from wgtcsp.evaluation._paper._methods import ALL_CHANNELS, FIGURE_METHODS
from wgtcsp.evaluation._paper._reproduce import FIGURE, reproduce


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_data_arguments(parser)
    parser.conflict_handler = "resolve"  # --runs has the paper's meaning here
    group = parser.add_argument_group("reproduction")
    group.add_argument(
        "--recorded-runs", dest="runs", metavar="NAME,...", help="only these runs of the recordings"
    )
    group.add_argument(
        "--runs",
        dest="repeats",
        type=int,
        default=20,
        metavar="N",
        help="5-fold cross-validations, each reshuffled (default: 20)",
    )
    group.add_argument(
        "--components",
        dest="counts",
        type=options.whole_numbers,
        default="2,4,6",
        metavar="N,N",
        help="the figure's component counts; the table uses the largest (default: %(default)s)",
    )
    options.add_band_and_seed(group, "3,30")
    options.add_run_arguments(parser, "reproduction")


def run(args: argparse.Namespace) -> int:
    if args.repeats < 1:
        raise ValueError(f"--runs must be at least 1, not {args.repeats}.")
    settings = options.settings_from(args, protocol="paper")
    out = options.out_folder(args)
    found = reproduce(subjects_from(args), args.counts, settings, **options.run_options(args))
    print(options.describe_data(found.settings))
    print(f"Protocol: paper; every pair of classes; {args.repeats} x 5 folds; seed {settings.seed}")
    print(
        "", _figure(found.figure4), _table(found.table6, max(args.counts)), _claims(found.claims), sep="\n\n"
    )
    if not (out / FIGURE).exists():  # it is removed whenever the scores change
        from wgtcsp.report import write_figure4  # matplotlib is slow to import

        write_figure4(found, out / FIGURE)
    print(f"\nTables and {FIGURE}: {out}")
    return options.exit_status(found.failures)


def _figure(figure4: pd.DataFrame) -> str:
    cells = figure4.assign(
        cell=with_spread(100 * figure4["accuracy"], 100 * figure4["sd_subjects"]),
        components=figure4["components"].map(lambda count: "all" if count == ALL_CHANNELS else str(count)),
        method=figure4["method"].map(FIGURE_METHODS),
    )
    table = cells.pivot_table("cell", ["method", "components"], "classifier", aggfunc="first", sort=False)
    return titled("Figure 4: accuracy (%), mean +/- standard deviation over subjects", table.reset_index())


def _table(table6: pd.DataFrame, count: int) -> str:
    table = pd.DataFrame(
        {
            "initializer": table6["initializer"],
            "ms a fit": 1000 * table6["seconds"],
            "cost": with_spread(table6["cost"], table6["cost_sd"], digits=3),
            "accuracy (%)": with_spread(100 * table6["accuracy"], 100 * table6["accuracy_sd"]),
            "best run (%)": 100 * table6["best_accuracy"],
            "paper's cost": table6["paper_cost"].map("{:.2f}".format),
            "paper's best (%)": 100 * table6["paper_best_accuracy"],
        }
    )
    return titled(f"Table 6: {count} components and LDA, mean +/- standard deviation over runs", table)


def _claims(claims: pd.DataFrame) -> str:
    lines = ["The paper's claims on this data (weakest case; positive favours the paper; 95% interval)"]
    spans = intervals(claims["ci_low"], claims["ci_high"], style="+.3g")
    for row, span in zip(claims.itertuples(), spans, strict=True):
        evidence = f"{row.weakest_case}: {row.advantage:+.3g} {row.unit} ({span})"
        lines.append(
            f"{row.verdict:>12}  {row.claim}. "
            + ("Needs results from two or more subjects." if row.verdict == "not tested" else evidence)
        )
    return "\n".join(lines)
