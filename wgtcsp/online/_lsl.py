"""Lab Streaming Layer, through mne-lsl: reading an amplifier's stream, and playing a recording as one."""

import math
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import mne
import numpy as np
from scipy import signal

from wgtcsp._options import Options, option, override, parse_names
from wgtcsp._types import Array
from wgtcsp._validation import check_positive
from wgtcsp.datasets import ContinuousRun, ReadOptions, find_subjects, standard_names, volts_per_unit
from wgtcsp.online._sliding import SlidingModel
from wgtcsp.preprocessing import match_channels

# Durations, in seconds.
_POLL = 0.1  # one call of liblsl, during which Ctrl-C has to wait
_SEARCH = 1.0  # one search; liblsl can miss streams in less than half of it
_CONNECT = 5.0  # for a stream that was found to answer
_STALL = 2.0  # without a sample; no amplifier holds its chunks back so long
_LOSS = 0.1  # by which a sample may come later than any recent one did
_STEP_BACK = 1.0  # no jitter is so large, so the clock was set anew
_RECENT = 10.0  # of the time stamps that count as recent
_MIN_FOR_RATE = 3.0  # of the time stamps from which the sampling rate is estimated
_STALE = 0.5  # that a window may wait for its turn
_TOO_LATE = 2.0  # by then the person has moved on
_OTHER_CLOCK = 60.0  # time stamps that start further from now are not on LSL's clock
_PLAYED_CHUNK = 0.04  # of signal that `play` sends at once
_PLAYED_GAP = 0.5  # that it leaves before each run, and at each break

_PULL = 1024  # samples that are taken at once
_RATE_TOLERANCE = 0.015  # 250 Hz is 0.023 from 256
_MAX_VOLTS = 5e-4  # filtered EEG is some 1e-5 V; a model that saw more was not fitted on volts


