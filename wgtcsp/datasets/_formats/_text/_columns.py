"""What each column of a table is: time, trial, label, channel, or none of these."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wgtcsp.datasets._channels import given_names, kind_by_name, standard_names, warn_of_strangers
from wgtcsp.datasets._formats._text._table import Table
from wgtcsp.datasets._formats._text._times import is_clock
from wgtcsp.datasets._options import ReadOptions
from wgtcsp.datasets._recording import BOOKKEEPING, GROUP_NAMES, listing, plain
from wgtcsp.preprocessing import channel_key, standard_name, standard_positions

_TIME = r"(time(stamps?)?|times|t|secs?|seconds)(s|sec|seconds|ms|msec|us|ns|\d+hz)?"
_LIKE_TIME = r".*(time|stamp|unix|elapsed).*|ts|date|clock"
_EPOCH = r"(epoch|trial)s?(id|no|nr|num|number|index)?"
_LABEL = r"labels?|class(es|label|name)?|condition|target|y|trialtype|word|vowel|phoneme"
_MARKER = (
    r"(markers?|events?|triggers?|stim(ulus)?)(id|type|code|value|valueint|channel|\d+)?"
    r"|annotations?|elements"
)
_NOT_SIGNAL = (
    r"(sample)?(index|idx|id|number)|samples?|frame|row|flags?|stage|phase|unnamed\d+|other\d*|notused"
    r"|samplingrate|event(date|duration)|endtime|"
)
_CHANNEL_NAME = r"(channel|electrode|sensor)(name|position)?|chname"
_NUMBERED = r"(e[ex]g)?(ch|chan|channel|electrode|e|eeg)\d+"
_UNIT = re.compile(r"[ _]*[(\[ _]([\u00b5\u03bcum]?v|microvolts?)[)\]]?$", re.IGNORECASE)
_MARKER_LEVELS = 8  # a signal takes more values than this


class Roles(NamedTuple):
    time: str | None
    epoch: str | None
    label: str | None
    label_is_marker: bool  # marks moments, with 0 for nothing, where a label holds for its row
    groups: dict[str, str]  # "session" -> its column
    channels: dict[str, str]  # channel name -> its column
    left_out: dict[str, str]  # channel name -> why it is no feature


def assign_roles(table: Table, options: ReadOptions) -> Roles:
    """Go by the flags, then by the usual names, then by what the columns hold."""
    if long_form := [c for c in _matching(table, _CHANNEL_NAME) if table.frame[c].nunique() > 1]:
        raise ValueError(
            f"{table.source} names a channel in each row, in column {long_form[0]}. "
            "It needs a column per channel; pivot it to wide form."
        )
    ignores_time = options.time_column == "none" and "none" not in table.frame
    time = None if ignores_time else _named(table, options.time_column) or _time_column(table)
    label = _named(table, options.label_column or options.stim_channel) or _label_column(table)
    is_marker = bool(label and re.fullmatch(_MARKER, plain(label)))
    epoch = _named(table, options.epoch_column) or _only(table, _matching(table, _EPOCH), "`epoch_column`")
    if is_marker and not options.epoch_column and _matching(table, "eventdate"):
        epoch = None  # OpenViBE's Epoch counts the amplifier's buffers
    taken = {time, epoch, label, *(_named(table, name) for name in options.where or ())}
    groups: dict[str, str] = {}
    for group, usual in GROUP_NAMES.items():
        if found := [column for column in _matching(table, "|".join(usual)) if column not in (epoch, label)]:
            groups[group] = found[0]
    columns = [c for c in table.frame if c not in taken | set(groups.values()) and table.is_numeric(c)]
    channels = _channel_names(table, columns)
    left_out = _not_signals(table, channels, options)
    if options.ch_names and not channels.keys() >= set(map(standard_name, options.ch_names)):
        own = [name for name in channels if name not in left_out or len(options.ch_names) == len(channels)]
        names = dict(zip(own, standard_names(given_names(table.source, own, options)), strict=True))
        channels = {names.get(name, name): column for name, column in channels.items()}
        left_out = _not_signals(table, channels, options)
    return Roles(time, epoch, label, is_marker, groups, channels, left_out)


def subject_column(header: Sequence[str]) -> str | None:
    """The column that says whose each row is."""
    return next((column for column in header if plain(column) in GROUP_NAMES["subject"]), None)


def column_named(table: Table, name: str) -> str:
    """The column that a flag names, in any case. Without a header, columns count from 1."""
    spellings = plain(name), f"column{name}"
    matches = [name] if name in table.frame else [c for c in table.frame if plain(c) in spellings]
    if len(matches) != 1:
        raise ValueError(f"{table.source} has no column {name}. It has: {listing(table.frame, limit=40)}.")
    return matches[0]


def _named(table: Table, name: str | None) -> str | None:
    return column_named(table, name) if name else None


def _matching(table: Table, pattern: str) -> list[str]:
    return [column for column in table.frame if re.fullmatch(pattern, plain(column.partition("#")[0]))]


def _only(table: Table, columns: Sequence[str], flag: str) -> str | None:
    if len(columns) > 1:
        raise ValueError(f"{table.source} has the columns {listing(columns)}. Choose one with {flag}.")
    return columns[0] if columns else None


def _time_column(table: Table) -> str | None:
    clocks = (column for column in _matching(table, _LIKE_TIME) if is_clock(table, column))
    return next(iter(_matching(table, _TIME)), None) or next(clocks, None)


def _label_column(table: Table) -> str | None:
    for pattern in ("labels?", _LABEL, "markervalueint", _MARKER):  # Emotiv has the marker's type too
        filled = [column for column in _matching(table, pattern) if table.frame[column].notna().any()]
        if pattern == _MARKER and not filled:  # Muse's markers are on rows without samples
            filled = [c for c in _matching(table, pattern) if (table.asides[c].dropna() != c).any()]
        if len(filled) > 1 and pattern == _MARKER:  # most headsets leave all but one of theirs unused
            filled = [column for column in filled if table.frame[column].nunique(dropna=False) > 1]
        # "Y" beside "X" and "Z" is a position or an acceleration.
        if filled := [c for c in filled if plain(c) != "y" or not _matching(table, "x")]:
            return _only(table, filled, "`label_column`")
    return None


def _channel_names(table: Table, columns: Sequence[str]) -> dict[str, str]:
    channels: dict[str, str] = {}
    for column in columns:
        name = standard_name(_UNIT.sub("", column))
        if name in channels or column.partition("#")[0] in set(standard_positions()) & set(channels):
            raise ValueError(f"{table.source} has two columns for {name.partition('#')[0]}. Rename one.")
        channels[name] = column
    return channels


def _not_signals(table: Table, channels: dict[str, str], options: ReadOptions) -> dict[str, str]:
    """Exports mix counters, flags and contact quality in with the EEG, and a flag can give the label away."""
    electrodes = {c for c in channels if c in standard_positions() or re.fullmatch(_NUMBERED, plain(c))}
    decided = {channel_key(name) for name in options.exclude}
    reasons, unknown = {}, []
    for name in (name for name in channels if name not in electrodes and channel_key(name) not in decided):
        if kind := kind_by_name(name):
            reasons[name] = kind
        elif _is_bookkeeping(table, channels[name]):
            reasons[name] = BOOKKEEPING
        elif 2 * len(electrodes) > len(channels) or len(electrodes) >= 4:
            reasons[name] = "not an electrode"
            unknown.append(name)
    warn_of_strangers(table.source, unknown, options)
    return reasons


def _is_bookkeeping(table: Table, column: str) -> bool:
    names = "|".join((_TIME, _EPOCH, _LABEL, _MARKER, _NOT_SIGNAL))
    if column in _matching(table, names) or table.frame[column].nunique() <= _MARKER_LEVELS:
        return True
    steps = np.diff(table.numbers(column))
    return bool(np.mean(steps == 0) > 0.9 or np.mean(steps >= 0) > 0.98)
