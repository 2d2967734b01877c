"""``wgtcsp stream``: run a saved model live, from one Lab Streaming Layer stream into another."""

import argparse
import math
import shutil
import sys
from contextlib import closing, suppress
from typing import Any

from wgtcsp.cli._model_options import add_model_file, add_sliding_arguments, decoder_from
from wgtcsp.cli._run_options import comma_list

NO_COMMANDS = "This model gives no commands. They need a new 'wgtcsp fit' on recordings with rest in them."
_BAR = 10  # characters
_CLEAR_LINE = "\r\x1b[K"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_file(parser)
    group = parser.add_argument_group("streams")
    group.add_argument("--name", help="the stream to read (default: the only one of EEG)")
    group.add_argument("--ch-names", type=comma_list, metavar="NAME,...", help="in place of the stream's own")
    group.add_argument(
        "--unit", metavar="V|mV|uV", help="convert from this unit to volts (default: the stream's own)"
    )
    group.add_argument(
        "--outlet",
        default="wgtcsp",
        metavar="NAME",
        help="the stream to publish, with the commands as NAME-commands (default: %(default)s)",
    )
    group.add_argument(
        "--timeout",
        type=float,
        default=30.0,
        metavar="SECONDS",
        help="how long to wait for the stream at first (default: %(default)g)",
    )
    group.add_argument("--duration", type=float, metavar="SECONDS", help="then stop (default: on Ctrl-C)")
    add_sliding_arguments(parser).add_argument(
        "--window",
        metavar="SECONDS",
        help="the window's length, or a trial's START,END (default: the model's)",
    )


def run(args: argparse.Namespace) -> int:
    decoder = decoder_from(args, "stream MODEL")
    options = {name: getattr(args, name) for name in ("outlet", "duration", "timeout", "unit", "ch_names")}
    decisions, count, commands = decoder.stream(args.name, **options), 0, 0
    if not decoder.gives_commands:
        print(NO_COMMANDS, file=sys.stderr)
    print(f"Waiting for the stream, to publish {args.outlet!r}. Ctrl-C stops.", file=sys.stderr, flush=True)
    on_screen = sys.stdout.isatty()
    with suppress(KeyboardInterrupt), closing(decisions):  # Ctrl-C is how a session ends, and no failure
        for decision in decisions:
            count, commands = count + 1, commands + (decision.command is not None)
            print(_screen(decision, decoder.classes) if on_screen else _line(decision), end="", flush=True)
    print(_CLEAR_LINE * on_screen, end="", flush=True)
    print(f"Published {count} decisions" + f" and {commands} commands" * bool(commands), file=sys.stderr)
    return 0


def _line(decision: Any) -> str:
    """For a file or a pipe."""
    command = "" if decision.command is None else f"  command {decision.command}"
    probability = decision.probabilities.max()
    return f"{decision.time:.3f}  {decision.predicted}  p {probability:.2f}{_state(decision)}{command}\n"


def _screen(decision: Any, classes: Any) -> str:
    """Bars that are redrawn in place, below a line for each command."""
    command = "" if decision.command is None else f"{decision.time:.1f}  command {decision.command}\n"
    state, width = _state(decision), shutil.get_terminal_size().columns - 1
    size = max(
        1, min(_BAR, (width - len(state) - sum(len(str(name)) + 5 for name in classes)) // len(classes))
    )
    shares = zip(classes, decision.probabilities, strict=True)
    bars = "  ".join(f"{name} [{'#' * round(size * share):<{size}}]" for name, share in shares)
    return f"{_CLEAR_LINE}{command}{(bars + state)[:width]}\r"


def _state(decision: Any) -> str:
    trust = "" if math.isnan(decision.trust) else f"  trust {decision.trust:.2f}"
    return f"{trust}{f' ({decision.channel})' * bool(decision.channel)}  lag {decision.lag:.2f} s"
