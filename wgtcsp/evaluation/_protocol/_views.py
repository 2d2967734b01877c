"""Narrower bands and shorter windows of a subject's trials."""

from dataclasses import dataclass, replace
from itertools import pairwise, product

import numpy as np

from wgtcsp.evaluation._protocol._settings import PROTOCOLS, Settings, Span
from wgtcsp.preprocessing import ChebyshevBandpass, Trials

_RHYTHM_EDGES = (4.0, 8.0, 13.0, 20.0, 30.0, 45.0, 70.0, 100.0, 150.0)  # theta to high gamma
N_EVEN_BANDS = 6  # as in MOABB's filter-bank paradigms
_NARROWEST_HZ = 2  # a narrower filter rings for much of a trial
_SUB_BAND_ORDER = 3  # these filters run on cut trials, where a steeper one leaves longer transients


@dataclass(frozen=True)
class Crop:
    """A band in Hz and a window in seconds after the event; ``None`` keeps all of either."""

    band: Span | None = None
    window: Span | None = None

    def __call__(self, trials: Trials, settings: Settings) -> Trials:
        if self.window is not None:  # filtered first, so that the transients stay at the trial's ends
            return _cut(trials.cached(Crop(self.band), settings), self.window)
        if self.band is None or self.band == settings.band:
            return replace(trials)
        bandpass = ChebyshevBandpass(*self.band, order=_SUB_BAND_ORDER)
        return replace(trials, data=bandpass.filter(trials.data, trials.sfreq), band=self.band)

    def describe(self, trials: Trials) -> dict[str, float]:
        """The columns ``low``, ``high``, ``start`` and ``stop``."""
        edges = (*(self.band or pass_band(trials)), *(self.window or trials.window))
        return dict(zip(("low", "high", "start", "stop"), edges, strict=True))


def _cut(trials: Trials, window: Span) -> Trials:
    first, last = trials.window
    start, stop = (round((edge - first) * trials.sfreq) for edge in window)
    if start < 0 or stop > trials.data.shape[2] + 1 or stop - start < 2:
        raise ValueError(
            f"The trials run from {first:.4g} to {last:.4g} s, so `search_windows` cannot take "
            f"{window[0]:g} to {window[1]:g} s of them. Change it or `window`."
        )
    return replace(trials, data=trials.data[:, :, start:stop], window=list(window))


def pass_band(trials: Trials) -> Span:
    """What the trials may hold: everything up to the Nyquist frequency, if no filter is known."""
    return trials.band or (0.0, trials.sfreq / 2)


def candidates(settings: Settings) -> list[Crop]:
    """What a nested search chooses from; empty without one."""
    if not settings.search_bands and not settings.search_windows:
        return []
    return [
        Crop(*pair) for pair in product(settings.search_bands or [None], settings.search_windows or [None])
    ]


def grid(trials: Trials, settings: Settings) -> list[Crop]:
    """The cells of accuracy over time and frequency: those of the search, or rhythms by thirds of a trial."""
    sixths = np.linspace(trials.window[0], trials.window[1], 7).round(3).tolist()
    windows = settings.search_windows or tuple(zip(sixths, sixths[2:], strict=False))
    bands = settings.search_bands or settings.filter_bank or _rhythms(trials)
    return [Crop(*pair) for pair in product(bands, windows)]


def _rhythms(trials: Trials) -> tuple[Span, ...]:
    below_nyquist = [edge for edge in _RHYTHM_EDGES if edge < trials.sfreq / 2]
    low, high = trials.band or (below_nyquist[0], below_nyquist[-1])
    inner = [edge for edge in below_nyquist if low + _NARROWEST_HZ <= edge <= high - _NARROWEST_HZ]
    return tuple(pairwise([low, *inner, high]))


def even_bands(trials: Trials) -> tuple[Span, ...]:
    """The pass band in equal parts; 8-32 Hz gives MOABB's bank of 4 Hz bands."""
    edges = np.linspace(*(trials.band or PROTOCOLS["standard"][0]), N_EVEN_BANDS + 1)
    return tuple(pairwise(edges.round(6).tolist()))


def three_bands(trials: Trials) -> tuple[Span, ...]:
    """8-13, 13-20 and 20-30 Hz; another pass band is cut in the same proportions of log frequency."""
    usual = PROTOCOLS["standard"][0]
    edges = np.interp(np.log([usual[0], 13, 20, usual[1]]), np.log(usual), np.log(trials.band or usual))
    return tuple(pairwise(np.exp(edges).round(6).tolist()))
