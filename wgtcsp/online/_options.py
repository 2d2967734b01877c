"""The options of fitting, predicting and streaming."""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from wgtcsp._options import Options, Span, check_band, option, parse_span
from wgtcsp._validation import check_positive
from wgtcsp.datasets import ReadOptions
from wgtcsp.preprocessing import Preprocessing


def parse_names(text: str) -> tuple[str, ...]:
    """Parse ``a,b,c``."""
    return tuple(item.strip() for item in text.split(",") if item.strip())


@dataclass(frozen=True, kw_only=True)
class CommandOptions(Options):
    """What counts as rest, and how many commands may come during it."""

    rest: str | Sequence[str] | None = option(
        None,
        "what marks doing nothing (default: the time between trials)",
        group="commands",
        metavar="EVENT,...",
    )
    false_per_minute: float = option(
        1.0,
        "commands allowed in a minute of rest (default: 1)",
        check=check_positive,
        group="commands",
        type=float,
        metavar="N",
    )


@dataclass(frozen=True, kw_only=True)
class FitOptions(CommandOptions, Preprocessing):
    """The options of :func:`fit_model`."""

    causal: bool = option(
        True,
        "filter forwards only, as live use must (the default)",
        group="fitting",
        action=argparse.BooleanOptionalAction,
    )
    donors: Any = option(
        None,
        "'hands' for built-in knowledge of left against right hand, a file saved with --as-donors, "
        "or other subjects' recordings, read with the same flags as DATA",
        group="fitting",
        metavar="SOURCE",
    )
    audit: bool = option(True, "do not look for confounds", group="fitting")


def _step(group: str) -> Any:
    help = "between decisions (default: 0.1)"
    return option(0.1, help, check=check_positive, group=group, type=float, metavar="SECONDS")


def _adapt(group: str) -> Any:
    return option(False, "follow drift, from the earlier signal and without its labels", group=group)


@dataclass(frozen=True, kw_only=True)
class CommandStudyOptions(CommandOptions):
    """The options of :func:`evaluate_commands` that :func:`wgtcsp.evaluate` does not have."""

    pipelines: Any = option(
        ("wcsp-lda", "csp-lda", "ts-lr"),
        "names or YAML files, as for evaluate (default: wcsp-lda,csp-lda,ts-lr)",
        group="commands",
        type=parse_names,
        metavar="NAME,...",
    )
    step: float = _step("commands")
    last: bool = option(False, "replay only each subject's last run", group="commands")


@dataclass(frozen=True, kw_only=True)
class PredictOptions(Options):
    """The options of :func:`predict_trials`."""

    adapt: bool = _adapt("predicting")


def _check_window(name: str, value: Any) -> float | Span | None:
    return check_positive(name, value) if np.ndim(value) == 0 else ReadOptions(window=value).window


@dataclass(frozen=True, kw_only=True)
class DecoderOptions(Options):
    """The options of :class:`LiveDecoder`."""

    step: float = _step("sliding")
    adapt: bool = _adapt("sliding")
    band: Span | None = option(
        None,
        "a band-pass in Hz, for a model that holds none",
        check=check_band,
        group="sliding",
        type=parse_span,
        metavar="LOW,HIGH",
    )
    window: float | Span | None = option(
        None,
        "the window's length, or a trial's START,END (default: the model's)",
        check=_check_window,
        group="sliding",
        metavar="SECONDS",
    )


@dataclass(frozen=True, kw_only=True)
class StreamOptions(Options):
    """The options of :meth:`LiveDecoder.stream`."""

    name: str | None = option(None, "the stream to read (default: the only one of EEG)", group="streams")
    ch_names: Sequence[str] | None = option(
        None, "in place of the stream's own", group="streams", type=parse_names, metavar="NAME,..."
    )
    unit: str | None = option(
        None,
        "convert from this unit to volts (default: the stream's own)",
        check=lambda _, value: ReadOptions(unit=value).unit,
        group="streams",
        metavar="V|mV|uV",
    )
    outlet: str = option(
        "wgtcsp",
        "the stream to publish, with the commands as NAME-commands (default: %(default)s)",
        group="streams",
        metavar="NAME",
    )
    timeout: float = option(
        30.0,
        "how long to wait for the stream at first (default: 30)",
        check=check_positive,
        group="streams",
        type=float,
        metavar="SECONDS",
    )
    duration: float | None = option(
        None,
        "then stop (default: on Ctrl-C)",
        check=check_positive,
        group="streams",
        type=float,
        metavar="SECONDS",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.outlet or self.name in (self.outlet, f"{self.outlet}-commands"):
            raise ValueError("`outlet` needs a name of its own.")


@dataclass(frozen=True, kw_only=True)
class PlayOptions(Options):
    """The options of :func:`play`."""

    name: str = option("wgtcsp-play", "the stream to publish (default: %(default)s)", group="playing")
    duration: float | None = option(
        None,
        "then stop (default: at DATA's end, or on Ctrl-C)",
        check=check_positive,
        group="playing",
        type=float,
        metavar="SECONDS",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.name:
            raise ValueError("The stream needs a `name`.")
