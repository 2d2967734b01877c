"""Entry point: picks the command, and turns a user's mistake into one line."""

import argparse
import gc
import importlib
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from wgtcsp import __version__
from wgtcsp.cli._messages import say

# Each command is a module here with ``add_arguments(parser)`` and ``run(args) -> exit status``.
COMMANDS = {
    "evaluate": "cross-validate pipelines on recordings and write scores and a report",
    "plot": "save a figure of finished results for print",
    "inspect": "show the subjects, runs, channels and events of recordings, or describe a model",
    "fit": "calibrate a model and judge it, or collect donors, and save the result",
    "predict": "label trials with a saved model",
    "replay": "slide a saved model over a continuous recording, as it would run live",
    "stream": "run a saved model live on a Lab Streaming Layer stream",
    "play": "publish a recording, or synthetic data, as a Lab Streaming Layer stream",
    "evaluate-commands": "score the commands that pipelines would give live, on every subject",
    "reproduce": "rerun the weighted-CSP paper's Figure 4 and Table 6",
    "benchmark-optimizers": "compare the optimizers on test functions",
}
_FLAG = re.compile(r"--[a-z][a-z-]*")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"wgtcsp: error: {message} (see '{self.prog} --help')\n")


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    # No abbreviations: a later flag must not make a working command line ambiguous.
    parser = _Parser(prog="wgtcsp", description="Trial-weighted CSP for EEG.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"wgtcsp {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name in argv[:1]:  # the other commands' imports would only slow the start
            module = importlib.import_module(f"wgtcsp.cli._{name.replace('-', '_')}")
            module.add_arguments(command)
            command.set_defaults(run=module.run, flags=set(_FLAG.findall(command.format_usage())))
    return parser.parse_args(_with_negative_values_attached(argv))


def _with_negative_values_attached(argv: Sequence[str]) -> list[str]:
    """argparse would take the value in ``--window -1,2`` for a flag, but reads ``--window=-1,2``."""
    words: list[str] = []
    for word in argv:
        if words and _FLAG.fullmatch(words[-1]) and re.match(r"-\.?\d", word):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


def _parse_own_command_line() -> argparse.Namespace:
    # Parsing imports the libraries, whose objects live until exit. Looking for garbage among them, now
    # and at exit, takes a sixth of the time that workers cannot share.
    gc.disable()
    try:
        return _parse(sys.argv[1:])
    finally:
        gc.freeze()
        gc.enable()


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    flags: set[str] = set()
    try:
        args = _parse_own_command_line() if argv is None else _parse(argv)
        flags = args.flags
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say("warning", message, flags)
            return args.run(args)
    except KeyboardInterrupt:
        print("wgtcsp: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError, ImportError, MemoryError) as error:
        if os.environ.get("WGTCSP_DEBUG"):
            raise
        if isinstance(error, OSError) and error.filename and error.strerror:
            say("error", f"{error.filename2 or error.filename}: {error.strerror}.")
        else:
            say("error", error, flags)
        return 2