@dataclass(frozen=True, kw_only=True)
class StreamOptions(Options):
    """The options of :meth:`LiveDecoder.stream`."""

    name: str | None = option(None, "the stream to read (default: the only one of EEG)", group="streams")
    ch_names: Sequence[str] | None = option(
        None, "in place of the stream's own", group="streams", type=parse_names, metavar="NAME,..."
    )
    unit: str | None = override(
        ReadOptions,
        "unit",
        help="convert from this unit to volts (default: the stream's own)",
        group="streams",
    )
    outlet: str = option(
        "wgtcsp",
        "the stream to publish, with the commands as NAME-commands (default: %(default)s)",
        group="streams",
        metavar="NAME",
    )
    timeout: float = option(
        30.0,
        "how long to wait for the stream at first (default: %(default)s)",
        check=check_positive,
        group="streams",
        type=float,
        metavar="SECONDS",
    )
    duration: float | None = option(
        None,
        "then stop (default: on Ctrl-C)",
        check=check_positive,
        group="streams",
        type=float,
        metavar="SECONDS",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.outlet or self.name in (self.outlet, f"{self.outlet}-commands"):
            raise ValueError("`outlet` needs a name of its own.")


@dataclass(frozen=True, kw_only=True)
class PlayOptions(Options):
    """The options of :func:`play`."""

    name: str = option("wgtcsp-play", "the stream to publish (default: %(default)s)", group="playing")
    duration: float | None = override(
        StreamOptions, "duration", help="then stop (default: at DATA's end, or on Ctrl-C)", group="playing"
    )


def import_lsl() -> Any:
    """Return ``mne_lsl.lsl``, which is an optional dependency."""
    try:
        from mne_lsl import lsl
    except ImportError as error:
        raise ImportError(
            "Streaming needs mne-lsl, which wgtcsp's 'live' extra brings. Install it: pip install mne-lsl"
        ) from error
    return lsl


class Inlet:
    """Follows the stream of that ``name``, or else the only one of EEG, through stalls and restarts."""

    def __init__(self, lsl: Any, name: str | None) -> None:
        self._lsl, self._name = lsl, name
        self._inlet: Any = None
        self._silent = False
        self._last_pull = 0.0
        self.info: Any = None  # the latest connection's description

    def wait(self, timeout: float) -> None:
        """Connect for the first time."""
        deadline = time.monotonic() + timeout
        while True:
            streams = self._lsl.resolve_streams(_SEARCH)
            suitable = self._suitable(streams)
            if len(suitable) > 1:
                raise ValueError(
                    f"Several streams fit: {_describe_streams(suitable)}. Choose one by a `name` of its own."
                )
            if suitable and self._connect(suitable[0]):
                return
            if time.monotonic() > deadline:
                wanted = f"named {self._name!r} with a regular rate" if self._name else "of EEG"
                raise TimeoutError(
                    f"No LSL stream {wanted} appeared in {timeout:g} s; found "
                    f"{_describe_streams(streams) or 'none'}. Start it, or check `name` and the firewall."
                )

    def pull(self) -> tuple[Array, Array]:
        """Return what has arrived, of shape (n_channels, n_times), and its time stamps."""
        samples, stamps = np.empty((0, 0)), np.empty(0)
        try:
            if self._inlet is not None:
                samples, stamps = self._read()
        except TimeoutError:  # of the clocks' synchronization
            pass
        except RuntimeError:  # mne-lsl's error for a lost stream is not public
            self.close()
        if len(stamps):
            if self._silent:
                warnings.warn(f"The stream {self._name!r} is back.", stacklevel=2)
            self._last_pull, self._silent = time.monotonic(), False
        elif self._inlet is None or time.monotonic() - self._last_pull > _STALL:
            self._look_for_restart()
        return samples, stamps

    def close(self) -> None:
        """Drop the connection."""
        self._inlet = None

    def _read(self) -> tuple[Array, Array]:
        """Wait for one sample, since a pull waits until it is full. Then take all that is there."""
        samples, stamps = [], []
        timeout, size = _POLL, 1
        while True:
            new_samples, new_stamps = self._inlet.pull_chunk(timeout, max_samples=size)
            samples.append(new_samples.copy())  # mne-lsl reuses its buffers
            stamps.append(new_stamps.copy())
            if size == _PULL and len(new_stamps) < _PULL:
                return np.concatenate(samples).T, np.concatenate(stamps)
            timeout, size = 0.0, _PULL

    def _look_for_restart(self) -> None:
        if not self._silent:
            self._silent = True
            state = "was lost" if self._inlet is None else "has stalled"
            warnings.warn(f"The stream {self._name!r} {state}; waiting for it.", stacklevel=2)
        for stream in self._suitable(self._lsl.resolve_streams(_SEARCH)):
            is_new = self._inlet is None or stream.uid != self.info.uid
            if is_new and self._connect(stream):
                return

    def _suitable(self, streams: list[Any]) -> list[Any]:
        signals = [stream for stream in streams if stream.sfreq > 0 and stream.dtype != "string"]
        if self._name:
            return [stream for stream in signals if stream.name == self._name]
        eeg = [stream for stream in signals if stream.stype.casefold() == "eeg"]
        # mne-lsl gives no type to a stream that also has a stimulus channel.
        return eeg or [stream for stream in signals if not stream.stype]

    def _connect(self, stream: Any) -> bool:
        # liblsl's own recovery needs a source ID, and would hide the restart from the filters.
        inlet = self._lsl.StreamInlet(stream, recover=False, processing_flags=["clocksync"])
        with suppress(TimeoutError, RuntimeError):  # it has gone again
            inlet.time_correction(_CONNECT)  # the first takes long, and samples would queue meanwhile
            inlet.open_stream(_CONNECT)
            self.info = inlet.get_sinfo(_CONNECT)
            self._inlet, self._name, self._last_pull = inlet, stream.name, time.monotonic()
        return self._inlet is inlet


def _describe_streams(streams: list[Any]) -> str:
    texts = [f"{stream.name!r} ({stream.stype or 'no type'}, {stream.sfreq:g} Hz)" for stream in streams]
    return ", ".join(sorted(texts))


def match_stream(
    source: str, info: Any, sliding: SlidingModel, options: StreamOptions
) -> tuple[list[int], list[str] | None, Array]:
    """Match the stream that ``info`` describes to a model, or raise ``ValueError``.

    Returns
    -------
    picks : list of int
        The stream's channels in the model's order.
    ch_names : list of str or None
        Their names.
    gains : ndarray of shape (n_picks, 1)
        The factors that convert them as the reader of XDF would convert a recording of the stream.
    """
    given, n_channels = options.ch_names, info.n_channels
    if given and len(given) != n_channels:
        raise ValueError(f"{source} has {n_channels} channels, but `ch_names` has {len(given)}.")
    names = list(given) if given else _for_each_channel(info.get_channel_names(), n_channels)
    if names and sliding.ch_names:
        try:
            picks = match_channels(standard_names(names), standard_names(sliding.ch_names), source)
        except ValueError as error:
            raise ValueError(f"{error} If it names them otherwise, give `ch_names`.") from error
    else:
        reason = "the model has no channel names" if names else "it names no channels"
        remedy = " Name them with `ch_names`." if sliding.ch_names else ""
        if sliding.n_channels not in (None, n_channels):
            raise ValueError(
                f"{source} has {n_channels} channels and the model {sliding.n_channels}, "
                f"and {reason}.{remedy}"
            )
        warnings.warn(f"{source} is taken to be in the order of the fit, as {reason}.{remedy}", stacklevel=2)
        picks = list(range(n_channels))

    units = _for_each_channel(info.get_channel_units(), n_channels)
    if options.unit or not units or (sliding.amplitude or 0) > _MAX_VOLTS:
        units = [options.unit or "V"] * n_channels
    gains = np.array([[volts_per_unit(units[pick]) or 1.0] for pick in picks])
    return picks, sliding.ch_names or names, gains


def _for_each_channel(values: list[str | None] | None, n_channels: int) -> list[str] | None:
    """Return the values from a stream's description, or None unless it lists every channel."""
    return [value or "" for value in values] if values and len(values) == n_channels else None


class StreamClock:
    """Finds lost samples and a wrong sampling rate from the time stamps of one connection.

    The delay of sample ``i`` is ``stamp - i / sfreq``. Jitter moves it up and down, a loss lifts it above
    every recent delay, and a wrong rate gives it a slope.
    """

    def __init__(self, source: str, sfreq: float) -> None:
        self._source, self._sfreq = source, sfreq
        self._count = 0
        self._delays = np.empty(0)  # the recent ones, since the last gap
        self._rate_due: float = _MIN_FOR_RATE * sfreq
        self._loss_reported = False

    def gaps(self, stamps: Array) -> list[int]:
        """Return the indices of the next samples that do not follow on from the one before."""
        delays = stamps - (self._count + np.arange(len(stamps))) / self._sfreq
        self._count += len(stamps)
        earlier = self._delays if len(self._delays) else delays[:1]
        lost = delays - np.maximum.accumulate(np.r_[earlier.max(), delays[:-1]])
        steps_back = np.diff(delays, prepend=earlier[-1]) < -_STEP_BACK
        gaps = np.flatnonzero((lost > _LOSS) | steps_back).tolist()
        settled = self._count > self._sfreq  # in the first second, a rise may be jitter not yet seen
        if settled and not self._loss_reported and lost.max() > _LOSS:
            self._loss_reported = True
            warnings.warn(
                f"{self._source} lost {lost.max():.2f} s of signal. After each loss, decisions pause for a "
                "window's length; if that happens often, check the connection.",
                stacklevel=2,
            )
        recent = delays[gaps[-1] :] if gaps else np.r_[self._delays, delays]
        self._delays = recent[-round(_RECENT * self._sfreq) :]
        self._check_rate()
        return gaps

    def _check_rate(self) -> None:
        if self._count < self._rate_due or len(self._delays) < _MIN_FOR_RATE * self._sfreq:
            return
        self._rate_due = self._count + self._sfreq
        times = np.arange(len(self._delays)) / self._sfreq
        delays = self._delays - self._delays[0]
        slope = np.polyfit(times, delays, 1)[0]
        if abs(slope) > max(_RATE_TOLERANCE, np.ptp(delays - slope * times) / times[-1]):
            self._rate_due = np.inf
            warnings.warn(
                f"{self._source} states {self._sfreq:g} Hz, but its time stamps show "
                f"{self._sfreq / (1 + slope):.4g} Hz, which shifts the model's bands. Check the amplifier.",
                stacklevel=3,
            )


class LagMonitor:
    """Tracks how old the samples of the latest pull are. ``clock`` returns LSL's time."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock, self._pulled_at = clock, clock()
        self._offset: float | None = None  # from the stream's clock to LSL's
        self._stamps = self._arrivals = np.empty(0)
        self._warned: set[str] = set()

    def reconnected(self) -> None:
        """Note a new connection, which may have another clock."""
        self._offset = None

    def pulled(self, stamps: Array, sfreq: float) -> None:
        """Note a pull that emptied the inlet, so that these samples came after the pull before it."""
        now = self._clock()
        if len(stamps):
            first = max(self._pulled_at, now - len(stamps) / sfreq)  # the earliest that it can have arrived
            self._stamps, self._arrivals = stamps, first + np.arange(len(stamps)) / sfreq
            if self._offset is None:
                self._offset = now - stamps[0] if abs(now - stamps[-1]) > _OTHER_CLOCK else 0.0
        self._pulled_at = now

    def lag(self, stamp: float) -> float:
        """Return the seconds since ``stamp``. Stamps of another clock count from the first that came."""
        return max(0.0, self._clock() - float(stamp) - (self._offset or 0.0))

    def is_stale(self, start: int, index: int) -> bool:
        """Return whether the pull's sample ``start + index`` has waited too long to be decided on."""
        index += start
        stale = min(self._clock() - self._arrivals[index], self.lag(self._stamps[index])) > _STALE
        if stale:
            self._warn_once(
                "Decisions are not keeping up with the stream, so old windows are skipped. Take them faster, "
                "or lengthen `step`."
            )
        return bool(stale)

    def is_too_late(self, lag: float) -> bool:
        """Return whether a command would come too late to act on."""
        if lag > _TOO_LATE:
            self._warn_once(
                f"The signal arrives more than {_TOO_LATE:g} s after its time stamps, and gives no commands "
                "while it does. Check the network and the amplifier's clock."
            )
        return lag > _TOO_LATE

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, stacklevel=3)


