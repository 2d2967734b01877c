"""``wgtcsp stream``: run a saved model live, from one Lab Streaming Layer stream into another."""

import argparse
import math
import sys
from contextlib import closing, suppress
from typing import Any

from wgtcsp.cli._model_options import add_model_file, add_sliding_arguments, decoder_from
from wgtcsp.cli._run_options import comma_list


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_file(parser)
    group = parser.add_argument_group("streams")
    group.add_argument("--name", help="the stream to read (default: the only one of EEG)")
    group.add_argument("--ch-names", type=comma_list, metavar="NAME,...", help="in place of the stream's own")
    group.add_argument(
        "--unit", metavar="V|mV|uV", help="convert from this unit to volts (default: the stream's own)"
    )
    group.add_argument(
        "--outlet", default="wgtcsp", metavar="NAME", help="the stream to publish (default: %(default)s)"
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
    decisions, count = decoder.stream(args.name, **options), 0
    print(f"Waiting for the stream, to publish {args.outlet!r}. Ctrl-C stops.", file=sys.stderr, flush=True)
    with suppress(KeyboardInterrupt), closing(decisions):  # Ctrl-C is how a session ends, and no failure
        for decision in decisions:
            count += 1
            print(_line(decision), flush=True)
    print(f"Published {count} decisions", file=sys.stderr)
    return 0


def _line(decision: Any) -> str:
    trust = "" if math.isnan(decision.trust) else f"  trust {decision.trust:.2f}"
    blamed = f" ({decision.channel})" * bool(decision.channel)
    return f"{decision.time:.3f}  {decision.predicted}  p {decision.probabilities.max():.2f}{trust}{blamed}"
