"""What OpenViBE's convert_ov2mat writes: ``samples``, ``sampleTime``, and ``stims`` on that clock."""

from dataclasses import replace

from wgtcsp.datasets._formats._arrays._plain import continuous, stated_rate
from wgtcsp.datasets._formats._arrays._variables import Variables
from wgtcsp.datasets._formats._clock import read_clock
from wgtcsp.datasets._formats._marks import on_samples
from wgtcsp.datasets._formats._reader import RecordingFile
from wgtcsp.datasets._options import ReadOptions
from wgtcsp.datasets._recording import Recording, event_table


def from_openvibe(variables: Variables, file: RecordingFile, options: ReadOptions) -> list[Recording]:
    """The recording, or none if the variables are laid out in another way."""
    if not {"samples", "sampleTime", "stims"} <= set(variables.arrays) or options.x_var not in (
        None,
        "samples",
    ):
        return []
    sfreq = stated_rate(variables, "samples", options)
    timing = read_clock(variables.get("sampleTime").ravel().astype(float), sfreq, variables.source)
    stims = variables.get("stims")  # time, code and duration
    events = event_table(stims[:, 1], stims[:, 0]) if stims.size else event_table([], [])
    recording = continuous(variables, "samples", sfreq, on_samples(events, timing.steady, sfreq), options)
    return [replace(recording, breaks=sorted({*timing.jumps.tolist(), *timing.losses.tolist()}))]