def open_outlet(
    lsl: Any, name: str, stype: str, dtype: str, ch_names: Sequence[str] = (), sfreq: float = 0.0
) -> Any:
    """Publish a stream, by default of one channel and with an irregular rate.

    It declares no unit, so that a decoder takes the numbers as a replay would.
    """
    # The source ID lets readers outlive our restart.
    info = lsl.StreamInfo(name, stype, len(ch_names) or 1, sfreq, dtype, f"wgtcsp:{name}")
    if ch_names:
        info.set_channel_names(ch_names)
    return lsl.StreamOutlet(info)


def play(
    data: Any = None, *, name: str = "wgtcsp-play", duration: float | None = None, **reading: Any
) -> Generator[str, None, None]:
    """Publish continuous recordings as a Lab Streaming Layer stream in real time, as ``wgtcsp play`` does.

    It needs the ``live`` extra, and plays while you iterate.

    Parameters
    ----------
    data : path, str, mne.io.Raw or a list of runs, optional
        One subject's runs, which follow each other after a gap. By default :func:`simulate_run`'s synthetic
        person, without end, in other runs than that of seed 0.
    name : str, default "wgtcsp-play"
        The stream of EEG. The cues go to a stream of markers, of this name followed by "-cues".
    duration : float, optional
        Seconds to play for. By default, to the end of the recordings.
    **reading
        The fields of :class:`wgtcsp.datasets.ReadOptions`.

    Yields
    ------
    str
        Each cue's label, as it is played.

    See Also
    --------
    LiveDecoder.stream
    """
    seconds = PlayOptions(name=name, duration=duration).duration or math.inf
    if not name:
        raise ValueError("The stream needs a `name`.")
    return _play(import_lsl(), _runs_to_play(data, reading), name, seconds)


