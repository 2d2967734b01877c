"""Channel names, positions, and which channels become features."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from wgtcsp._types import Array
from wgtcsp.datasets._options import ReadOptions
from wgtcsp.datasets._recording import MARKED_BAD, Recording, listing
from wgtcsp.preprocessing import DECORATION, channel_key, match_channels, standard_name, standard_positions

# EDF, CSV and arrays have no channel types, so the name is all there is to go by.
_STIMULUS = r"sti(m(ulus)?)?|status|trig(gers?)?|trg|marker(s|value|valueint|hardware)?|events?"
_STIMULUS += r"|hardwaremarker"
_SENSORS = (
    r"acc(el\w*)?[xyz]?|gyro\w*|mag[xyz]|mot|resp\w*|gsr|eda|ppg|spo2|plet|pulse|temp|temperature|erg"
    r"|phot[oi]\w*|audio|aux|misc|ana(log)?|digital|dc(?= ?\d)|s[ap]o2|osat|oxi\w*|pleth|pr|hr"
    r"|heart\w*|(et)?co2|snor\w*|(air)?flow|thor\w*|chest|abd\w*|position|ibi|bursts|suppr"
)
_HOUSEKEEPING = (
    r"battery\w*|counter|interpolated?|time(stamps?)?|(or|original)[ _]?time\w*|cq|eq|raw_?cq|hsi"
    r"|headbandon|fw\w+|sync|marker(index|type)|pack(et|age)\w*|sample[ _]?(index|count\w*)|validation"
)
_KINDS = {
    "stimulus": rf"^({_STIMULUS})(?![a-z])",
    "EOG": r"eog|^[hv]eo[lrud]?$|^[lr]oc(?![a-z])",
    "ECG": r"e[ck]g",
    "EMG": r"emg|^chin",
    "auxiliary": rf"^({_SENSORS}|{_HOUSEKEEPING})(?![a-z])|[ _]aux$|quality|imped",
    "computed by the headset": r"^(pow|pm|fe|mc|delta|theta|alpha|beta|gamma)[._]"
    r"|^(mellow|concentration|attention|meditation)$",
}
# Features only where there is nothing else: some boards call all their inputs EXG.
_SECOND_BEST = {
    "external electrode": re.compile(r"exg? ?\d+(-\d+)?", re.IGNORECASE),  # BioSemi's, for the eyes
    "bipolar input": re.compile(r"((bip(olar)?|bp|x|\$a)[ _-]?\d+-?){1,2}", re.IGNORECASE),
    "MEG": re.compile(r"meg[ _-]?\d+|m[lrz][cfopt]\d\d(-\d+)?", re.IGNORECASE),
}
_AMPLIFIER = re.compile(r"^(\d-|POL )")  # the prefixes of chained BioSemis, and of Nihon Kohden
_NUMBERED = re.compile(r"(eeg|ch|chan|channel)[ _-]?\d+", re.IGNORECASE)
# Electrodes outside the 10-05 system, pairs of them, and channels that are only numbered.
_LIKE_AN_ELECTRODE = re.compile(r"eeg|exg|chan|electrode|[a-z]{0,4}[ _#]?\d|[a-z]{1,3}z(?![a-z])", re.I)


def standard_names(names: Sequence[str]) -> list[str]:
    """Standard spellings, except where two channels would then share one."""
    spelt = [standard_name(name) for name in names]
    counts = Counter(spelt)
    return [new if counts[new] == 1 else old for old, new in zip(names, spelt, strict=True)]


def given_names(source: str, names: list[str], options: ReadOptions) -> list[str]:
    """The user's names for these channels, if there are any."""
    if len(options.ch_names) not in (0, len(names)):
        raise ValueError(f"{source} has the channels {listing(names)}; `ch_names` must name as many.")
    return list(options.ch_names) or names


def kind_by_name(name: str) -> str | None:
    """What a channel is, if its name says that it is not EEG."""
    return next((kind for kind, pattern in _KINDS.items() if re.search(pattern, _bare(name))), None)


def warn_of_strangers(source: str, names: Sequence[str], options: ReadOptions) -> None:
    """Say which channels were left out on no better ground than their names."""
    unknown = [name for name in names if not _keys([name]) & _keys(options.exclude)]
    if unknown and not options.channels:
        warnings.warn(
            f"{source}: left out {listing(unknown)}, which are not named like electrodes. "
            "List the channels with `channels` to use them.",
            stacklevel=2,
        )


