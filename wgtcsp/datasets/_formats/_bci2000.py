"""BCI2000's format. MNE's reader of it lacks the channels' names and gains, and all states but one."""

import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from wgtcsp._text import listing
from wgtcsp._types import Array
from wgtcsp.datasets._channels import apply_ch_names, leave_out_non_electrodes, numbered_names, standard_names
from wgtcsp.datasets._formats import _mne
from wgtcsp.datasets._formats._common import Reader, RecordingFile, marker_events
from wgtcsp.datasets._options import ReadOptions, volts_per_unit
from wgtcsp.datasets._recording import Recording, check_rate

_SAMPLE_TYPES = {"int16": "<i2", "int32": "<i4", "float32": "<f4"}
# A state's line has its name, its length in bits, its first value, its byte and its bit.
_STATE = re.compile(r"^(\w+) (\d+) \d+ (\d+) (\d+)\s*$", re.MULTILINE)
_QUANTITY = re.compile(r"([-+.\deE]+)(.*)")


def is_bci2000(path: Path) -> bool:
    """Return whether a file has BCI2000's signature. Many other programs also end their files in .dat."""
    with path.open("rb") as file:
        return file.read(9) in (b"BCI2000V=", b"HeaderLen")


def read(file: RecordingFile, options: ReadOptions) -> list[Recording]:
    """Read a header of text, and then for each sample the channels and a vector of bits with the states."""
    path, source = file.path, str(file.path)
    if not is_bci2000(path):
        return _mne.read(file, options)
    with path.open("rb") as opened:
        layout = dict(re.findall(r"(\w+)=\s*(\S+)", opened.readline(1000).decode("ascii").lower()))
        offset, n_channels = int(layout["headerlen"]), int(layout["sourcech"])
        header = opened.read(min(offset, 2**24) - opened.tell()).decode("latin-1")  # its text is escaped
    frame = [("signal", _SAMPLE_TYPES[layout.get("dataformat", "int16")], (n_channels,))]
    frame_type = np.dtype([*frame, ("states", "u1", (int(layout["statevectorlen"]),))])
    frames = np.memmap(path, frame_type, "r", offset, (path.stat().st_size - offset) // frame_type.itemsize)

    def parameter(name: str) -> list[str]:
        """Return a parameter that has a value for each channel, or an empty list."""
        match = re.search(rf" {name}= *(?:\d+|{{.*?}}) (.*?)(?://|$)", header, re.MULTILINE)
        return match[1].split()[:n_channels] if match and not match[0].startswith(f" {name}= 0 ") else []

    def state(name: str) -> Array:
        """Return a state's value at each sample."""
        length, byte, bit = map(int, states[name])
        first_bit = 8 * byte + bit
        bits = np.unpackbits(frames["states"], axis=1, bitorder="little")[:, first_bit : first_bit + length]
        return bits @ (1 << np.arange(length))

    states = {name: position for name, *position in _STATE.findall(header)}
    rate, kilo = re.findall(r" SamplingRate= *([.\d]+)(k?)", header)[0]
    sfreq = float(rate) * (1000 if kilo else 1)
    check_rate(source, sfreq)
    if options.stim_channel and options.stim_channel not in states:
        raise ValueError(f"{path} has no state {options.stim_channel}. It has: {listing(states, 40)}.")
    usual = [options.stim_channel] if options.stim_channel else ["StimulusCode", "TargetCode"]
    cues = next(filter(np.any, (state(name) for name in usual if name in states)), np.zeros(1, int))

    gains = [_QUANTITY.findall(gain)[0] for gain in parameter("SourceChGain") or ["1"] * n_channels]
    volts = np.array([float(gain) * (volts_per_unit(unit) or 1e-6) for gain, unit in gains])
    offsets = np.array(parameter("SourceChOffset") or ["0"] * n_channels, float)
    names = [unquote(name, "latin-1") for name in parameter("ChannelNames")]
    names = names if len(names) == n_channels else numbered_names(n_channels)
    recording = Recording(
        source=source,
        ch_names=standard_names(apply_ch_names(source, names, options)),
        sfreq=sfreq,
        n_times=len(frames),
        events=marker_events(source, cues, sfreq, options).reset_index(drop=True),
        read=lambda picks: ((np.asarray(frames["signal"][:, picks]) - offsets[picks]) * volts[picks]).T,
    )
    return [leave_out_non_electrodes(recording, options)]


READER = Reader((".dat",), read, ("stim_channel", "ch_names"))