def _runs_to_play(data: Any, reading: dict[str, Any]) -> Iterator[ContinuousRun]:
    sources = map(simulate_run, count(1)) if data is None else [data]
    for source in sources:
        subjects = find_subjects(source, replace(ReadOptions(**reading), labelled=False))
        if len(subjects) > 1:
            raise ValueError(
                f"A stream is one subject's, but the data has {len(subjects)}. Choose with `subjects`."
            )
        yield from subjects[0].continuous_runs()


def _play(lsl: Any, runs: Iterator[ContinuousRun], name: str, seconds: float) -> Generator[str, None, None]:
    outlets: dict[str, Any] = {}
    deadline, sfreq = math.inf, 0.0
    try:
        for run in runs:
            if not outlets:  # the EEG last, since a search on one machine may reach only the newest outlet
                outlets["cues"] = open_outlet(lsl, f"{name}-cues", "Markers", "string")
                outlets["eeg"] = open_outlet(lsl, name, "EEG", "float64", run.ch_names, run.sfreq)
                deadline, sfreq = lsl.local_clock() + seconds, run.sfreq
            if run.sfreq != sfreq:
                raise ValueError(f"{run.source} has another rate than the first run. Give `resample`.")
            indices = np.arange(run.samples.shape[1])
            n_gaps = 1 + np.searchsorted(run.breaks, indices, "right")
            stamps = lsl.local_clock() + indices / sfreq + n_gaps * _PLAYED_GAP
            cue_stamps = np.interp(run.cues["onset"] * sfreq, indices, stamps)
            cues = sorted(zip(cue_stamps, run.cues["label"], strict=True))
            size = max(1, round(_PLAYED_CHUNK * sfreq))
            for chunk in np.split(indices, range(size, len(indices), size)):
                due = stamps[chunk[-1]]
                if due > deadline:
                    return
                time.sleep(max(0.0, due - lsl.local_clock()))
                samples = np.ascontiguousarray(run.samples[:, chunk].T)
                if len(chunk) > 1:
                    outlets["eeg"].push_chunk(samples, stamps[chunk])
                else:  # mne-lsl warns of a chunk of one
                    outlets["eeg"].push_sample(samples[0], due)
                while cues and cues[0][0] <= due:
                    stamp, label = cues.pop(0)
                    outlets["cues"].push_sample([label], stamp)
                    yield label
    finally:
        outlets.clear()  # mne-lsl closes an outlet with its last reference, which a traceback would keep


