"""A model that slides over a continuous signal."""

from collections.abc import Generator, Iterator, Sequence
from typing import Any

import numpy as np

from wgtcsp._types import Array
from wgtcsp._validation import check_positive
from wgtcsp.online._live._lsl import decode_stream
from wgtcsp.online._live._replay import Replay, replay_runs
from wgtcsp.online._live._setup import plan_sliding
from wgtcsp.online._live._slider import Slider, WindowDecision


class LiveDecoder:
    """Slide a fitted model over a continuous signal: your own chunks, a recording, or an LSL stream.

    A model from :func:`fit_model` also gives commands: one when the evidence for a task has held for long
    enough, and no other until the person has rested. A window with a trust of 0.5 or less gives none.

    No decision sees a sample after its window, and none depends on how the signal was split into chunks.
    The model's leading filters with ``causal=True`` run over the whole signal. Every other step, a
    zero-phase filter too, gets each window by itself, as in ``model.predict_proba``.

    A missing sample (NaN) repeats the one before it. A channel that misses over a tenth of a window is set
    to zero there, which ``WeightedCSPClassifier`` repairs; if all do, there is no decision.

    Parameters
    ----------
    model : estimator
        From :func:`fit_model` or :func:`wgtcsp.load_model`, or any fitted classifier of trials. It is not
        changed.
    window : float or (float, float), optional
        The window's length in seconds, or a trial's start and end, of which only the length counts. By
        default the model's; for one that records none, 0.5 to 3.5 s, with a warning.
    step : float, default 0.1
        Seconds between decisions, rounded to whole samples.
    adapt : bool, default False
        Adapt to the signal without labels, at first after every window's length of it, and later after up
        to ten. A model that gives commands adapts its classes only to windows that it takes for a task.
    band : (float, float), optional
        A causal band-pass in Hz, for a model that was fitted on filtered trials and holds no band-pass.
    sfreq : float, optional
        The rate of the chunks, for a model that does not know its own.

    Attributes
    ----------
    classes : ndarray of shape (n_classes,)
    ch_names : list of str or None
        The channels that :meth:`push` takes, if the model knows their names.
    gives_commands : bool
        Whether the model has learned rest; otherwise every ``command`` is ``None``.

    See Also
    --------
    predict_trials : One decision for each cue.

    Examples
    --------
    >>> from wgtcsp import WeightedCSPClassifier
    >>> rng = np.random.default_rng(0)
    >>> model = WeightedCSPClassifier(2, sfreq=100).fit(rng.normal(size=(20, 4, 100)), ["a", "b"] * 10)
    >>> decoder = LiveDecoder(model, window=1.0, band=(8, 30))
    >>> [decision.time for decision in decoder.push(rng.normal(size=(4, 125)))]
    [0.99, 1.09, 1.19]
    """

    def __init__(
        self,
        model: Any,
        *,
        window: float | tuple[float, float] | None = None,
        step: float = 0.1,
        adapt: bool = False,
        band: tuple[float, float] | None = None,
        sfreq: float | None = None,
    ) -> None:
        self._sliding = plan_sliding(model, window, step, adapt, band)
        self._slider = Slider(self._sliding)
        self.classes, self.ch_names = model.classes_, self._sliding.ch_names
        self.gives_commands = self._sliding.rule is not None
        if sfreq is not None:
            self._slider.connect("The input", check_positive("`sfreq`", sfreq), self.ch_names)

    def push(self, chunk: Array, times: Array | None = None) -> list[WindowDecision]:
        """Take the next samples, and decide on each window that they complete.

        Parameters
        ----------
        chunk : array of shape (n_channels, n_times)
            Unfiltered, with the channel order and the unit of the fit.
        times : array of shape (n_times,), optional
            A time for each sample. By default, seconds since the first sample that was pushed.

        Returns
        -------
        list of named tuples
            Each has the ``time`` of its window's last sample, the ``predicted`` class, ``probabilities`` in
            the order of ``classes`` (0 and 1 if the classifier has none), ``trust`` (NaN if it has none,
            and 0 over the model's amplitude limit), the name of the ``channel`` to blame or "", the
            ``command``, which is a class or ``None``, and a ``lag``, which only :meth:`stream` measures.
        """
        chunk = np.asarray(chunk)
        n_channels = self._sliding.n_channels or (len(chunk) if chunk.ndim == 2 else 0)
        if chunk.ndim != 2 or len(chunk) != n_channels or chunk.dtype.kind not in "fiu":
            raise ValueError(
                f"A chunk must be real numbers of shape ({n_channels or 'n_channels'}, n_times), "
                f"not {chunk.dtype} of shape {chunk.shape}."
            )
        if times is not None and np.shape(times) != chunk.shape[1:]:
            raise ValueError(
                f"times must have shape {chunk.shape[1:]}, one per sample, not {np.shape(times)}."
            )
        return list(self._slider.push(chunk, times))

    def reset(self) -> None:
        """Start anew after a gap in the signal: no window or evidence spans it. What was adapted is kept."""
        self._slider.reset()

    def replay(self, data: Any, **reading: Any) -> Iterator[Replay]:
        """Play continuous recordings as if they were live, as ``wgtcsp replay`` does.

        Each subject starts from ``model``. No window spans two runs or a gap, and a channel that is marked
        bad counts as missing.

        Parameters
        ----------
        data : path, str, mne.io.Raw, a list of runs, or a dict of these
            As for :func:`wgtcsp.datasets.load_subjects`.
        **reading
            As for :func:`predict_trials`.

        Yields
        ------
        named tuple
            For each run: its ``subject`` and ``source``; ``decisions``, a DataFrame of ``time``, the ``cue``
            in force then, ``predicted``, ``p_CLASS`` for each class, ``trust``, ``channel`` and the
            ``command`` or ""; and ``cues``, one of ``onset``, ``duration`` and ``label``.
            :func:`wgtcsp.report.write_replay` draws them. If the model gives commands, ``scores`` has the
            number of ``cues``, ``hits``, ``wrong`` commands, ``misses`` and ``false`` commands,
            ``rest_minutes``, ``false_per_minute``, ``median_delay`` in seconds and ``bits_per_minute``.
        """
        return replay_runs(self._sliding, data, reading)

    def stream(
        self,
        name: str | None = None,
        *,
        outlet: str = "wgtcsp",
        duration: float | None = None,
        timeout: float = 30.0,
        unit: str | None = None,
        ch_names: Sequence[str] | None = None,
    ) -> Generator[WindowDecision, None, None]:
        """Decode a Lab Streaming Layer stream and publish the decisions, as ``wgtcsp stream`` does.

        It needs the ``live`` extra, and works while you iterate, starting from ``model``. A stream that
        stalls or ends is waited for. A loss of a tenth of a second or more is a gap. If you iterate
        too slowly, windows that have waited for half a second are skipped.

        Parameters
        ----------
        name : str, optional
            The stream's name. By default the only EEG stream there is.
        outlet : str, default "wgtcsp"
            The name to publish under. A sample has ``p_CLASS`` for each class, then ``trust``, and the time
            stamp of its window's last sample. Commands go to a stream of markers, of this name followed by
            "-commands".
        duration : float, optional
            Seconds to run for, once connected. By default, without end.
        timeout : float, default 30
            Seconds to wait for the stream to appear at first.
        unit : {"V", "mV", "uV"}, optional
            Convert from this unit to volts. By default from the unit that the stream declares, unless the
            model's recordings were not in volts.
        ch_names : sequence of str, optional
            The stream's channels, in place of the names that it declares.

        Yields
        ------
        named tuple
            As from :meth:`push`, with ``time`` on this machine's LSL clock, and the seconds since then as
            ``lag``. A decision that lags by more than two seconds has no command.
        """
        return decode_stream(self._sliding, name, outlet, duration, timeout, unit, ch_names)
