"""Every setting of the readers. Each is a flag of the commands and a keyword of ``load_subjects``."""

import codecs
import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

from wgtcsp._validation import check_positive

VOLTS_PER_UNIT = {"V": 1.0, "mV": 1e-3, "uV": 1e-6}
_SPELT_UNITS = {  # mne-lsl writes the power of ten
    **dict.fromkeys(("v", "volt", "0"), 1.0),
    **dict.fromkeys(("mv", "millivolt", "-3"), 1e-3),
    **dict.fromkeys(("uv", "\N{GREEK SMALL LETTER MU}v", "microvolt", "-6"), 1e-6),
    **dict.fromkeys(("nv", "nanovolt", "-9"), 1e-9),
}
AXES = ("classes", "trials", "channels", "times")
ARRAY_OPTIONS = ("stim_channel", "unit", "ch_names", "label_column", "x_var", "y_var", "class_vars", "axes")
TABLE_OPTIONS = (*ARRAY_OPTIONS[:4], "epoch_column", "time_column", "where")
_AXIS_SYNONYMS = {"epochs": "trials", "samples": "times", "class": "classes"}
_RIVALS = [("class_vars", "x_var"), *product(("class_vars", "stim_channel"), ("y_var", "label_column"))]
_NAME_LISTS = ("subjects", "sessions", "runs", "task", "channels", "exclude", "ch_names", "class_vars")


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read recordings. Each field is also a flag of the commands, as ``--label-column``.

    A list of names may be given as text with commas, and a mapping as ``"T1=left,T2=right"``.
    An option that none of the recordings can use is refused.

    Parameters
    ----------
    events : dict of str to str, optional
        The events that start a trial, and their classes. By default all, if they are plainly classes.
    window : (float, float), optional
        Seconds after the event, both ends included. By default 0.5 to 3.5, or less if the task is
        shorter; trials that are already cut are used whole.
    subjects, sessions, runs : list, optional
        Keep only these. The number 4 also stands for ``04``, ``S004`` and ``4test``.
    task : str or list of str, optional
        The BIDS task, or the condition in labels such as ``inner/up``. Needed if several have trials.
    pattern : str, optional
        Read only the paths that match, and take ``{subject}``, ``{session}`` and ``{run}`` from them.
        With ``{label}`` or ``{trial}``, each file is a trial. ``*`` matches within a name, and ``**/``
        any folders.
    channels : list of str, optional
        Use exactly these, in this order, whatever their type. By default the good EEG channels.
    exclude : list of str, optional
        Leave these channels out.
    stim_channel : str, optional
        Take the events from this channel, or XDF stream, alone.
    mask : int, optional
        Keep only these bits of a trigger's codes, as in :func:`mne.find_events`. By default, bits that
        switch apart from the codes in ``events``, as a button's do, are ignored with a warning.
    min_duration : float, optional
        Ignore a trigger's codes that last fewer seconds than this.
    resample : float, optional
        Bring every recording to this rate, in Hz.
    sfreq : float, optional
        The sampling rate in Hz, for files that do not give it. It overrules the header of an EDF or
        BDF; one that another file contradicts is refused.
    unit : {"V", "mV", "uV"}, optional
        Convert arrays, tables and XDF from this unit to volts. By default the numbers are kept.
    encoding : str, optional
        The encoding of tables, sidecars and EDF annotations, such as ``"cp1252"``. By default UTF-8.
    ch_names : list of str, optional
        Names for the channels of an array, or of a table without a header.
    x_var, y_var : str, optional
        The variables with the samples and the labels; a struct's field is ``struct.field``. In XDF,
        ``x_var`` names the stream of EEG.
    class_vars : list of str, optional
        Variables that each hold the trials of one class, and name it.
    axes : list of str, optional
        The order of an array's ``trials``, ``channels``, ``times`` and, if it has four, ``classes``.
    label_column, epoch_column, time_column : str, optional
        A table's columns of labels or markers, trial numbers and times. ``time_column="none"`` ignores
        its times. ``label_column`` also chooses in a file of events, or by number in a matrix of labels.
    where : dict of str to str, optional
        Keep only a table's rows with these values.
    labelled : bool, default True
        If false, as for prediction, trials may have no label or all the same one.

    See Also
    --------
    load_subjects, find_subjects
    """

    events: Mapping[str, str] | None = None
    window: tuple[float, float] | None = None
    subjects: Sequence[str] = ()
    sessions: Sequence[str] = ()
    runs: Sequence[str] = ()
    task: Sequence[str] = ()
    pattern: str | None = None
    channels: Sequence[str] = ()
    exclude: Sequence[str] = ()
    stim_channel: str | None = None
    mask: int | None = None
    min_duration: float | None = None
    resample: float | None = None
    sfreq: float | None = None
    unit: str | None = None
    encoding: str | None = None
    ch_names: Sequence[str] = ()
    x_var: str | None = None
    y_var: str | None = None
    class_vars: Sequence[str] = ()
    axes: Sequence[str] = ()
    label_column: str | None = None
    epoch_column: str | None = None
    time_column: str | None = None
    where: Mapping[str, str] | None = None
    labelled: bool = True

    def __post_init__(self) -> None:
        tidy: dict[str, Any] = {name: as_names(getattr(self, name)) for name in _NAME_LISTS}
        tidy["axes"] = _axes(as_names(self.axes))
        tidy["events"] = _pairs("`events`", self.events)
        tidy["label_column"] = None if self.label_column is None else str(self.label_column)
        tidy["where"] = _pairs("`where`", self.where)
        tidy["window"] = None if self.window is None else as_window(self.window)
        for name in ("sfreq", "resample", "min_duration"):
            if (value := getattr(self, name)) is not None:
                tidy[name] = check_positive(f"`{name}`", value)
        tidy["mask"] = None if self.mask is None else _as_mask(self.mask)
        for first, second in _RIVALS:
            if getattr(self, first) and getattr(self, second):
                raise ValueError(f"`{first}` and `{second}` cannot both be followed. Leave one out.")
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise ValueError(f"`encoding` must be one such as cp1252, not {self.encoding!r}.") from None
        if self.unit is not None and self.unit not in VOLTS_PER_UNIT:
            raise ValueError(f"`unit` must be one of {', '.join(VOLTS_PER_UNIT)}, not {self.unit!r}.")
        for name, value in tidy.items():
            object.__setattr__(self, name, value)


def refuse_unused(options: ReadOptions, usable: Collection[str], what: str) -> None:
    """Raise if an option that only some formats can use is given, and is not ``usable``."""
    for name in (*ARRAY_OPTIONS, *TABLE_OPTIONS, "encoding"):
        if getattr(options, name) and name not in usable:
            raise ValueError(f"`{name}` does not apply to {what}. Leave it out.")


def volts_per_unit(unit: str) -> float | None:
    """The volts in a unit as LSL streams and their XDF recordings spell it; None if it is no voltage."""
    return _SPELT_UNITS.get(unit.strip().casefold().removesuffix("s"))


def as_names(value: Any) -> tuple[str, ...]:
    """A list, one value, or text with commas, as a tuple of strings."""
    if value is None:
        return ()
    items = str(value).split(",") if isinstance(value, str | int) else value
    return tuple(name for item in items if (name := str(item).strip()))


def _pairs(flag: str, value: Any) -> dict[str, str] | None:
    """A mapping, or items such as ``T1=left``, as a dict; a bare ``T1`` maps to itself."""
    if value is None:
        return None
    if isinstance(value, Mapping):
        pairs = [(str(key), str(name)) for key, name in value.items()]
    else:
        pairs = [_split_pair(item) for item in as_names(value)]
    if not pairs or not all(key and name for key, name in pairs):
        raise ValueError(f"{flag} takes NAME=VALUE items with commas between them, not {value!r}.")
    mapping = dict(pairs)
    for key, name in pairs:
        if mapping[key] != name:
            raise ValueError(f"{flag} gives {key} twice, as {name} and as {mapping[key]}. Keep one.")
    return mapping


def _split_pair(item: str) -> tuple[str, str]:
    cut = item.find("=", 1)  # a name may itself begin with "="
    return (item, item) if cut < 0 else (item[:cut].strip(), item[cut + 1 :].strip())


def as_window(value: Any) -> tuple[float, float]:
    """Two numbers, or text such as ``0.5,3.5``, as a start and an end."""
    try:
        start, end = map(float, as_names(value))
    except (TypeError, ValueError):
        start = end = math.nan
    if not -86_400 < start < end < 86_400:
        raise ValueError(f"`window` takes a start and a later end in seconds, like 0.5,3.5; not {value!r}.")
    return start, end


def _as_mask(value: Any) -> int:
    if not re.fullmatch(r"[1-9]\d{0,9}|0x0*[1-9a-f][\da-f]{0,7}|0b0*1[01]{0,31}", str(value).casefold()):
        raise ValueError(f"`mask` takes the bits to keep as a whole number, like 255 or 0xFF; not {value!r}.")
    return int(str(value), 0)


def _axes(names: tuple[str, ...]) -> tuple[str, ...]:
    plurals = [name if name.endswith("s") else f"{name}s" for name in map(str.lower, names)]
    axes = tuple(_AXIS_SYNONYMS.get(name, name) for name in plurals)
    if axes and (len(axes) < 2 or sorted(axes) != sorted(AXES[-len(axes) :])):
        raise ValueError(f"`axes` takes trials, channels and times in their order, not {','.join(names)}.")
    return axes
