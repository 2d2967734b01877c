"""``wgtcsp predict``: label trials with a saved model."""

import argparse
import sys
import warnings
from pathlib import Path
from typing import Any

import pandas as pd
from sklearn.pipeline import Pipeline

from wgtcsp.cli._data_options import add_data_arguments, read_options, subjects_from
from wgtcsp.cli._fit import check_destination
from wgtcsp.datasets._subject import Subject
from wgtcsp.evaluation._results._csv import to_csv, write_csv
from wgtcsp.preprocessing._base import same_rate
from wgtcsp.storage._calibration import Calibration, typical_amplitude
from wgtcsp.storage._model import load_model

_OTHER_UNIT = 30  # amplitudes this many times apart are not another day's, but another unit's


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL", help="a file from 'wgtcsp fit' or save_model")
    add_data_arguments(parser, required=True)
    group = parser.add_argument_group("output")
    group.add_argument("--out", type=Path, metavar="FILE", help="the CSV file to write (default: print it)")
    group.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")
    parser.epilog = "The channels are the model's, and so are --events and --window unless they are given."


def run(args: argparse.Namespace) -> int:
    if args.out:
        check_destination(args.out, args.overwrite)
    if args.model.is_dir():
        raise ValueError(f"{args.model} is a folder, not a model. The order is 'wgtcsp predict MODEL DATA'.")
    model = load_model(args.model)
    calibration = getattr(model, "calibration_", None)
    if not (hasattr(model, "predict") and hasattr(model, "classes_")):
        raise ValueError(f"{args.model} holds no fitted classifier. Make one with 'wgtcsp fit'.")
    subjects = subjects_from(args, labelled=False, **_reading(args, model, calibration))
    table = pd.concat([_predict(model, calibration, subject) for subject in subjects], ignore_index=True)
    if args.out:
        write_csv(table, args.out)
    else:
        print(to_csv(table), end="", flush=True)
    print(_summary(table, model) + (f"; saved in {args.out}" if args.out else ""), file=sys.stderr)
    return 0


def _from_first_step(model: Any, *names: str) -> Any:
    """What the step that meets the recording knows of it, if anything."""
    while isinstance(model, Pipeline):
        model = next(step for _, step in model.steps if step not in (None, "passthrough"))
    return next((value for name in names if (value := getattr(model, name, None)) is not None), None)


def _reading(args: argparse.Namespace, model: Any, calibration: Calibration | None) -> dict[str, Any]:
    """The reader options that come from the model."""
    given = read_options(args)
    options = {}
    if (channels := _from_first_step(model, "ch_names_")) is not None:
        if given.channels or given.exclude:
            raise ValueError("The model decides the channels; leave out --channels and --exclude.")
        options["channels"] = channels
    if calibration:
        options |= {
            "events": given.events or calibration.events,
            "window": given.window or calibration.window,
        }
    return options


def _predict(model: Any, calibration: Calibration | None, subject: Subject) -> pd.DataFrame:
    sfreq = _from_first_step(model, "sfreq_", "sfreq")
    for recording in subject.recordings():
        if sfreq and not same_rate(sfreq, recording.sfreq):
            raise ValueError(
                f"{recording.source} is sampled at {recording.sfreq:g} Hz, but the model was fitted at "
                f"{sfreq:g} Hz. Resample the recording, or fit at its rate."
            )
    if calibration:  # as in `wgtcsp fit`, the band-pass runs over whole runs, not trial by trial
        epochs, model = subject.load(model[0].filter), model[1:]
        _check_unit(subject.name, typical_amplitude(epochs.get_data(copy=False)), calibration.amplitude)
    else:
        epochs = subject.load()
    trials = epochs.get_data(copy=False)  # already in the model's channel order
    table = epochs.metadata[["session", "run", "onset", "label"]].assign(predicted=model.predict(trials))
    table.insert(0, "subject", subject.name)
    table.insert(1, "trial", range(len(table)))
    if hasattr(model, "predict_proba"):
        table[[f"p_{name}" for name in model.classes_]] = model.predict_proba(trials)
    return table


def _check_unit(subject: str, amplitude: float, fitted: float) -> None:
    if not fitted / _OTHER_UNIT <= amplitude <= fitted * _OTHER_UNIT:
        warnings.warn(
            f"{subject}'s signals have a typical amplitude of {amplitude:.2g}, but the model was fitted on "
            f"{fitted:.2g}, so its predictions may be wrong. Check --unit.",
            stacklevel=2,
        )


def _summary(table: pd.DataFrame, model: Any) -> str:
    known = table[table["label"].isin([str(name) for name in model.classes_])]
    correct = (known["label"] == known["predicted"].astype(str)).sum()
    score = f"; {correct} of the {len(known)} with a label are correct" if len(known) else ""
    return f"Predicted {len(table)} trials{score}"
