"""Whatever MNE reads, with BIDS sidecars where there are any."""

import copy
import gzip
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd

from wgtcsp import _limits
from wgtcsp._types import Array
from wgtcsp.datasets import _recording
from wgtcsp.datasets._channels import kind_by_name, standard_names
from wgtcsp.datasets._formats._arrays._mat import read_mat
from wgtcsp.datasets._formats._arrays._npz import MAX_DEFLATE_RATIO
from wgtcsp.datasets._formats._bids import is_bids, open_bids
from wgtcsp.datasets._formats._marks import BREAK, matching, with_notes
from wgtcsp.datasets._formats._reader import Reader, RecordingFile, reading
from wgtcsp.datasets._formats._triggers import marker_events
from wgtcsp.datasets._options import ReadOptions
from wgtcsp.datasets._recording import GROUP_NAMES, MARKED_BAD, Recording, as_text, event_table, listing
from wgtcsp.preprocessing import good_data_channels, match_channels, standard_name

_LOST_DATA = re.compile(r"does not match the file size|Invalid tag")
_LOST_EVENTS = re.compile(r"Omitted \d+ annotation")
_UNKNOWN_TYPE = re.compile(r'mapping found for channel type "(.*)"\. Type of channel "(.*)" will be')
_HOLDS_EPOCHS = re.compile(r"No raw data in|number of trials is")
_Codes = Callable[[Any, int], tuple[Array, float]]
_BIOSEMI_TRIGGER_BITS = 0xFFFF  # the higher bits of Status report on the amplifier


def read(file: RecordingFile, options: ReadOptions) -> list[Recording]:
    """Read the header and the events; the samples wait until they are asked for."""
    path, name = file.path, file.path.name.casefold()
    read_epochs: Callable[..., Any] | None = None
    if name.endswith(".gz"):
        _check_expanded_size(path)
    if name.endswith((".fif", ".fif.gz")):
        read_epochs = partial(mne.read_epochs, preload=False)
    elif name.endswith(".set"):
        variables = read_mat(path, lambda name: True)  # which checks its sizes too
        read_epochs = mne.read_epochs_eeglab
    try:
        raw, notes = open_raw(path, options, mne.io.read_raw)
    except (TypeError, ValueError) as error:  # the ending does not tell a recording from its epochs
        if "Unsupported file type" in str(error):
            raise ValueError(
                f"{path}: wgtcsp does not read files with this ending. Unpack it if it is an archive; "
                "otherwise save it as .edf, .fif, .npz (X, y, sfreq) or .csv."
            ) from error
        if read_epochs is None or not _HOLDS_EPOCHS.search(str(error)):
            raise
        if options.stim_channel:
            raise ValueError(f"{path} holds cut trials, so `stim_channel` does not apply.") from None
        with _only_warnings_of_lost_data(path):
            trials = from_epochs(read_epochs(path), str(path))
        return [_labelled_at_zero(trials, variables) if name.endswith(".set") else trials]
    return [from_raw(raw, str(path), options, notes)]


def open_raw(
    path: Path,
    options: ReadOptions,
    read_raw: Callable[..., Any],
    notes: pd.DataFrame | None = None,
    **settings: Any,
) -> tuple[Any, pd.DataFrame]:
    """A recording and its annotations, unless ``notes`` are those. In BIDS, the sidecars take their place."""
    with _only_warnings_of_lost_data(path, events_too=notes is None and not is_bids(path)):
        raw = read_raw(path, **settings)
        notes = annotations_of(raw) if notes is None else notes
        if not is_bids(path):
            return raw, notes
        raw, listed = open_bids(path, settings, options)
    # The sidecar lists the events; where the signal breaks is still a fact of the file.
    return raw, notes if listed is None else pd.concat([listed, notes[matching(notes, BREAK)]])


def annotations_of(raw: Any) -> pd.DataFrame:
    """A recording's annotations as events."""
    notes = raw.annotations
    events = event_table(map(_unescaped, notes.description), notes.onset - raw.first_time, notes.duration)
    return events[events["label"] != ""]


def trigger_codes(raw: Any, pick: int) -> tuple[Array, float]:
    """The values of a stimulus channel, and their rate."""
    values = np.nan_to_num(raw.get_data([pick], verbose="error")[0])
    if raw.get_channel_types()[pick] == "eeg" and np.abs(values).max() < 0.5:
        values = values * 1e6  # MNE took the codes for microvolts
    return values, raw.info["sfreq"]


