"""``wgtcsp play``: publish a recording, or a synthetic person, as a Lab Streaming Layer stream."""

import argparse
import sys
from contextlib import closing, suppress

from wgtcsp.cli._data_options import add_data_arguments
from wgtcsp.cli._model_options import reading_from
from wgtcsp.online import play


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_data_arguments(parser)
    group = parser.add_argument_group("playing")
    group.add_argument("--name", default="wgtcsp-play", help="the stream to publish (default: %(default)s)")
    group.add_argument(
        "--duration", type=float, metavar="SECONDS", help="then stop (default: at DATA's end, or on Ctrl-C)"
    )


def run(args: argparse.Namespace) -> int:
    cues = play(args.data, name=args.name, duration=args.duration, **reading_from(args))
    what = args.data or "synthetic data"
    print(f"Playing {what} as the stream {args.name!r}. Ctrl-C stops.", file=sys.stderr, flush=True)
    with suppress(KeyboardInterrupt), closing(cues):
        for label in cues:
            print(f"Cue: {label}", flush=True)
    return 0
