"""What the band-pass and the notch share: running second-order sections over trials, runs and live chunks."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
from scipy import signal

from wgtcsp._state import Floats, Number, State
from wgtcsp._types import Array
from wgtcsp._validation import check_positive
from wgtcsp.preprocessing._base import TrialTransformer, float_type, resolve_sfreq
from wgtcsp.preprocessing._trials import check_finite

_BLOCK_SAMPLES = 2**18  # filtered at once: bounds the temporary copies, and keeps them in cache


class RecursiveFilter(TrialTransformer, ABC):
    """Base of the filters that run forwards and backwards, or with ``causal`` forwards only."""

    sfreq: float | None
    causal: bool
    _passes_offset: ClassVar[bool]
    _stored: ClassVar[State] = {"sos_": Floats(None, 6), "sfreq_": Number(positive=True)}

    @abstractmethod
    def _sections(self, sfreq: float) -> Array:
        """Check the parameters and design the filter."""

    @abstractmethod
    def _both_ways(self, sos: Array, rows: Array, sfreq: float) -> Array:
        """Filter ``(n_rows, n_times)`` without delay."""

    def fit(self, X: Any, y: Any = None) -> Self:
        """Design the filter for the trials' rate.

        Parameters
        ----------
        X : array of shape (n_trials, n_channels, n_times) or mne.Epochs
        y : ignored
        """
        trials = self._fit_input(X)
        sfreq: Any = resolve_sfreq(self.sfreq, trials.sfreq)
        self.sos_ = self._design(sfreq)
        self.sfreq_: float = sfreq
        return self._fitted_on(trials)

    def transform(self, X: Any) -> Array:
        """Filter each trial by itself.

        Parameters
        ----------
        X : array of shape (n_trials, n_channels, n_times) or mne.Epochs
            A fitted channel that the Epochs mark as bad comes out as zeros, with a warning.

        Returns
        -------
        ndarray of shape (n_trials, n_channels, n_times)
        """
        trials = self._transform_input(X)
        sos = np.array(self.sos_)  # scipy refuses the read-only arrays of a memory-mapped model
        return trials.replace(data=self._apply(trials.data, sos, self.sfreq_)).to_array()

    def filter(self, data: Array, sfreq: float) -> Array:
        """Filter an array of any shape along its last axis; needs no ``fit``.

        Filtering a continuous run before cutting it keeps the filter's transients out of the trials.
        Pass this method as ``prefilter`` to :func:`wgtcsp.datasets.load_subjects` to do so.

        Parameters
        ----------
        data : array of shape (..., n_times)
        sfreq : float
            Its sampling rate in Hz.

        Returns
        -------
        ndarray of shape (..., n_times)
        """
        return self._apply(np.asarray(data), self._design(resolve_sfreq(self.sfreq, sfreq)), sfreq)

    def stream(self) -> "FilterStream":
        """Start filtering a live signal; needs ``causal=True``.

        Returns
        -------
        callable
            Call it on each ``(n_channels, n_times)`` chunk: chunks of any size come out as if the signal
            were filtered whole. One that holds NaN is refused. Call its ``reset()`` after a gap.
        """
        if not self.causal:
            raise ValueError(
                "A live filter cannot run backwards. Use causal=True, in training too, "
                "so that the model sees the same signal in both."
            )
        sos = np.array(self.sos_) if hasattr(self, "sos_") else self._design(self.sfreq)
        return FilterStream(sos, self._passes_offset)

    def _design(self, sfreq: float | None) -> Array:
        if sfreq is None:
            raise ValueError(f"{type(self).__name__} needs the sampling rate: set sfreq, or pass mne.Epochs.")
        return self._sections(check_positive("sfreq", sfreq))

    def _apply(self, data: Array, sos: Array, sfreq: float) -> Array:
        n_times = data.shape[-1]
        rows = data.reshape(-1, n_times)
        out = np.empty(rows.shape, float_type(data))
        step = max(1, _BLOCK_SAMPLES // n_times)
        for start in range(0, len(rows), step):
            block = rows[start : start + step].astype(np.float64)
            offset = block[:, :1].copy()
            block -= offset  # as if the offset had always been there: it cannot ring
            block = signal.sosfilt(sos, block) if self.causal else self._both_ways(sos, block, sfreq)
            out[start : start + step] = block + offset if self._passes_offset else block
        return out.reshape(data.shape)


class FilterStream:
    """A causal filter that keeps its state: chunks come out as if the signal were filtered whole."""

    def __init__(self, sos: Array, passes_offset: bool) -> None:
        self._sos = sos
        self._passes_offset = passes_offset
        self.reset()

    def reset(self) -> None:
        """Forget the past, as after a gap in the signal."""
        self._offset: Array | None = None
        self._state = np.empty(0)

    def __call__(self, chunk: Array) -> Array:
        """Filter the next ``(n_channels, n_times)`` samples. A refused chunk leaves the state as it was."""
        chunk = np.asarray(chunk)
        if chunk.ndim != 2 or (self._offset is not None and len(chunk) != len(self._offset)):
            n_channels = "n_channels" if self._offset is None else len(self._offset)
            raise ValueError(f"A chunk must have shape ({n_channels}, n_times), not {chunk.shape}.")
        if chunk.size == 0:
            return chunk.astype(float_type(chunk))
        check_finite(chunk[np.newaxis])
        if self._offset is None:
            self._offset = chunk[:, :1].astype(np.float64)
            self._state = np.zeros((len(self._sos), len(chunk), 2))
        filtered, self._state = signal.sosfilt(self._sos, chunk - self._offset, zi=self._state)
        if self._passes_offset:
            filtered += self._offset
        return filtered.astype(float_type(chunk), copy=False)
