"""``wgtcsp inspect``: what is in the recordings, and the command that evaluates them."""

import argparse
import itertools
import shlex
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from wgtcsp.cli._data_options import add_data_arguments, read_options
from wgtcsp.cli._messages import with_flags
from wgtcsp.datasets import ReadOptions, find_subjects
from wgtcsp.storage import describe_model, is_model_file, load_model

_WIDTH = 110
# What evaluate does unless it is told otherwise.
_FOLDS = 5
_BAND = (8, 30)
_OUT = "results"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_data_arguments(parser)
    parser.epilog = "DATA may also be a saved model, which is then described."


def run(args: argparse.Namespace) -> int:
    """Print a block per subject, and what to run next. The status is 1 if a subject cannot be used."""
    if args.data and is_model_file(args.data):
        print(describe_model(load_model(args.data)))
        return 0
    subjects = find_subjects(args.data, read_options(args))
    kind = " of synthetic data" if subjects[0].synthetic else ""
    print(f"{len(subjects)} subject{'s' * (len(subjects) > 1)}{kind}")
    inspections = {}
    channels_before = ""
    for subject in subjects:
        found = inspections[subject.name] = subject.inspect()
        print(f"\n{found.subject}")
        for heading, text in found.facts:
            if heading == "channels":
                channels_before, text = text, "as above" if text == channels_before else text
            _print_field(heading, with_flags(text, args.flags))
    print(f"\n{_next_step(args, inspections)}")
    return int(any(found.failed or len(found.counts) == 1 for found in inspections.values()))


def _print_field(heading: str, text: str) -> None:
    indent = f"  {heading:<10}"
    wrapper = textwrap.TextWrapper(
        _WIDTH, indent, " " * len(indent), break_long_words=False, break_on_hyphens=False
    )
    print(wrapper.fill(text))


def _next_step(args: argparse.Namespace, inspections: Mapping[str, Any]) -> str:
    usable = {
        name: found
        for name, found in inspections.items()
        if not found.failed and len(found.counts) > 1 and min(found.counts.values()) > 1
    }
    if not usable:
        return "Nothing can be evaluated yet: that needs two classes with at least two trials each."
    guess = max((found.suggestion for found in usable.values()), key=len)
    classes = next(found.counts.keys() for found in usable.values() if found.suggestion == guess)
    if windows := [found.suggestion["window"] for found in usable.values() if "window" in found.suggestion]:
        guess = guess | {"window": min(windows, key=lambda window: float(window.split(",")[1]))}
    if "events" in guess:
        usable = {name: found for name, found in usable.items() if found.counts.keys() >= classes}
    flags = {field.name: getattr(args, field.name, None) for field in fields(ReadOptions)} | guess
    if len(usable) < len(inspections):
        flags["subjects"] = ",".join(usable)
    words = [
        "wgtcsp",
        "evaluate",
        *_data(args.data),
        *_as_words(flags | _settings(args, list(usable.values()))),
    ]
    check = f", once you have checked the guess at {' and '.join(f'--{name}' for name in guess)}" * bool(
        guess
    )
    command = shlex.join(words)
    return (
        f"Next{check}:\n  {command}" if command.isprintable() else "Next: wgtcsp evaluate, with these flags."
    )


def _settings(args: argparse.Namespace, inspections: Sequence[Any]) -> dict[str, object]:
    """The flags without which evaluate would refuse these recordings."""
    settings: dict[str, object] = {}
    if (fewest := min(min(found.counts.values()) for found in inspections)) < _FOLDS:
        settings["folds"] = fewest
    if (nyquist := min(found.sfreq for found in inspections) / 2) <= _BAND[1]:
        settings["band"] = f"{min(_BAND[0], nyquist / 4):g},{0.9 * nyquist:g}"
    if args.data is not None and Path(_OUT).exists():
        settings["out"] = next(name for n in itertools.count(2) if not Path(name := f"{_OUT}-{n}").exists())
    return settings


def _data(data: str | None) -> list[str]:
    return [] if data is None else [f"./{data}" if data.startswith("-") else data]


def _as_words(flags: Mapping[str, object]) -> Iterator[str]:
    for name, value in flags.items():
        if value is not None:
            flag, text = (
                f"--{name.replace('_', '-')}",
                str(value).removesuffix(".0" * isinstance(value, float)),
            )
            yield from [f"{flag}={text}"] if text.startswith("-") else [flag, text]
