"""``wgtcsp replay``: slide a saved model over continuous recordings, as it would run live."""

import argparse
import sys
from pathlib import Path

import pandas as pd

from wgtcsp.cli._data_options import add_data_arguments
from wgtcsp.cli._model_options import (
    add_model_file,
    add_sliding_arguments,
    check_destination,
    decoder_from,
    reading_from,
)
from wgtcsp.cli._stream import NO_COMMANDS
from wgtcsp.evaluation import write_csv
from wgtcsp.online import score_replays
from wgtcsp.report import write_replay

_PLOT_SUFFIXES = (".svg", ".png", ".pdf")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_file(parser)
    add_data_arguments(parser, required=True)
    add_sliding_arguments(parser)
    group = parser.add_argument_group("output")
    group.add_argument(
        "--out",
        type=Path,
        default=Path("replay"),
        metavar="PATH",
        help="a folder for replay.csv, replay-scores.csv and replay.svg, or the name of the table (.csv) or "
        "the plot (.svg, .png, .pdf), with the others beside it (default: %(default)s)",
    )
    group.add_argument("--overwrite", action="store_true", help="replace those files if they exist")
    parser.epilog = (
        "The channels are the model's, and so are --events and --window unless they are given. "
        "Only the length of --window counts, so one number of seconds will do."
    )


def run(args: argparse.Namespace) -> int:
    table_path, plot_path = _destinations(args.out)
    scores_path = table_path.with_stem(f"{table_path.stem}-scores")
    for path in (table_path, scores_path, plot_path):
        check_destination(path, args.overwrite)
    runs = list(decoder_from(args, "replay MODEL DATA").replay(args.data, **reading_from(args, window=None)))
    numbered = [plot_path.with_stem(f"{plot_path.stem}-{number + 1}") for number in range(len(runs))]
    plots = numbered if len(runs) > 1 else [plot_path]
    for path in plots:
        check_destination(path, args.overwrite)

    table = pd.concat([each.decisions for each in runs], keys=[each[:2] for each in runs])
    write_csv(table.reset_index(names=["subject", "source", "row"]).drop(columns="row"), table_path)
    for each, path in zip(runs, plots, strict=True):
        write_replay(each.decisions, path, cues=each.cues, title=each.source)
        print(f"{each.source}: {len(each.decisions)} decisions, plotted in {path}")
    print(f"Decisions: {table_path}")
    if runs[0].scores is None:
        print(NO_COMMANDS, file=sys.stderr)
        return 0
    total = score_replays(runs)
    rows = [
        {"subject": each.subject, "source": each.source, **score_replays([each])._asdict()} for each in runs
    ]
    rows += [{"subject": "all", "source": "all", **total._asdict()}] * (len(runs) > 1)
    write_csv(pd.DataFrame(rows), scores_path)
    print(f"Scores: {scores_path}\nCommands: {total}")
    return 0


def _destinations(out: Path) -> tuple[Path, Path]:
    if out.suffix.lower() == ".csv":
        return out, out.with_suffix(".svg")
    if out.suffix.lower() in _PLOT_SUFFIXES:
        return out.with_suffix(".csv"), out
    if out.is_file():
        raise ValueError(f"--out must name a folder, a .csv file or a plot, but {out} is another file.")
    return out / "replay.csv", out / "replay.svg"