def maybe_eeg(recording: Recording) -> list[int]:
    """The channels that neither their file nor their names set apart."""
    names = recording.ch_names
    return [n for n, name in enumerate(names) if name not in recording.left_out and not kind_by_name(name)]


def without_strangers(recording: Recording, options: ReadOptions) -> Recording:
    """For formats without channel types: among electrodes, leave out what is named like none."""
    names = [recording.ch_names[pick] for pick in maybe_eeg(recording)]
    if sum(map(is_electrode, names)) < 2:
        return recording
    strangers = [name for name in names if not is_electrode(name) and not _LIKE_AN_ELECTRODE.match(name)]
    warn_of_strangers(recording.source, strangers, options)
    return replace(recording, left_out={**recording.left_out, **dict.fromkeys(strangers, "not an electrode")})


def left_out_channels(recordings: Sequence[Recording], options: ReadOptions) -> dict[str, str]:
    """Why each channel is no feature. One that is bad in one run is left out of them all."""
    names = dict.fromkeys(name for recording in recordings for name in recording.ch_names)
    if options.channels:
        wanted = _keys(options.channels)
        reasons = {name: "not in `channels`" for name in names if channel_key(name) not in wanted}
    else:
        reasons = {name: kind for name in names if (kind := kind_by_name(name))}
        for recording in recordings:
            reasons.update(recording.left_out)
        for kind, pattern in _SECOND_BEST.items():
            found = [name for name in names if name not in reasons and pattern.fullmatch(_bare(name))]
            if len(found) < len(names) - len(reasons):
                reasons |= dict.fromkeys(found, kind)
    excluded = _keys(options.exclude)
    return reasons | {name: "`exclude`" for name in names if channel_key(name) in excluded}


def feature_channels(recordings: Sequence[Recording], options: ReadOptions) -> list[list[int]]:
    """For each run, the positions of the feature channels, in one order."""
    dropped = _keys(list(left_out_channels(recordings, options)))
    first = recordings[0]
    if unknown := [name for name in options.exclude if not _keys([name]) & dropped]:
        warnings.warn(f"{first.source} has no channel {listing(unknown)} to `exclude`.", stacklevel=2)
    candidates = standard_names(list(dict.fromkeys(options.channels))) or first.ch_names
    names = [name for name in candidates if channel_key(name) not in dropped]
    if not names:
        raise ValueError(
            f"{first.source} has no EEG channel left among {listing(first.ch_names)}. "
            "Name the ones to use with `channels`."
        )
    for other in () if options.channels else recordings[1:]:
        for has, lacks in ((first, other), (other, first)):
            known = dropped | set(map(channel_key, lacks.ch_names))
            if missing := [name for name in has.ch_names if channel_key(name) not in known]:
                raise ValueError(
                    f"{lacks.source} lacks the channels {listing(missing)}, which {has.source} has. "
                    "Leave them out with `exclude`, or that run with `runs`."
                )
    return [match_channels(recording.ch_names, names, recording.source) for recording in recordings]


def marked_bad(recordings: Sequence[Recording], names: Sequence[str]) -> list[str]:
    """Those of ``names`` that any of the recordings marks as bad."""
    bad = _keys([name for run in recordings for name, why in run.left_out.items() if why == MARKED_BAD])
    return [name for name in names if channel_key(name) in bad]


def positions_of(recording: Recording, names: Sequence[str]) -> dict[str, Array]:
    """The file's own electrode positions, or else the standard ones."""
    own = {name: recording.positions[name] for name in names if name in recording.positions}
    standard = {name: standard_positions()[name] for name in names if name in standard_positions()}
    # Caps that are numbered A1 to D32 have a "C3" too, somewhere else.
    return own or (standard if 2 * len(standard) > len(names) else {})


def is_electrode(name: str) -> bool:
    """A standard one, a pair of them, or a numbered channel of EEG."""
    ends = [standard_name(end) for end in _AMPLIFIER.sub("", name).split("-")]
    return bool(_NUMBERED.fullmatch(name)) or all(end in standard_positions() for end in ends)


def _bare(name: str) -> str:
    return DECORATION.sub("", _AMPLIFIER.sub("", name.strip())).casefold()


def _keys(names: Sequence[str]) -> set[str]:
    return {channel_key(spelling) for name in names for spelling in (name, standard_name(name))}
