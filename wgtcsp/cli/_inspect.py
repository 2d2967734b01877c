"""``wgtcsp inspect``: what is in the recordings, and which trials the other commands would take."""

import argparse
import textwrap

from wgtcsp.cli._data_options import add_data_arguments, read_options
from wgtcsp.cli._messages import with_flags
from wgtcsp.datasets import find_subjects, inspect_subjects

_WIDTH = 110


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_data_arguments(parser)


def run(args: argparse.Namespace) -> int:
    """Print a block per subject. The status is 1 if one of them cannot be used."""
    subjects = find_subjects(args.data, read_options(args))
    kind = " of synthetic data" if subjects[0].synthetic else ""
    print(f"{len(subjects)} subject{'s' * (len(subjects) > 1)}{kind}")
    status = 0
    channels_before = ""
    for found in inspect_subjects(subjects):
        print(f"\n{found.subject}")
        for heading, text in found.facts:
            if heading == "channels":
                channels_before, text = text, "as above" if text == channels_before else text
            _print_field(heading, with_flags(text, args.flags))
        status |= found.status == "error"
    return status


def _print_field(heading: str, text: str) -> None:
    indent = f"  {heading:<10}"
    wrapper = textwrap.TextWrapper(
        _WIDTH, indent, " " * len(indent), break_long_words=False, break_on_hyphens=False
    )
    print(wrapper.fill(text))
