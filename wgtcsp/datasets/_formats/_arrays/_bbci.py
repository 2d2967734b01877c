"""The Berlin BCI toolbox's structs: a signal ``cnt`` with markers ``mrk``, or parts of a set of ``epo``."""

from dataclasses import replace

import numpy as np

from wgtcsp.datasets._formats._arrays._plain import continuous, from_variables, stated_rate
from wgtcsp.datasets._formats._arrays._variables import CLASS_NAMES, Variables, as_labels, named_events
from wgtcsp.datasets._formats._reader import RecordingFile
from wgtcsp.datasets._options import ReadOptions
from wgtcsp.datasets._recording import Recording

_PARTS = ("train", "validation", "test")


def from_bbci(variables: Variables, file: RecordingFile, options: ReadOptions) -> list[Recording]:
    """The recordings, or none if the variables are laid out in another way."""
    arrays = variables.arrays
    parts = [part for part in _PARTS if f"epo_{part}.x" in arrays]
    if len(parts) > 1 and not options.x_var:
        runs = [
            from_variables(variables.within(f"epo_{part}"), file, replace(options, x_var="x"))
            for part in parts
        ]
        return [
            replace(
                run,
                source=f"{run.source} epo_{part}",
                events=run.events.assign(run=part, file=file.path.name),
            )
            for part, run in zip(parts, runs, strict=True)
        ]
    main = next((name for name in ("cnt", "cnt.x") if name in arrays and options.x_var in (None, name)), None)
    if main is None or not ("mrk.pos" in arrays or "mrk.time" in arrays):
        return []
    sfreq = stated_rate(variables, main, options, also=("nfo.fs", "mrk.fs"))
    if "mrk.pos" in arrays:  # samples, counted from 1, perhaps at a rate that the signal has lost since
        onsets = (arrays["mrk.pos"].ravel() - 1.0) / (variables.within("mrk").number(("fs",), "") or sfreq)
    else:  # milliseconds, in which the first sample is at the end of its interval
        onsets = np.maximum(np.ceil(arrays["mrk.time"].ravel() / 1000 * sfreq - 1e-6) - 1, 0) / sfreq
    classes = variables.texts(CLASS_NAMES, "mrk.y") or variables.texts(("classes",), "nfo.y")
    has_only_codes = "mrk.toe" in arrays and "mrk.y" not in arrays
    codes = variables.get(options.y_var or ("mrk.toe" if has_only_codes else "mrk.y"))
    labels = as_labels(codes, classes, variables.source, len(onsets))
    events = named_events(labels, onsets, classes, variables.source)
    return [
        continuous(
            variables, main, sfreq, events, options, names_beside="nfo.x" if "nfo.clab" in arrays else main
        )
    ]
