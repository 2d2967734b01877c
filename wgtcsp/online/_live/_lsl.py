"""Decoding a Lab Streaming Layer inlet into an outlet, through mne-lsl."""

import math
import time
from collections.abc import Generator, Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from wgtcsp._types import Array
from wgtcsp._validation import check_option, check_positive
from wgtcsp.datasets._options import VOLTS_PER_UNIT
from wgtcsp.online._live._lsl_inlet import Inlet
from wgtcsp.online._live._lsl_layout import stream_layout
from wgtcsp.online._live._setup import Sliding
from wgtcsp.online._live._slider import Slider, WindowDecision

_GAP = 0.5  # seconds between time stamps; those of wireless headsets jitter by a good part of it
_OUTLET_TYPE = "Decisions"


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
    if not outlet_name or outlet_name == name:
        raise ValueError("`outlet` needs a name of its own.")
    lsl = _import_lsl()

    def decisions() -> Generator[WindowDecision, None, None]:
        inlet, outlet = Inlet(lsl, name), _outlet(lsl, outlet_name, sliding.model.classes_)
        try:
            inlet.wait(timeout)
            for decision in _decode(sliding, inlet, time.monotonic() + seconds, unit, ch_names):
                outlet.push_sample(np.append(decision.probabilities, decision.trust), decision.time)
                yield decision
        finally:
            inlet.close()
            del outlet  # mne-lsl closes it with its last reference, which a traceback would keep

    return decisions()


def _decode(
    sliding: Sliding, inlet: Inlet, deadline: float, unit: str | None, ch_names: Sequence[str] | None
) -> Iterator[WindowDecision]:
    slider, info, previous = Slider(sliding), None, math.inf
    while time.monotonic() < deadline:
        if inlet.info is not info:
            info = inlet.info
            layout = stream_layout(info, sliding, unit, ch_names)
            slider.connect(f"The stream {info.name!r}", info.sfreq, layout.ch_names)
        samples, stamps = inlet.pull()
        if len(stamps):
            yield from _push(slider, samples[layout.picks] * layout.scales, stamps, previous)
            previous = stamps[-1]


def _push(slider: Slider, samples: Array, stamps: Array, previous: float) -> Iterator[WindowDecision]:
    gaps = np.flatnonzero(np.diff(stamps, prepend=previous) > _GAP)
    for index, (start, stop) in enumerate(pairwise([0, *gaps, len(stamps)])):
        if index:
            slider.reset()
        yield from slider.push(samples[:, start:stop], stamps[start:stop])


def _outlet(lsl: Any, name: str, classes: Array) -> Any:
    names = [*(f"p_{each}" for each in classes), "trust"]
    # The rate is irregular, as a gap gives no decisions. The source ID lets readers outlive our restart.
    info = lsl.StreamInfo(name, _OUTLET_TYPE, len(names), 0.0, "float32", f"wgtcsp:{name}")
    info.set_channel_names(names)
    return lsl.StreamOutlet(info)


def _import_lsl() -> Any:
    try:
        from mne_lsl import lsl
    except ImportError as error:
        raise ImportError(
            "Streaming needs mne-lsl, which wgtcsp's 'live' extra brings. Install it: pip install mne-lsl"
        ) from error
    return lsl
