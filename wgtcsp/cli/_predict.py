"""``wgtcsp predict``: label trials with a saved model."""

import argparse
import sys
from pathlib import Path
from typing import Any

import pandas as pd

from wgtcsp.cli._data_options import add_data_arguments
from wgtcsp.cli._model_options import (
    add_adapt,
    add_model_file,
    check_destination,
    load_classifier,
    reading_from,
)
from wgtcsp.evaluation import write_csv
from wgtcsp.online import predict_trials


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_file(parser)
    add_data_arguments(parser, required=True)
    group = parser.add_argument_group("predicting")
    add_adapt(group)
    group.add_argument("--out", type=Path, metavar="FILE", help="the CSV file to write (default: print it)")
    group.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")
    parser.epilog = "The channels are the model's, and so are --events and --window unless they are given."


def run(args: argparse.Namespace) -> int:
    if args.out:
        check_destination(args.out, args.overwrite)
    model = load_classifier(args.model, "predict MODEL DATA")
    table = predict_trials(model, args.data, adapt=args.adapt, **reading_from(args))
    write_csv(table, args.out or sys.stdout)
    sys.stdout.flush()
    print(_summary(table, model) + (f"; saved in {args.out}" if args.out else ""), file=sys.stderr)
    return 0


def _summary(table: pd.DataFrame, model: Any) -> str:
    seen = table.get("trained_on", pd.Series(False, table.index))
    known = table[table["label"].isin([str(name) for name in model.classes_]) & ~seen]
    parts = [f"Predicted {len(table)} trials"]
    if seen.any():
        parts.append(f"the model was trained on {seen.sum()} of them, which are marked and not scored")
    if len(known):
        correct = (known["label"] == known["predicted"].astype(str)).sum()
        parts.append(f"{correct} of the {len(known)}{' others' * bool(seen.any())} with a label are correct")
        if "trained_on" not in table:
            parts.append("this model cannot tell whether it was trained on any")
    return "; ".join(parts)
