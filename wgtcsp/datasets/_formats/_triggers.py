"""Events from a line of codes: a trigger channel, or a column of markers or labels."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from wgtcsp._types import Array
from wgtcsp.datasets._channels import kind_by_name
from wgtcsp.datasets._options import ReadOptions
from wgtcsp.datasets._recording import BOOKKEEPING, Recording, event_table, stretches
from wgtcsp.preprocessing import match_channels, standard_name, standard_positions

_SETTLING = 2  # samples, within which all the bits of a code have switched
_FLANK = 10  # a pulse is over so many times as long as a step at its edge
_LONGEST_TAP = 0.5  # seconds for which a button may take the line from a cue
_MOST_LEVELS = 64  # a signal takes more values than this


def marker_events(
    source: str,
    markers: Array,
    sfreq: float,
    options: ReadOptions,
    *,
    held: bool = False,
    pieces: Array | None = None,
) -> pd.DataFrame:
    """An event wherever the line takes a new value, or a piece begins. If labels are ``held``, 0 is one."""
    pieces = np.zeros(len(markers), int) if pieces is None else pieces
    starts = stretches(pd.factorize(markers)[0], pieces)[0]
    labels = event_table(markers[starts], starts)["label"].astype(object)
    if labels.str.fullmatch(r"-?\d{0,15}").all():
        codes = labels.replace("", "0").to_numpy(np.int64)
        wanted = [int(code) for code in options.events or () if code.isdecimal() and len(code) < 10]
        clean = _settled(codes, n_samples := np.diff(starts, append=len(markers)), wanted)
        clean &= options.mask or ~_other_lines(source, clean, wanted)
        if not held:
            clean = _unbroken(clean, n_samples <= np.where(clean, _LONGEST_TAP * sfreq, _SETTLING), wanted)
        labels = labels.mask(clean != codes, clean.astype(str).astype(object))
    elif options.mask:
        raise ValueError(f"{source}: `mask` needs markers that are whole numbers.")
    new = stretches(labels.to_numpy(), pieces[starts])[0]
    lengths = np.diff(starts[new], append=len(markers)) / sfreq
    events = event_table(labels[new], starts[new] / sfreq, lengths, on_line=True)
    events = events[(events["label"] != "") & (lengths >= (options.min_duration or 0))]
    # Between short pulses 0 can only mean "nothing"; between labels that are held it may be a class.
    nonzero = events[events["label"] != "0"]
    return events if held and nonzero["duration"].median() >= 0.25 else nonzero


def with_unnamed_triggers(recording: Recording, options: ReadOptions) -> Recording:
    """A channel that only switches between a few levels is no EEG. It has the events if nothing else has."""
    names, left_out, lines = recording.ch_names, dict(recording.left_out), {}
    lacks_events = recording.events.empty and not recording.is_epoched
    picks = [
        pick
        for pick, name in enumerate(names)
        if name not in standard_positions()
        and kind_by_name(name) in (None, "stimulus")
        and left_out.get(name, BOOKKEEPING) == BOOKKEEPING
    ]
    if lacks_events and options.stim_channel:
        picks += match_channels(names, [standard_name(options.stim_channel)], recording.source)
    for pick, values in zip(picks, recording.read(picks).swapaxes(0, -2) if picks else (), strict=True):
        steps = np.diff(values := np.nan_to_num(values).ravel())
        if 0 < np.count_nonzero(steps) < len(values) / 10 and len(pd.unique(values)) <= _MOST_LEVELS:
            lines[names[pick]] = values
        elif recording.clock is None and np.count_nonzero(steps > 0) > 0.98 * len(values):
            left_out[names[pick]] = BOOKKEEPING  # the time, or a count of samples
    if options.stim_channel and lacks_events:
        chosen = {names[picks[-1]]: values}
    else:  # by its name, or by holding the codes asked for
        wanted = pd.to_numeric(list(options.events or [""]), errors="coerce")
        chosen = {name: line for name, line in lines.items() if kind_by_name(name) == "stimulus"}
        chosen = chosen or {name: line for name, line in lines.items() if np.isin(wanted, line).all()}
    if lacks_events and len(chosen) == 1:
        (line,) = chosen.values()
        events = marker_events(recording.source, line, recording.sfreq, options, held=True)
        recording = replace(recording, events=events.reset_index(drop=True))
    unnamed = [name for name in lines | chosen if not kind_by_name(name)]
    return replace(recording, left_out=dict.fromkeys(unnamed, "stimulus") | left_out)


def _settled(codes: Array, lengths: Array, wanted: list[int]) -> Array:
    """The code of each stretch, without the steps at the edge of a pulse in which its bits switch."""
    lasting = pd.Series(codes).where(lengths > _SETTLING)
    before, after = (side.fillna(0).to_numpy(np.int64) for side in (lasting.ffill(), lasting.bfill()))
    is_edge = (lengths <= _SETTLING) & (codes > 0) & (codes & ~(before | after) == 0) & (before != after)
    # However long it takes, one class's code on the flank of another's pulse is no cue.
    pulses = np.pad(lengths * np.isin(codes, wanted), 1)
    beside, own = np.maximum(pulses[:-2], pulses[2:]), pd.Series(pulses[1:-1]).groupby(codes).transform("max")
    is_flank = _FLANK * lengths < np.minimum(beside, own)
    return np.where(is_edge, after, np.where(is_flank, np.r_[codes[1:], 0], codes))


def _unbroken(codes: Array, is_brief: Array, wanted: list[int]) -> Array:
    """A cue's code that shows again after a brief break is the same cue."""
    before, after = np.r_[0, codes[:-1]], np.r_[codes[1:], 0]
    is_break = is_brief & ~np.isin(codes, wanted) & (before == after) & np.isin(before, wanted)
    return np.where(is_break, before, codes)


def _other_lines(source: str, codes: Array, wanted: list[int]) -> int:
    """The bits that add to the codes asked for but switch at moments of their own, as a button does."""
    if len(wanted) < 2 or codes.min() < 0:
        return 0
    mask, others = int(np.bitwise_or.reduce(wanted)), 0
    switched = np.diff(codes & mask, prepend=0, append=0) != 0
    is_cue = np.isin(codes & mask, wanted)
    for bit in (1 << place for place in range(32) if not mask >> place & 1):
        is_on = codes & bit > 0
        together = switched & np.diff(is_on, prepend=is_on[0], append=is_on[-1])
        mixed = np.flatnonzero(is_on & is_cue)
        most = 0.25 if bit < 16 else 0.5  # codes that are numbered on from the cues share the low bits
        if not len(mixed) or np.mean([together[mixed], together[mixed + 1]]) > most:
            continue
        cues_in = np.bincount(np.cumsum(~is_on), is_on & is_cue & switched[:-1])
        if cues_in.max() > 1 and (is_cue & ~is_on).any():
            raise ValueError(
                f"{source}: the trigger's bit {bit} is on during some cues in a row. If it is a button, give "
                f"`mask` {mask}; if it marks other trials, give `mask` {mask | bit}."
            )
        others |= bit
    if others:
        warnings.warn(
            f"{source}: ignored {others} in the trigger's codes, as those bits switch apart from the cues, "
            f"like a button. To confirm this, give `mask` {mask}.",
            stacklevel=2,
        )
    return others
