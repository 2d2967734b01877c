"""Files that hold several people, which are read once for them all."""

import uuid
import warnings
import weakref
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from wgtcsp.datasets._recording import Recording

_Result = TypeVar("_Result")
# Of the latest search alone, and outside the subjects, which stay cheap to send to a worker.
_kept: dict[str, dict[Hashable, tuple[Any, list[Warning | str]]]] = {}


class SharedReads:
    """What the subjects of one search have read. It is forgotten with them."""

    def __init__(self) -> None:
        self._name = uuid.uuid4().hex
        weakref.finalize(self, _kept.pop, self._name, None)

    def once(self, key: Hashable, function: Callable[[], _Result]) -> _Result:
        """``function()``, computed only the first time in each process; its warnings come every time."""
        if self._name not in _kept:
            _kept.clear()
        kept = _kept.setdefault(self._name, {})
        if key not in kept:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                kept[key] = function(), [warning.message for warning in caught]
        result, messages = kept[key]
        for message in messages:
            warnings.warn(message, stacklevel=2)
        return result


def by_person(recordings: Sequence[Recording]) -> dict[str, list[Recording]]:
    """Each person's part of some recordings."""
    parts = defaultdict(list)
    for recording in recordings:
        people = (
            list(recording.events.groupby("subject", sort=False)) if "subject" in recording.events else []
        )
        read = lru_cache(1)(lambda picks, whole=recording: whole.read(list(picks)))
        for person, events in people:
            parts[str(person)].append(_part(recording, events, read) if people[1:] else recording)
    return dict(parts)


def _part(recording: Recording, events: pd.DataFrame, read: Callable[[tuple[int, ...]], Any]) -> Recording:
    if not recording.is_epoched:
        return replace(recording, events=events, read=lambda picks: np.array(read(tuple(picks))))
    rows = events.index.to_numpy()
    return replace(
        recording, events=events.reset_index(drop=True), read=lambda picks: read(tuple(picks))[rows]
    )
