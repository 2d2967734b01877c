"""Every setting of the readers. Each is a flag of the commands and a keyword of ``load_subjects``."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from wgtcsp._validation import check_positive

VOLTS_PER_UNIT = {"V": 1.0, "mV": 1e-3, "uV": 1e-6}
AXES = ("classes", "trials", "channels", "times")
_AXIS_SYNONYMS = {"epochs": "trials", "samples": "times", "class": "classes"}
_NAME_LISTS = ("subjects", "sessions", "runs", "channels", "exclude", "ch_names", "class_vars", "axes")


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read recordings; docs/recordings.md describes each field under its flag."""

    events: Mapping[str, str] | None = None
    window: tuple[float, float] | None = None
    subjects: Sequence[str] = ()
    sessions: Sequence[str] = ()
    runs: Sequence[str] = ()
    pattern: str | None = None
    channels: Sequence[str] = ()
    exclude: Sequence[str] = ()
    stim_channel: str | None = None
    sfreq: float | None = None
    unit: str | None = None
    ch_names: Sequence[str] = ()
    x_var: str | None = None
    y_var: str | None = None
    class_vars: Sequence[str] = ()
    axes: Sequence[str] = ()
    label_column: str | None = None
    epoch_column: str | None = None
    time_column: str | None = None
    where: Mapping[str, str] | None = None
    labelled: bool = True  # false for prediction, where trials may have no label or all the same one

    def __post_init__(self) -> None:
        tidy: dict[str, Any] = {name: _names(getattr(self, name)) for name in _NAME_LISTS}
        tidy["axes"] = _axes(tidy["axes"])
        tidy["events"] = _pairs("`events`", self.events)
        tidy["where"] = _pairs("`where`", self.where)
        tidy["window"] = None if self.window is None else as_window(self.window)
        tidy["sfreq"] = None if self.sfreq is None else check_positive("`sfreq`", self.sfreq)
        if self.unit is not None and self.unit not in VOLTS_PER_UNIT:
            raise ValueError(f"`unit` must be one of {', '.join(VOLTS_PER_UNIT)}, not {self.unit!r}.")
        for name, value in tidy.items():
            object.__setattr__(self, name, value)


def _names(value: Any) -> tuple[str, ...]:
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
        pairs = [_split_pair(item) for item in _names(value)]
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
        start, end = map(float, _names(value))
    except (TypeError, ValueError):
        start = end = math.nan
    if not -86_400 < start < end < 86_400:
        raise ValueError(f"`window` takes a start and a later end in seconds, like 0.5,3.5; not {value!r}.")
    return start, end


def _axes(names: tuple[str, ...]) -> tuple[str, ...]:
    plurals = [name if name.endswith("s") else f"{name}s" for name in map(str.lower, names)]
    axes = tuple(_AXIS_SYNONYMS.get(name, name) for name in plurals)
    if axes and (len(axes) < 2 or sorted(axes) != sorted(AXES[-len(axes) :])):
        raise ValueError(
            f"`axes` takes trials, channels and times in the order of the array, not {','.join(names)}."
        )
    return axes
