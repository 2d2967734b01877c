"""Event codes of the GDF format, which the BCI Competitions and OpenViBE use."""

import pandas as pd

TRIAL_START = "768"
UNKNOWN_CUE = "783"  # its class is in a file of labels
REJECTED = "1023"
NEW_SEGMENT = "32766"
CUE_OF_CLASS = {"1": "769", "2": "770", "3": "771", "4": "772"}  # left, right, feet, tongue
CUES = (*CUE_OF_CLASS.values(), "774", "780")  # down, up
# Idling, feedback, beep, cross, the trial's end, eye movements; OpenViBE's start and stop.
OTHER_CODES = (TRIAL_START, UNKNOWN_CUE, "276", "277", "781", "785", "786", "800", "1072", "32769", "32770")


def with_class_numbers(events: pd.DataFrame) -> pd.DataFrame:
    """Let ``events`` name a cue by its class's number too, as the files of labels do."""
    numbers = {cue: number for number, cue in CUE_OF_CLASS.items()}
    return events.assign(alias=[numbers.get(label, "") for label in events["label"]])
