"""BNCI Horizon 2020's files: runs that each have ``X``, ``trial``, ``y``, ``fs`` and ``classes``."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from wgtcsp.datasets._formats._arrays._plain import continuous, stated_rate
from wgtcsp.datasets._formats._arrays._variables import Variables, named_events
from wgtcsp.datasets._formats._reader import RecordingFile
from wgtcsp.datasets._options import ReadOptions
from wgtcsp.datasets._recording import Recording

_GRAZ_2A = "Fz FC3 FC1 FCz FC2 FC4 C5 C3 C1 Cz C2 C4 C6 CP3 CP1 CPz CP2 CP4 P1 Pz P2 POz"
# The files name no channels, and `trial` is seconds before the cue. A set is known by its number of channels,
# with the name of its files or of a class: the EEG's names, and the seconds from `trial` to the cue.
_GRAZ_SETS = {
    25: (r"A\d\d[TE]|tongue", _GRAZ_2A, 2),
    6: (r"B\d\d[TE]", "C3 Cz C4", 3),
    15: (r"S\d\d[TE]|feet", "", 3),  # 002-2014
    30: (r"[A-L]|feet", "", 3),  # 004-2015
}


def from_bnci(variables: Variables, file: RecordingFile, options: ReadOptions) -> list[Recording]:
    """A recording for each run that has trials, or none if the variables are laid out in another way."""
    if options.x_var or options.y_var:
        return []
    recordings: list[Recording] = []
    for number, run in enumerate(_runs(variables), 1):
        samples, starts, codes = (run.arrays.get(name, np.empty(0)) for name in ("X", "trial", "y"))
        if samples.ndim != 2 or starts.size in (0, len(samples)) or codes.size not in (0, starts.size):
            continue
        sfreq = stated_rate(run, "X", options)
        labels = codes.ravel() if codes.size else np.full(starts.size, "")
        events = named_events(labels, (starts.ravel() - 1.0) / sfreq, run.texts(("classes",), ""), run.source)
        if (flags := run.arrays.get("artifacts", np.empty(0))).size == len(events):
            events = events.assign(lost=np.where(flags.ravel() > 0, "marked as artefacts", ""))
        sign, names, cue = _GRAZ_SETS.get(samples.shape[1], ("", "", 0))
        if not any(
            re.fullmatch(sign, name) for name in (file.path.stem, *(run.texts(("classes",), "") or ()))
        ):
            names, cue = "", 0
        if names:
            run.arrays.setdefault("ch_names", np.array([*names.split(), "EOG1", "EOG2", "EOG3"]))
        recording = continuous(run, "X", sfreq, events.assign(run=str(number), file=file.path.name), options)
        recordings.append(replace(recording, source=f"{recording.source} run {number}", cue_delay=cue))
    return recordings


def _runs(variables: Variables) -> Iterator[Variables]:
    """The structs in the cell ``data``, the elements of the struct array ``data``, or the one struct."""
    data = variables.within("data")
    n_runs = data.arrays["fs"].size if "fs" in data.arrays else 0
    if n_runs == 1:
        yield data
    for index in range(n_runs if n_runs > 1 else 0):
        alike = {
            name: values[index]
            for name, values in data.arrays.items()
            if "." not in name and len(values) == n_runs
        }
        own = {
            name.partition(".")[0]: values
            for name, values in data.arrays.items()
            if name.endswith(f".{index + 1}")
        }
        yield Variables(data.source, alike | own)
    for number in dict.fromkeys(name.partition(".")[0] for name in data.arrays):
        if number.isdecimal():
            yield data.within(number)