def simulate_run(seed: int = 0) -> mne.io.RawArray:
    """Make a synthetic continuous run of imagined left and right hand, to try live decoding on.

    Each of 24 cues weakens the mu rhythm over the opposite hemisphere for 4 s, and 5 s of rest follow.
    It is far easier to decode than a real person.

    Parameters
    ----------
    seed : int, default 0
        Every seed gives another run of the same person.

    Returns
    -------
    mne.io.Raw
        Eight channels at 128 Hz, with the annotations "left" and "right".
    """
    sfreq, n_cues, task, pause = 128, 24, 4.0, 5.0
    # Places on the head, from left to right and from back to front. Each hand's rhythm is on the other side.
    channels = {"FC3": (-1, 1), "FC4": (1, 1), "C3": (-1, 0), "Cz": (0, 0), "C4": (1, 0)}
    channels |= {"CP3": (-1, -1), "CP4": (1, -1), "Pz": (0, -2)}
    sources = {"right": (-1, 0), "left": (1, 0), "occipital": (0, -2.5)}

    rng = np.random.default_rng(seed)
    onsets = pause + (task + pause) * np.arange(n_cues)
    labels = rng.permutation(["left", "right"] * (n_cues // 2))
    times = np.arange(round((onsets[-1] + task + pause) * sfreq)) / sfreq
    mu = signal.butter(2, (9, 13), "bandpass", fs=sfreq, output="sos")
    data = signal.lfilter([1], [1, -0.8], rng.normal(size=(len(channels), len(times))))
    for name, place in sources.items():
        rhythm = 12 * signal.sosfilt(mu, rng.normal(size=len(times)))
        for onset in onsets[labels == name]:
            rhythm[(times > onset + 0.3) & (times < onset + task)] *= 0.3
        squared_distances = np.square(np.subtract([*channels.values()], place)).sum(axis=1)
        data += np.outer(np.exp(-squared_distances), rhythm)
    raw = mne.io.RawArray(3e-6 * data, mne.create_info([*channels], sfreq, "eeg"), verbose="error")
    return raw.set_annotations(mne.Annotations(onsets, task, labels))
