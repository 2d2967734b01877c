"""BNCI Horizon 2020's files: runs that each have ``X``, ``trial``, ``y``, ``fs`` and ``classes``."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from wgtcsp.datasets._formats._arrays._plain import continuous, stated_rate
from wgtcsp.datasets._formats._arrays._variables import Variables, named_events
from wgtcsp.datasets._formats._reader import RecordingFile
from wgtcsp.datasets._options import ReadOptions
from wgtcsp.datasets._recording import Recording

_GRAZ_2A = "Fz FC3 FC1 FCz FC2 FC4 C5 C3 C1 Cz C2 C4 C6 CP3 CP1 CPz CP2 CP4 P1 Pz P2 POz"
# The files name no channels, and those of the two Graz sets end in three of EOG. By the first letter of
# the file's name and the number of channels: the EEG's names, and the seconds from `trial` to the cue.
_GRAZ_SETS = {("A", 25): (_GRAZ_2A, 2), ("B", 6): ("C3 Cz C4", 3)}


def from_bnci(variables: Variables, file: RecordingFile, options: ReadOptions) -> list[Recording]:
    """A recording for each run that has trials, or none if the variables are laid out in another way."""
    if options.x_var or options.y_var:
        return []
    recordings: list[Recording] = []
    letter = file.path.name[0] if re.fullmatch(r"[AB]\d\d[TE]", file.path.stem) else ""
    for number, run in enumerate(_runs(variables), 1):
        samples, starts, codes = (run.arrays.get(name, np.empty(0)) for name in ("X", "trial", "y"))
        if (
            samples.ndim != 2
            or not starts.size
            or codes.size not in (0, starts.size)
            or starts.size in samples.shape[:1]
        ):
            continue
        sfreq = stated_rate(run, "X", options)
        labels = codes.ravel() if codes.size else np.full(starts.size, "")
        events = named_events(labels, (starts.ravel() - 1.0) / sfreq, run.texts(("classes",), ""), run.source)
        if (flags := run.arrays.get("artifacts", np.empty(0))).size == len(events):
            events = events.assign(lost=np.where(flags.ravel() > 0, "marked as artefacts", ""))
        has_tongue = "tongue" in (run.texts(("classes",), "") or ())  # set 2a, even if it was renamed
        names, cue = _GRAZ_SETS.get(("A" if has_tongue else letter, samples.shape[1]), ("", 0))
        if names and not options.ch_names:
            run.arrays.setdefault("ch_names", np.array([*names.split(), "EOG1", "EOG2", "EOG3"]))
        if cue and not recordings and options.window is None:
            warnings.warn(
                f"{run.source}: the cue comes {cue} s into each trial. "
                f"Set `window` to {cue + 0.5},{cue + 3.5}.",
                stacklevel=2,
            )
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
