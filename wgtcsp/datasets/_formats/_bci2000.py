"""BCI2000's format. MNE's reader of it lacks the channels' names and gains, and all states but one."""

import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from wgtcsp._types import Array
from wgtcsp.datasets._channels import given_names, standard_names, without_strangers
from wgtcsp.datasets._formats import _mne
from wgtcsp.datasets._formats._reader import Reader, RecordingFile
from wgtcsp.datasets._formats._triggers import marker_events
from wgtcsp.datasets._options import ReadOptions, volts_per_unit
from wgtcsp.datasets._recording import Recording, check_rate, listing

_SAMPLE_TYPES = {"int16": "<i2", "int32": "<i4", "float32": "<f4"}
_QUANTITY = re.compile(r"([-+.\deE]+)(.*)")


def is_bci2000(path: Path) -> bool:
    """Many programs end their files in .dat."""
    with path.open("rb") as file:
        return file.read(9) in (b"BCI2000V=", b"HeaderLen")


def read(file: RecordingFile, options: ReadOptions) -> list[Recording]:
    """A header of text, and then for each sample the channels and a vector of bits that holds the states."""
    path, source = file.path, str(file.path)
    if not is_bci2000(path):
        return _mne.read(file, options)
    with path.open("rb") as opened:
        first = dict(re.findall(r"(\w+)=\s*(\S+)", opened.readline(1000).decode("ascii").lower()))
        offset, count = int(first["headerlen"]), int(first["sourcech"])
        header = opened.read(min(offset, 2**24) - opened.tell()).decode("latin-1")  # as it escapes its text
    frame = [("signal", _SAMPLE_TYPES[first.get("dataformat", "int16")], (count,))]
    frame_type = np.dtype([*frame, ("states", "u1", (int(first["statevectorlen"]),))])
    frames = np.memmap(path, frame_type, "r", offset, (path.stat().st_size - offset) // frame_type.itemsize)

    def listed(name: str) -> list[str]:
        found = re.search(rf" {name}= *(?:\d+|{{.*?}}) (.*?)(?://|$)", header, re.MULTILINE)
        return found[1].split()[:count] if found and not found[0].startswith(f" {name}= 0 ") else []

    def state(name: str) -> Array:
        length, first_bit = int(states[name][0]), 8 * int(states[name][1]) + int(states[name][2])
        bits = np.unpackbits(frames["states"], axis=1, bitorder="little")[:, first_bit : first_bit + length]
        return bits @ (1 << np.arange(length))

    states = {name: at for name, *at in re.findall(r"^(\w+) (\d+) \d+ (\d+) (\d+)\s*$", header, re.MULTILINE)}
    rate, kilo = re.findall(r" SamplingRate= *([.\d]+)(k?)", header)[0]
    check_rate(source, sfreq := float(rate) * (1000 if kilo else 1))
    if options.stim_channel and options.stim_channel not in states:
        raise ValueError(f"{path} has no state {options.stim_channel}. It has: {listing(states, 40)}.")
    usual = [options.stim_channel] if options.stim_channel else ["StimulusCode", "TargetCode"]
    cues = next(filter(np.any, (state(name) for name in usual if name in states)), np.zeros(1, int))
    gains = [_QUANTITY.findall(gain)[0] for gain in listed("SourceChGain") or ["1"] * count]
    volts = np.array([float(gain) * (volts_per_unit(unit) or 1e-6) for gain, unit in gains])
    zeros = np.array(listed("SourceChOffset") or ["0"] * count, float)
    names = [unquote(name, "latin-1") for name in listed("ChannelNames")]
    names = names if len(names) == count else [f"ch{n + 1}" for n in range(count)]
    recording = Recording(
        source=source,
        ch_names=standard_names(given_names(source, names, options)),
        sfreq=sfreq,
        n_times=len(frames),
        events=marker_events(source, cues, sfreq, options).reset_index(drop=True),
        read=lambda picks: ((np.asarray(frames["signal"][:, picks]) - zeros[picks]) * volts[picks]).T,
    )
    return [without_strangers(recording, options)]


READER = Reader((".dat",), read, ("stim_channel", "ch_names"))
