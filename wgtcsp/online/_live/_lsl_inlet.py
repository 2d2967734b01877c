"""Finding an LSL stream, and following it through stalls and restarts."""

import time
import warnings
from contextlib import suppress
from typing import Any

import numpy as np

from wgtcsp._types import Array

_POLL = 0.1  # seconds in one call of liblsl, during which Ctrl-C has to wait
_SEARCH = 1.0  # seconds of one search; liblsl can miss streams in less than half of it
_CONNECT = 5.0  # seconds for a stream that was found to answer
_PULL = 1024  # samples
_STALL = 2.0  # seconds without a sample; no amplifier holds its chunks back so long


class Inlet:
    """The stream of that ``name``, or else the only one of EEG. ``lsl`` is ``mne_lsl.lsl``."""

    def __init__(self, lsl: Any, name: str | None) -> None:
        self._lsl, self._name = lsl, name
        self._inlet: Any = None
        self._silent = False
        self._heard = 0.0
        self.info: Any = None  # the latest connection's description

    def wait(self, timeout: float) -> None:
        """Connect for the first time."""
        deadline = time.monotonic() + timeout
        while True:
            seen = self._lsl.resolve_streams(_SEARCH)
            found = self._suitable(seen)
            if len(found) > 1:
                raise ValueError(
                    f"Several streams fit: {_listing(found)}. Choose one by a `name` of its own."
                )
            if found and self._connect(found[0]):
                return
            if time.monotonic() > deadline:
                wanted = f"named {self._name!r} with a regular rate" if self._name else "of EEG"
                raise TimeoutError(
                    f"No LSL stream {wanted} appeared in {timeout:g} s; found {_listing(seen) or 'none'}. "
                    "Start it, or check `name` and the firewall."
                )

    def pull(self) -> tuple[Array, Array]:
        """What has arrived, ``(n_channels, n_times)``, and its time stamps; perhaps nothing."""
        try:
            if self._inlet is not None and len((chunk := self._read())[1]):
                if self._silent:
                    warnings.warn(f"The stream {self._name!r} is back.", stacklevel=2)
                self._heard, self._silent = time.monotonic(), False
                return chunk
        except TimeoutError:  # of the clocks' synchronization
            pass
        except RuntimeError:  # mne-lsl's error for a lost stream is not public
            self.close()
        if self._inlet is None or time.monotonic() - self._heard > _STALL:
            self._look_for_restart()
        return np.empty((0, 0)), np.empty(0)

    def close(self) -> None:
        """Drop the connection."""
        self._inlet = None

    def _read(self) -> tuple[Array, Array]:
        # A pull waits until it is full, so wait for one sample, then take all that is there.
        parts = [tuple(map(np.copy, self._inlet.pull_chunk(_POLL, max_samples=1)))]
        while len(parts) == 1 or len(parts[-1][1]) == _PULL:  # copies, as mne-lsl reuses its buffers
            parts.append(tuple(map(np.copy, self._inlet.pull_chunk(0.0, max_samples=_PULL))))
        samples, stamps = map(np.concatenate, zip(*parts, strict=True))
        return samples.T, stamps

    def _look_for_restart(self) -> None:
        if not self._silent:
            self._silent = True
            state = "was lost" if self._inlet is None else "has stalled"
            warnings.warn(f"The stream {self._name!r} {state}; waiting for it.", stacklevel=2)
        for found in self._suitable(self._lsl.resolve_streams(_SEARCH)):
            is_new = self._inlet is None or found.uid != self.info.uid
            if is_new and self._connect(found):
                return

    def _suitable(self, seen: list[Any]) -> list[Any]:
        signals = [each for each in seen if each.sfreq > 0 and each.dtype != "string"]
        if self._name:
            return [each for each in signals if each.name == self._name]
        # mne-lsl gives no type to a stream that also has a stimulus channel.
        eeg, untyped = ([each for each in signals if each.stype.casefold() == kind] for kind in ("eeg", ""))
        return eeg or untyped

    def _connect(self, found: Any) -> bool:
        # liblsl's own recovery needs a source ID, and would hide the restart from the filters.
        inlet = self._lsl.StreamInlet(found, recover=False, processing_flags=["clocksync"])
        with suppress(TimeoutError, RuntimeError):  # it has gone again
            inlet.time_correction(_CONNECT)  # the first takes long, and samples would queue meanwhile
            inlet.open_stream(_CONNECT)
            self.info = inlet.get_sinfo(_CONNECT)
            self._inlet, self._name, self._heard = inlet, found.name, time.monotonic()
        return self._inlet is inlet


def _listing(streams: list[Any]) -> str:
    return ", ".join(
        sorted(f"{each.name!r} ({each.stype or 'no type'}, {each.sfreq:g} Hz)" for each in streams)
    )