def from_raw(
    raw: Any, source: str, options: ReadOptions, notes: pd.DataFrame, triggers: _Codes | None = trigger_codes
) -> Recording:
    """Describe a continuous recording. Without ``triggers``, the ``notes`` are its only events."""
    _recording.check_size(source, 1, len(raw.ch_names), raw.n_times)
    if not all(projector["active"] for projector in raw.info["projs"]):  # as mne.Epochs would
        raw = raw.copy().apply_proj(verbose="error")
    read, facts = _reader(raw, source), _describe(raw.info)
    recording = Recording(source=source, n_times=int(raw.n_times), events=notes, read=read, **facts)
    recording = with_notes(recording, notes, options)
    if triggers is None:
        return recording
    events, left_out = recording.events, dict(recording.left_out)
    for pick in _trigger_channels(raw, recording.ch_names, source, options):
        left_out[recording.ch_names[pick]] = "stimulus"
        values, rate = triggers(raw, pick)
        codes = np.rint(np.nan_to_num(values).clip(-(2**31), 2**31)).astype(np.int64)
        codes &= _BIOSEMI_TRIGGER_BITS if source.casefold().endswith(".bdf") else -1
        events = _add_triggers(events, marker_events(source, codes, rate, options), recording.sfreq, options)
    return replace(recording, events=events.reset_index(drop=True), left_out=left_out)


def _check_expanded_size(path: Path) -> None:
    """gzip states its size only modulo 4 GiB, so it has to be counted, unless it cannot be too much."""
    if path.stat().st_size * MAX_DEFLATE_RATIO > _limits.MAX_BYTES:
        with gzip.open(path) as file:
            while file.read(2**24):
                _limits.check_limits(str(path), n_bytes=file.tell())


@contextmanager
def _only_warnings_of_lost_data(path: Path, *, events_too: bool = True) -> Iterator[None]:
    """MNE remarks on file names, dates and filters; only lost samples, events or channels matter here."""
    with warnings.catch_warnings(record=True) as caught, mne.use_log_level("warning"):
        warnings.simplefilter("always")
        yield
    messages = [str(warning.message) for warning in caught]
    if any(_LOST_DATA.search(text) or (events_too and _LOST_EVENTS.search(text)) for text in messages):
        warnings.warn(f"{path} is not as long as it says, and may have been cut short.", stacklevel=2)
    unknown = [found for text in messages if (found := _UNKNOWN_TYPE.search(text))]
    if maybe_eeg := [f"{found[2]} ({found[1]!r})" for found in unknown if not kind_by_name(found[2])]:
        warnings.warn(
            f"{path}: its sidecar gives {listing(maybe_eeg)} a type that MNE does not know. If that is EEG, "
            "correct the type in channels.tsv, or it is left out unless `channels` names it.",
            stacklevel=2,
        )


def from_epochs(epochs: Any, source: str, *, labels_in_metadata: bool = False) -> Recording:
    """Describe trials that are already cut. Their metadata has the labels if their events have none."""
    # EEGLAB names a trial by all the events in it, which may be one event twice.
    names = {code: "/".join(dict.fromkeys(name.split("/"))) for name, code in epochs.event_id.items()}
    labels = [_unescaped(names[code]) for code in epochs.events[:, 2]]
    metadata = pd.DataFrame() if epochs.metadata is None else epochs.metadata
    if "label" in metadata and (labels_in_metadata or len(set(labels)) == 1):
        labels = list(metadata["label"])
    columns = {key: list(map(as_text, metadata[key])) for key in (*GROUP_NAMES, "file") if key in metadata}
    onsets, is_clock = _epoch_onsets(epochs, metadata)
    events = event_table(labels, onsets, **columns)
    runs = [events[name] for name in GROUP_NAMES if name in events] or np.zeros(len(events))
    in_order = is_clock and not (events["onset"].groupby(runs).diff() < 0).any()
    return Recording(
        source=source,
        n_times=len(epochs.times),
        events=events,
        read=_reader(epochs, source),
        tmin=float(epochs.tmin),
        order="recorded" if in_order else "stored",
        **_describe(epochs.info),
    )


def _labelled_at_zero(trials: Recording, variables: dict[str, Array]) -> Recording:
    """MNE names an EEGLAB trial by every event in it, even a neighbour's cue. Its own is at time 0."""
    fields = {name.removeprefix("EEG."): values.ravel() for name, values in variables.items()}
    types, latencies = fields.get("event.type", ()), fields.get("event.latency", np.empty(0))
    rows, samples = np.divmod(latencies.astype(float) - 0.5, trials.n_times)
    at_zero = np.abs(samples - 0.5 + (trials.tmin or 0) * trials.sfreq) < 1.5
    own = pd.Series(map(as_text, types), dtype=object)[at_zero if len(types) == len(rows) else []]
    labels = own.groupby(rows[own.index].astype(int)).agg(lambda names: "/".join(dict.fromkeys(names)))
    if labels.nunique() < 2:  # locked to a mark that they all share, with the class at another time
        return trials
    labels = labels.reindex(trials.events.index, fill_value="")
    mixed = ["/" in label and set(label.split("/")) <= set(labels) for label in labels]
    trials = replace(trials, events=trials.events.assign(label=labels))
    return trials.without(np.array(mixed), _recording.CONTRADICTORY)


