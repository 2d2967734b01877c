"""Decoding a Lab Streaming Layer inlet into an outlet, through mne-lsl."""

import math
import time
from collections.abc import Generator, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from wgtcsp._types import Array
from wgtcsp._validation import check_option, check_positive
from wgtcsp.datasets import VOLTS_PER_UNIT
from wgtcsp.online._live._lsl_clock import Lateness, StreamClock
from wgtcsp.online._live._lsl_inlet import Inlet
from wgtcsp.online._live._lsl_layout import stream_layout
from wgtcsp.online._live._setup import Sliding
from wgtcsp.online._live._slider import Slider, WindowDecision


def decode_stream(
    sliding: Sliding,
    name: str | None,
    outlet_name: str,
    duration: float | None,
    timeout: float,
    unit: str | None,
    ch_names: Sequence[str] | None,
) -> Generator[WindowDecision, None, None]:
    """See :meth:`LiveDecoder.stream`. Mistakes are refused now, and not at the first decision."""
    seconds = math.inf if duration is None else check_positive("`duration`", duration)
    check_positive("`timeout`", timeout)
    check_option("`unit`", unit, [None, *VOLTS_PER_UNIT])
    if not outlet_name or name in (outlet_name, f"{outlet_name}-commands"):
        raise ValueError("`outlet` needs a name of its own.")
    lsl = import_lsl()

    def decisions() -> Generator[WindowDecision, None, None]:
        inlet, outlets = Inlet(lsl, name), {}
        try:
            # Every outlet listens for searches on one port, and a search that is sent to this machine alone
            # reaches only the newest. So ours must not exist until the amplifier has been found.
            inlet.wait(timeout)
            if sliding.rule:
                outlets["commands"] = marker_outlet(lsl, f"{outlet_name}-commands")
            outlets["decisions"] = _outlet(lsl, outlet_name, sliding.model.classes_)
            for decision in _decode(sliding, inlet, Lateness(lsl.local_clock), seconds, unit, ch_names):
                if decision.command is not None:
                    outlets["commands"].push_sample([str(decision.command)], decision.time)
                outlets["decisions"].push_sample(
                    np.append(decision.probabilities, decision.trust), decision.time
                )
                yield decision
        finally:
            inlet.close()
            outlets.clear()  # mne-lsl closes one with its last reference, which a traceback would keep

    return decisions()


def _decode(
    sliding: Sliding,
    inlet: Inlet,
    lateness: Lateness,
    seconds: float,
    unit: str | None,
    ch_names: Sequence[str] | None,
) -> Iterator[WindowDecision]:
    slider, info, deadline = Slider(sliding), None, time.monotonic() + seconds
    while time.monotonic() < deadline:
        if inlet.info is not info:
            info, source = inlet.info, f"The stream {inlet.info.name!r}"
            layout, clock = stream_layout(info, sliding, unit, ch_names), StreamClock(source, info.sfreq)
            slider.connect(source, info.sfreq, layout.ch_names)
            lateness.reconnected()
        samples, stamps = inlet.pull()
        lateness.pulled(stamps, info.sfreq)
        if not len(stamps):
            continue
        samples = samples[layout.picks] * layout.scales
        for index, (start, stop) in enumerate(pairwise([0, *clock.gaps(stamps), len(stamps)])):
            if index:
                slider.reset()
            is_stale = partial(lateness.is_stale, start)
            for decision in slider.push(samples[:, start:stop], stamps[start:stop], is_stale):
                lag = lateness.lag(decision.time)
                yield decision._replace(lag=lag, command=None if lateness.too_late(lag) else decision.command)


def _outlet(lsl: Any, name: str, classes: Array) -> Any:
    names = [*(f"p_{each}" for each in classes), "trust"]
    # The rate is irregular, as a gap gives no decisions. The source ID lets readers outlive our restart.
    info = lsl.StreamInfo(name, "Decisions", len(names), 0.0, "float32", f"wgtcsp:{name}")
    info.set_channel_names(names)
    return lsl.StreamOutlet(info)


def marker_outlet(lsl: Any, name: str) -> Any:
    """A stream of single texts."""
    return lsl.StreamOutlet(lsl.StreamInfo(name, "Markers", 1, 0.0, "string", f"wgtcsp:{name}"))


def import_lsl() -> Any:
    """``mne_lsl.lsl``, which is optional."""
    try:
        from mne_lsl import lsl
    except ImportError as error:
        raise ImportError(
            "Streaming needs mne-lsl, which wgtcsp's 'live' extra brings. Install it: pip install mne-lsl"
        ) from error
    return lsl
