"""The flags that say which recordings to read and how, shared by the commands."""

import argparse
from dataclasses import fields
from typing import Any

from wgtcsp.datasets import ReadOptions, Subject, find_subjects

# flag: (placeholder, help). ReadOptions parses and checks the values.
_FLAGS = {
    "choosing trials and channels": {
        "--events": (
            "EVENT=CLASS,...",
            "events that start a trial, as in T1=left,T2=right (default: all, if "
            "they are plainly the classes)",
        ),
        "--window": (
            "START,END",
            "seconds after the event (default: 0.5,3.5, or less if trials are shorter; "
            "all of a trial that is already cut). Write a negative start as --window=-1,2",
        ),
        "--subjects": ("NAME,...", "only these subjects, by name or number"),
        "--sessions": ("NAME,...", "only these sessions"),
        "--runs": ("NAME,...", "only these runs"),
        "--task": ("NAME", "only this BIDS task, or this condition of labels such as inner/up"),
        "--pattern": (
            "PATTERN",
            "which files to read and whose they are, as in '{subject}/day{session}/*.edf'; "
            "with {label}, each file is a trial",
        ),
        "--channels": ("NAME,...", "only these channels (default: all good EEG channels)"),
        "--exclude": ("NAME,...", "leave these channels out"),
        "--stim-channel": ("NAME", "take the events from this channel alone"),
        "--mask": ("BITS", "keep only these bits of a trigger's codes, as in 255 or 0x0F"),
        "--min-duration": ("SECONDS", "ignore a trigger's codes that are shorter than this"),
        "--resample": ("HZ", "bring every recording to this rate"),
    },
    "arrays (.npy, .npz, .mat) and tables (.csv, .tsv)": {
        "--sfreq": ("HZ", "sampling rate, if the file does not give it or an EDF's header is wrong"),
        "--encoding": ("NAME", "encoding of text, such as cp1252 or utf-16 (default: UTF-8)"),
        "--unit": ("V|mV|uV", "convert from this unit to volts (default: keep the numbers)"),
        "--x-var": (
            "NAME",
            "variable or XDF stream with the samples; a field of a MATLAB struct is STRUCT.FIELD",
        ),
        "--y-var": ("NAME", "variable with the labels"),
        "--class-vars": ("NAME,...", "variables that each hold the trials of one class"),
        "--axes": ("ORDER", "axis order of the samples, as in channels,times,trials"),
        "--ch-names": ("NAME,...", "names of channels that the file does not name"),
        "--label-column": ("NAME", "column with the labels or markers, also in a file of events"),
        "--epoch-column": ("NAME", "column that numbers the trials"),
        "--time-column": ("NAME", "column with the time, or none to ignore it"),
        "--where": ("COLUMN=VALUE,...", "only the rows with these values, as in Stage=thinking"),
    },
}


def add_data_arguments(parser: argparse.ArgumentParser, *, required: bool = False) -> None:
    """Add DATA and the reader flags. Unless DATA is ``required``, leaving it out means the simulator."""
    summary = "a recording, a folder or ZIP of recordings, or moabb:NAME"
    if required:
        parser.add_argument("data", metavar="DATA", help=summary)
    else:
        parser.add_argument("data", metavar="DATA", nargs="?", help=f"{summary} (default: synthetic data)")
    for title, flags in _FLAGS.items():
        group = parser.add_argument_group(title)
        for flag, (placeholder, text) in flags.items():
            group.add_argument(
                flag, metavar=placeholder, help=text, type=float if placeholder in ("HZ", "SECONDS") else str
            )


def read_options(args: argparse.Namespace) -> ReadOptions:
    """The reader flags, parsed and checked."""
    given = {field.name: getattr(args, field.name, None) for field in fields(ReadOptions)}
    return ReadOptions(**{name: value for name, value in given.items() if value is not None})


def subjects_from(args: argparse.Namespace, **overrides: Any) -> list[Subject]:
    """The subjects that the command line names."""
    return find_subjects(args.data, read_options(args), check_events=True, **overrides)
