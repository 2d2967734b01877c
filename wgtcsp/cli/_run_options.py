"""Options and messages shared by the commands that fit models."""

import argparse
import sys
from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from wgtcsp.cli._data_options import read_options
from wgtcsp.evaluation._protocol._settings import Settings
from wgtcsp.evaluation._results._failure import Failure
from wgtcsp.spatial._weights._named import OBJECTIVES

_SYNTHETIC = "-synthetic"


def comma_list(text: str) -> tuple[str, ...]:
    """Parse ``a,b,c``."""
    return tuple(item.strip() for item in text.split(",") if item.strip())


def whole_numbers(text: str) -> tuple[int, ...]:
    """Parse ``10,20,36``."""
    try:
        return tuple(int(item) for item in text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected whole numbers with commas between, not {text!r}"
        ) from None


def _band(text: str) -> tuple[float, float]:
    try:
        low, high = map(float, text.replace("-", ",").split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected LOW,HIGH in Hz, like 8,30; not {text!r}") from None
    return low, high


def add_band_and_seed(group: Any, default_band: str) -> None:
    """Add ``--band`` and ``--seed``."""
    group.add_argument(
        "--band", type=_band, metavar="LOW,HIGH", help=f"pass band in Hz (default: {default_band})"
    )
    group.add_argument("--seed", type=int, help=f"seeds every random choice (default: {Settings.seed})")


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options that shape a model."""
    group = parser.add_argument_group("model")
    add_band_and_seed(group, "8,30")
    group.add_argument(
        "--components", type=int, metavar="N", help=f"spatial filters (default: {Settings.components})"
    )
    group.add_argument(
        "--initializer",
        metavar="NAME",
        help=f"the weights' global search, or 'none' for Adam alone (default: {Settings.initializer})",
    )
    group.add_argument("--objective", choices=OBJECTIVES, help="what the weights minimise (default: robust)")


def add_run_arguments(parser: argparse.ArgumentParser, default_out: str) -> None:
    """Add the options that say where work is done and kept; no score depends on them."""
    parser.set_defaults(default_out=default_out)
    group = parser.add_argument_group("running")
    group.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help=f"the same command resumes in this folder (default: {default_out}, "
        f"or {default_out}{_SYNTHETIC} without DATA)",
    )
    group.add_argument("--overwrite", action="store_true", help="discard the results in DIR and start afresh")
    where = group.add_mutually_exclusive_group()
    where.add_argument(
        "--jobs", type=int, default=1, metavar="N", help="worker processes, -1 for all cores (default: 1)"
    )
    where.add_argument("--scheduler", metavar="ADDRESS", help="run on the Dask cluster with this scheduler")


def settings_from(args: argparse.Namespace, **fixed: Any) -> Settings:
    """The settings that the command line gives, with defaults for the rest."""
    given = {field.name: getattr(args, field.name, None) for field in fields(Settings)} | fixed
    return Settings(**{name: value for name, value in given.items() if value is not None})


def out_folder(args: argparse.Namespace) -> Path:
    """``--out``. By default a first try on the simulator does not take the folder of the first real run."""
    return args.out or Path(args.default_out + _SYNTHETIC * (args.data is None))


def run_options(args: argparse.Namespace) -> dict[str, Any]:
    """Keyword arguments for ``evaluate`` and ``reproduce``."""
    reading = asdict(read_options(args))
    del reading["subjects"]  # a run may gain subjects and keep its results
    source = {"data": "simulator" if args.data is None else str(args.data), "reading": reading}
    where = {name: getattr(args, name) for name in ("overwrite", "jobs", "scheduler")}
    return where | {"out": out_folder(args), "source": source, "progress": _say}


def _say(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


def describe_data(settings: Mapping[str, Any]) -> str:
    """One line on what was evaluated."""
    count = len(settings["subjects"])
    data = "synthetic data from the simulator, not real EEG" if settings["synthetic"] else settings["data"]
    low, high = settings["band"]
    shuffled = "; LABELS SHUFFLED as a control" if settings["shuffle_labels"] else ""
    return f"Data: {data}; {count} subject{'s' * (count != 1)}; {low:g}-{high:g} Hz{shuffled}"


def exit_status(failures: Sequence[Failure]) -> int:
    """Report the failures, after the tables so that they are seen."""
    sys.stdout.flush()
    for failure in failures:
        _say(f"wgtcsp: failed: {failure}")
    return 1 if failures else 0
