"""What the commands that write or use a saved model share."""

import argparse
from dataclasses import asdict
from pathlib import Path
from typing import Any

from wgtcsp.cli._data_options import read_options
from wgtcsp.cli._run_options import span
from wgtcsp.online import LiveDecoder
from wgtcsp.storage import load_model


def add_model_file(parser: argparse.ArgumentParser) -> None:
    """Add MODEL."""
    parser.add_argument("model", type=Path, metavar="MODEL", help="a file from 'wgtcsp fit' or save_model")


def add_adapt(group: Any) -> None:
    """Add ``--adapt``."""
    group.add_argument(
        "--adapt", action="store_true", help="follow drift, from the earlier signal and without its labels"
    )


def add_sliding_arguments(parser: argparse.ArgumentParser) -> Any:
    """Add the options of a sliding model but for ``--window``, and return their group."""
    group = parser.add_argument_group("sliding")
    group.add_argument(
        "--step", type=float, default=0.1, metavar="SECONDS", help="between decisions (default: %(default)s)"
    )
    add_adapt(group)
    group.add_argument(
        "--band", type=span, metavar="LOW,HIGH", help="a band-pass in Hz, for a model that holds none"
    )
    return group


def load_classifier(path: Path, usage: str) -> Any:
    """The fitted classifier in ``path``; ``usage`` shows where the model goes on the command line."""
    if path.is_dir():
        raise ValueError(f"{path} is a folder, not a model. The order is 'wgtcsp {usage}'.")
    model = load_model(path)
    if not (hasattr(model, "predict") and hasattr(model, "classes_")):
        raise ValueError(f"{path} holds no fitted classifier. Make one with 'wgtcsp fit'.")
    return model


def decoder_from(args: argparse.Namespace, usage: str) -> LiveDecoder:
    """MODEL, set up to slide."""
    window, model = _window(args.window), load_classifier(args.model, usage)
    args.flags.add("--causal")  # a warning names this flag of 'wgtcsp fit'
    return LiveDecoder(model, window=window, step=args.step, adapt=args.adapt, band=args.band)


def reading_from(args: argparse.Namespace, **changes: Any) -> dict[str, Any]:
    """The reader flags as keywords."""
    return asdict(read_options(argparse.Namespace(**vars(args) | changes)))


def check_destination(path: Path, overwrite: bool) -> None:
    """Refuse before the work, not after it."""
    if path.is_dir():
        raise ValueError(f"--out must name a file, but {path} is a folder.")
    if path.exists() and not overwrite:
        raise ValueError(f"{path} exists. Add --overwrite to replace it, or choose another --out.")


def _window(text: str | None) -> float | tuple[float, float] | None:
    try:
        return None if text is None else span(text) if "," in text else float(text)
    except (ValueError, argparse.ArgumentTypeError):
        raise ValueError(f"--window takes seconds, or START,END as in 0.5,3.5; not {text!r}.") from None
