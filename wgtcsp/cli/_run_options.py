"""Options and messages shared by the commands that fit models."""

import argparse
import ast
import inspect
import re
import sys
import warnings
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from wgtcsp.cli._data_options import read_options
from wgtcsp.cli._messages import flagged, say
from wgtcsp.evaluation import Reproduction, Results, evaluate
from wgtcsp.spatial import WeightedCSPClassifier

DEFAULTS = {name: parameter.default for name, parameter in inspect.signature(evaluate).parameters.items()}
_USUAL_BAND = (8.0, 30.0)
_SYNTHETIC = "-synthetic"
_NUMBER = r"\s*(-?(?:\d+\.?\d*|\.\d+))\s*"
_WORDS = {"none": None, "null": None, "true": True, "false": False}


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


def span(text: str) -> tuple[float, float]:
    """Parse ``8,30``, ``8-30`` or ``-3:-0.1``."""
    if match := re.fullmatch(f"{_NUMBER}[-:]{_NUMBER}", text):
        return float(match[1]), float(match[2])
    try:
        first, last = map(float, text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected two numbers, like 8,30; not {text!r}") from None
    return first, last


def spans(text: str) -> tuple[tuple[float, float], ...]:
    """Parse ``4-8,8-13``, or ``-1:0,0:1``."""
    try:
        return tuple(map(span, text.split(",")))
    except argparse.ArgumentTypeError:
        raise argparse.ArgumentTypeError(f"expected ranges, like 4-8,8-13; not {text!r}") from None


def _band(text: str) -> tuple[float, float] | None:
    return None if text.lower() == "none" else span(text)


def _assignment(text: str) -> tuple[str, Any]:
    """Parse ``NAME=VALUE``, where the value is a Python literal or else text."""
    name, equals, value = (part.strip() for part in text.partition("="))
    if not name or not equals or not value:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, like reg=0.1; not {text!r}")
    try:
        return name, ast.literal_eval(value)
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return name, _WORDS.get(value.lower(), value)


def add_filters_and_seed(group: Any, default_band: str) -> None:
    """Add ``--band``, ``--notch`` and ``--seed``."""
    group.add_argument(
        "--band",
        type=_band,
        default=argparse.SUPPRESS,
        metavar="LOW,HIGH",
        help=f"pass band in Hz (default: {default_band})",
    )
    group.add_argument("--notch", type=float, metavar="HZ", help="remove the mains and its harmonics")
    group.add_argument("--seed", type=int, help=f"seeds every random choice (default: {DEFAULTS['seed']})")


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options that shape a model."""
    group = parser.add_argument_group("model")
    add_filters_and_seed(group, "8,30; 'none' for data that is already filtered")
    group.add_argument(
        "--reference", metavar="NAME,...", help="'average', 'laplacian', or the new reference channels"
    )
    group.add_argument(
        "--eog",
        nargs="?",
        const=True,
        metavar="NAME,...",
        help="regress out the EOG channels, or those named, as learned from the training trials",
    )
    group.add_argument(
        "--reject",
        type=float,
        metavar="UV",
        help="do not train on trials over this many microvolts, peak to peak",
    )
    group.add_argument(
        "--components", type=int, metavar="N", help=f"spatial filters (default: {DEFAULTS['components']})"
    )
    group.add_argument(
        "--initializer",
        metavar="NAME",
        help=f"the weights' global search, or 'none' for Adam alone (default: {DEFAULTS['initializer']})",
    )
    group.add_argument(
        "--objective",
        choices=("robust", "rayleigh", "uniform"),
        help="what the weights minimise (default: robust)",
    )
    group.add_argument(
        "--set",
        dest="params",
        type=_assignment,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="any estimator parameter, as in reg=0.1, or in evaluate PIPELINE:NAME=VALUE; may be repeated",
    )


def band_from(args: argparse.Namespace) -> tuple[float, float] | None:
    """``--band``; None for data that is already filtered."""
    return getattr(args, "band", _USUAL_BAND)


def estimator_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords for ``WeightedCSPClassifier`` that the command line gives."""
    names = {"n_components": "components", "random_state": "seed"}
    names |= {"initializer": "initializer", "objective": "objective"}
    options = {name: getattr(args, flag) for name, flag in names.items() if getattr(args, flag) is not None}
    if args.initializer == "none":
        options["initializer"] = None
    known = WeightedCSPClassifier().get_params()
    for name, _ in args.params:
        if name not in known:
            raise ValueError(
                f"--set {name} is no parameter of the classifier; choose from {', '.join(known)}."
            )
    return options | dict(args.params)


def add_run_arguments(parser: argparse.ArgumentParser, default_out: str) -> None:
    """Add the audit's options, and those that say where work is done and kept; no score depends on them."""
    group = parser.add_argument_group("audit")
    group.add_argument("--no-audit", dest="audit", action="store_false", help="do not look for confounds")
    group.add_argument(
        "--baseline",
        type=span,
        metavar="START,END",
        help="seconds before the cue that should not be decodable, and that ERD is measured against, as in "
        "--baseline=-2,-0.1 (default: any that the data has)",
    )
    parser.set_defaults(default_out=default_out)
    group = parser.add_argument_group("running")
    group.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help=f"the same command resumes in this folder (default: {default_out}, "
        f"or {default_out}{_SYNTHETIC} without DATA)",
    )
    group.add_argument(
        "--overwrite", action="store_true", help="replace the results in DIR, once the new ones are whole"
    )
    where = group.add_mutually_exclusive_group()
    where.add_argument(
        "--jobs", type=int, default=1, metavar="N", help="worker processes, -1 for all cores (default: 1)"
    )
    where.add_argument("--scheduler", metavar="ADDRESS", help="run on the Dask cluster with this scheduler")


def out_folder(args: argparse.Namespace) -> Path:
    """``--out``. By default a first try on the simulator does not take the folder of the first real run."""
    return (args.out or Path(args.default_out + _SYNTHETIC * (args.data is None))).expanduser()


def run_and_print(function: Callable[..., Any], args: argparse.Namespace) -> Any:
    """Call ``evaluate`` or ``reproduce`` with each flag that was given as the argument of its name."""
    known = inspect.signature(function).parameters
    given = {name: value for name, value in vars(args).items() if name in known}
    given = {name: value for name, value in given.items() if value is not None or name in ("data", "band")}
    if "params" in given:
        given["params"] = dict(given["params"])
    given |= {"out": out_folder(args), "progress": lambda line: print(line, file=sys.stderr, flush=True)}
    warnings.filterwarnings("ignore", "failed: ")  # exit_status tells of them last, where they are seen
    results = function(**given, **asdict(read_options(args)))
    print(flagged(str(results), args.flags))
    return results


def exit_status(results: Results | Reproduction, args: argparse.Namespace) -> int:
    """Report the failures, after the tables so that they are seen."""
    sys.stdout.flush()
    for failure in results.failures:
        say("failed", failure, args.flags)
    return 1 if results.failures else 0
