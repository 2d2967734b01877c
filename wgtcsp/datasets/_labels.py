"""Which spellings are one label, and which labels a name in ``events`` stands for."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from difflib import SequenceMatcher

from wgtcsp.datasets._recording import Recording, printable

_ALIKE = 0.8  # difflib's ratio; one wrong letter in five
_RARE = 0.25  # a misspelling is at most this frequent beside the right spelling


class EventError(ValueError):
    """The recordings can be read, but a choice of events or task is missing or does not fit them."""

    def __init__(self, message: str, suggestion: Mapping[str, str] | None = None) -> None:
        super().__init__(message)
        self.suggestion = dict(suggestion or {})  # options that would settle it


def count_events(recordings: Sequence[Recording]) -> dict[str, int]:
    """How often each event occurs."""
    counts = Counter(label for recording in recordings for label in recording.events["label"])
    return dict(sorted(counts.items()))


def spelling_key(label: str) -> str:
    """What ``Left hand``, ``left_hand`` and ``left hand.`` share. A lone letter keeps its case."""
    words = printable(unicodedata.normalize("NFKC", label)).replace("_", " ").split()
    key = " ".join(words).rstrip(".,;! ") or label
    return key.casefold() if len(key) > 1 else key  # s and S are different phonemes


def match_events(wanted: Mapping[str, str], recordings: Sequence[Recording]) -> dict[str, str]:
    """Map the recordings' labels to the classes that ``wanted`` gives them."""
    labels = [label for label in count_events(recordings) if label]
    tables = [recording.events for recording in recordings if "alias" in recording.events]
    aliases = {pair for events in tables for pair in zip(events["alias"], events["label"], strict=True)}
    free = [label for label in labels if label not in wanted]  # one that is named belongs to no other name
    chosen: dict[str, str] = {}
    for code, name in wanted.items():
        if code in labels:
            alike = [label for label in free if spelling_key(label) == spelling_key(code)]
            rivals = any(other != code and spelling_key(other) == spelling_key(code) for other in wanted)
            matches = [code] if rivals else [code, *alike]
        else:
            matches = [x for x in free if _squeeze(code) in _short_names(x) or (code, x) in aliases]
        for label in matches:
            if chosen.setdefault(label, name) != name:
                raise EventError(f"The event {label} fits both {chosen[label]} and {name} in `events`.")
    return chosen


def near_misses(counts: Mapping[str, int], chosen: Collection[str]) -> list[str]:
    """The rare events that are not ``chosen``, but look like a mistyped word that is."""
    words = {spelling_key(label): counts[label] for label in chosen if re.search(r"[^\W\d]{3}", label)}

    def resembles(label: str, word: str) -> bool:
        key = spelling_key(label)
        if counts[label] > max(1, _RARE * words[word]) or re.findall(r"\d+", key) != re.findall(r"\d+", word):
            return False
        return word in key or SequenceMatcher(None, key, word).ratio() >= _ALIKE

    return [label for label in counts if label not in chosen and any(resembles(label, w) for w in words)]


def _squeeze(text: str) -> str:
    return "".join(spelling_key(text).split()).casefold()


def _short_names(label: str) -> set[str]:
    """``Stimulus/S  1`` is also ``S1`` and ``1``; MNE's ``left/loud`` is also ``left``."""
    parts = {_squeeze(part) for part in (label, *label.split("/"))}
    return parts | {part[1:] for part in parts if re.fullmatch(r"s\d+", part)}