def _epoch_onsets(epochs: Any, metadata: pd.DataFrame) -> tuple[Array, bool]:
    """Each trial's onset in seconds, and whether a clock gave it."""
    if "onset" in metadata:
        onsets = pd.to_numeric(metadata["onset"], errors="coerce").to_numpy(float)
        if np.isfinite(onsets).all():
            return onsets, False
    samples, sfreq = epochs.events[:, 0], epochs.info["sfreq"]
    if np.ptp(samples) < len(samples):  # only numbered, as EpochsArray does by default
        return (samples - samples.min()) * len(epochs.times) / sfreq, False
    # Events count samples at the rate of the recording, which decimation does not change, and which
    # MNE shows only in how it places an annotation.
    marked = copy.copy(epochs).set_annotations(mne.Annotations(0, 1e9, "all"), verbose="error")
    onsets = np.array([-notes[0][0] for notes in marked.get_annotations_per_epoch()])
    return onsets, not isinstance(epochs, mne.EpochsArray)


def _unescaped(label: str) -> str:
    """MNE writes the letters that Latin-1 lacks into FIF as ``&#54620;``, and does not read them back."""
    return re.sub(r"&#(\d{3,6});", lambda code: chr(int(code[1])) if int(code[1]) > 255 else code[0], label)


def _reader(opened: Any, source: str) -> Callable[[list[int]], Array]:
    def read(picks: list[int]) -> Array:
        with reading(source), np.errstate(all="ignore"):
            return opened.get_data(picks, verbose="error")

    return read


def _describe(info: Any) -> dict[str, Any]:
    names = standard_names(info["ch_names"])
    types = info.get_channel_types()
    good = data = set(good_data_channels(info))
    if eeg := {pick for pick in good if types[pick] == "eeg"}:  # MEG and EEG differ in unit by far
        good = eeg
    bad = {pick for pick, name in enumerate(info["ch_names"]) if name in info["bads"]}
    reasons = {"stim": "stimulus", "eog": "EOG", "ecg": "ECG", "emg": "EMG", "mag": "MEG", "grad": "MEG"}
    locations = {name: channel["loc"][:3] for name, channel in zip(names, info["chs"], strict=True)}
    return {
        "ch_names": names,
        "sfreq": float(info["sfreq"]),
        "date": info["meas_date"],
        "band": (float(info["highpass"] or 0.0), float(info["lowpass"] or np.inf)),
        "ch_types": {names[pick]: types[pick] for pick in sorted(data)},
        "left_out": {
            name: MARKED_BAD if pick in bad else reasons.get(types[pick], types[pick])
            for pick, name in enumerate(names)
            if pick not in good
        },
        "positions": {name: xyz for name, xyz in locations.items() if np.isfinite(xyz).all() and xyz.any()},
    }


def _trigger_channels(raw: Any, names: list[str], source: str, options: ReadOptions) -> list[int]:
    if options.stim_channel:
        return match_channels(names, [standard_name(options.stim_channel)], source)
    types = raw.get_channel_types()
    picks = [n for n, name in enumerate(names) if types[n] == "stim" or kind_by_name(name) == "stimulus"]
    # Where one channel sums up the others' bits, they would only repeat it.
    return [pick for pick in picks if names[pick] in ("STI 014", "STI101")][:1] or picks


def _add_triggers(
    events: pd.DataFrame, triggers: pd.DataFrame, sfreq: float, options: ReadOptions
) -> pd.DataFrame:
    if options.events is None and not options.stim_channel and events["label"].nunique() > 1:
        # Where an annotation already names the trial, its trigger is not another event.
        annotated = np.rint(events["onset"].to_numpy() * sfreq)[:, np.newaxis] + [-1, 0, 1]
        triggers = triggers[~np.isin(np.rint(triggers["onset"] * sfreq), annotated)]
    return triggers if options.stim_channel else pd.concat([events, triggers])


def _people(file: RecordingFile, options: ReadOptions) -> list[Any]:
    return list(read(file, options)[0].events.get("subject", []))


_SUFFIXES = ".fif .fif.gz .vhdr .set .cnt .mff .cdt .nedf .nxe .lay .ds .sqd .con"
READER = Reader(tuple(_SUFFIXES.split()), read, people=_people)
