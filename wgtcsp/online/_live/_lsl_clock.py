"""What a stream's time stamps say: lost samples, the real rate, and how old the signal is."""

import warnings
from collections.abc import Callable

import numpy as np

from wgtcsp._types import Array

_LOSS = 0.1  # seconds by which a sample may come later than any recent one did
_STEP_BACK = 1.0  # seconds; no jitter is so large, so the clock was set anew
_MEMORY = 10.0  # seconds of stamps that count as recent
_SHORTEST_FOR_RATE = 3.0  # seconds
_WRONG_RATE = 0.015  # 250 Hz is 0.023 from 256
_STALE = 0.5  # seconds that a window may wait for its turn
_TOO_LATE = 2.0  # seconds; by then the person has moved on
_OTHER_CLOCK = 60.0  # seconds; stamps that start further from now are not on LSL's clock


class StreamClock:
    """Compares a connection's stamps with the count of its samples.

    Jitter moves a stamp's delay, the stamp less the time that the count gives, up and down. A loss lifts it
    above every recent one, and a wrong rate tilts it.
    """

    def __init__(self, source: str, sfreq: float) -> None:
        self._source, self._sfreq = source, sfreq
        self._count = 0
        self._delays = np.empty(0)  # the recent ones, since the last gap
        self._rate_due: float = _SHORTEST_FOR_RATE * sfreq
        self._loss_reported = False

    def gaps(self, stamps: Array) -> list[int]:
        """Which of the next samples do not follow on from the one before."""
        delays = stamps - (self._count + np.arange(len(stamps))) / self._sfreq
        self._count += len(stamps)
        highest = np.maximum.accumulate(np.r_[self._delays.max(initial=-np.inf), delays])[:-1]
        before = np.r_[self._delays[-1:] if len(self._delays) else delays[:1], delays[:-1]]
        lost = np.where(np.isfinite(highest), delays - highest, 0.0)
        gaps = np.flatnonzero((lost > _LOSS) | (delays < before - _STEP_BACK)).tolist()
        settled = self._count > self._sfreq  # in the first second, a rise may be jitter not yet seen
        if settled and not self._loss_reported and lost.max() > _LOSS:
            self._loss_reported = True
            warnings.warn(
                f"{self._source} lost {lost.max():.2f} s of signal. After each loss, decisions pause for a "
                "window's length; if that happens often, check the connection.",
                stacklevel=2,
            )
        recent = delays[gaps[-1] :] if gaps else np.r_[self._delays, delays]
        self._delays = recent[-round(_MEMORY * self._sfreq) :]
        self._check_rate()
        return gaps

    def _check_rate(self) -> None:
        if self._count < self._rate_due or len(self._delays) < _SHORTEST_FOR_RATE * self._sfreq:
            return
        self._rate_due = self._count + self._sfreq
        times = np.arange(len(self._delays)) / self._sfreq
        delays = self._delays - self._delays[0]
        tilt = np.polyfit(times, delays, 1)[0]
        if abs(tilt) > max(_WRONG_RATE, np.ptp(delays - tilt * times) / times[-1]):
            self._rate_due = np.inf
            warnings.warn(
                f"{self._source} states {self._sfreq:g} Hz, but its time stamps show "
                f"{self._sfreq / (1 + tilt):.4g} Hz, which shifts the model's bands. Check the amplifier.",
                stacklevel=3,
            )


class Lateness:
    """How old the samples of the latest pull are. ``clock`` gives LSL's time."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock, self._pulled_at = clock, clock()
        self._offset: float | None = None
        self._stamps = self._due = np.empty(0)
        self._said: set[str] = set()

    def reconnected(self) -> None:
        """Another connection may have another clock."""
        self._offset = None

    def pulled(self, stamps: Array, sfreq: float) -> None:
        """Note a pull that emptied the inlet, so that these samples came after the pull before it."""
        now = self._clock()
        if len(stamps):
            first = max(self._pulled_at, now - len(stamps) / sfreq)
            self._stamps, self._due = stamps, first + np.arange(len(stamps)) / sfreq
            if self._offset is None:
                self._offset = now - stamps[0] if abs(now - stamps[-1]) > _OTHER_CLOCK else 0.0
        self._pulled_at = now

    def lag(self, stamp: float) -> float:
        """Seconds since ``stamp``. Stamps of another clock count from the first that came."""
        return max(0.0, self._clock() - float(stamp) - (self._offset or 0.0))

    def is_stale(self, start: int, index: int) -> bool:
        """Whether the pull's sample ``start + index`` has waited too long to be decided on."""
        index += start
        stale = min(self._clock() - self._due[index], self.lag(self._stamps[index])) > _STALE
        if stale:
            self._say(
                "Decisions are not keeping up with the stream, so old windows are skipped. Take them faster, "
                "or lengthen `step`."
            )
        return bool(stale)

    def too_late(self, lag: float) -> bool:
        """Whether a command would come too late to act on."""
        if lag > _TOO_LATE:
            self._say(
                f"The signal arrives more than {_TOO_LATE:g} s after its time stamps, and gives no commands "
                "while it does. Check the network and the amplifier's clock."
            )
        return lag > _TOO_LATE

    def _say(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            warnings.warn(message, stacklevel=3)
