"""``wgtcsp reproduce``: the paper's Figure 4 and Table 6, and which of its claims hold."""

import argparse

from wgtcsp.cli import _run_options as options
from wgtcsp.cli._data_options import add_data_arguments
from wgtcsp.evaluation import reproduce

_FIGURE = "figure4.svg"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_data_arguments(parser)
    group = parser.add_argument_group("reproduction")
    group.add_argument(
        "--repeats",
        type=int,
        metavar="N",
        help="the paper's runs: 5-fold cross-validations, each reshuffled (default: 20)",
    )
    group.add_argument(
        "--components",
        type=options.whole_numbers,
        default="2,4,6",
        metavar="N,N",
        help="the figure's component counts; the table uses the largest (default: %(default)s)",
    )
    options.add_filters_and_seed(group, "3,30")
    options.add_run_arguments(parser, "reproduction")


def run(args: argparse.Namespace) -> int:
    found, out = options.run_and_print(reproduce, args), options.out_folder(args)
    if not (out / _FIGURE).exists():  # it is removed whenever the scores change
        from wgtcsp.report import write_figure4  # matplotlib is slow to import

        write_figure4(found, out / _FIGURE)
    print(f"\nTables and {_FIGURE}: {out}")
    return options.exit_status(found, args)
