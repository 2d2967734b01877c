"""Models' warnings, which would come again in every fold of every subject, given once a run."""

import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from wgtcsp.datasets import listing


class Caution(NamedTuple):
    subject: str
    pipeline: str
    message: str
    category: type[Warning]

    @property
    def kind(self) -> str:
        """The same for messages that differ only in their numbers."""
        return re.sub(r"\d+(\.\d+)?", "", self.message)


@contextmanager
def collecting(subject: str, pipeline: str) -> Iterator[list[Caution]]:
    """Hold warnings back; the list has one of each kind once the block has ended."""
    cautions: list[Caution] = []
    with warnings.catch_warnings(record=True) as caught:
        yield cautions
    every = [Caution(subject, pipeline, str(each.message), each.category) for each in caught]
    cautions += {each.kind: each for each in reversed(every)}.values()


def warn_once(cautions: Iterable[Caution]) -> None:
    """Give the first warning of each kind, and name the other subjects that had one."""
    by_kind: dict[str, list[Caution]] = {}
    for caution in sorted(cautions, key=lambda each: each[:3]):
        by_kind.setdefault(caution.kind, []).append(caution)
    for first, *rest in by_kind.values():
        others = dict.fromkeys(each.subject for each in rest if each.subject != first.subject)
        also = f" Likewise {listing(others)}." if others else ""
        warnings.warn(
            f"{first.subject} ({first.pipeline}): {first.message}{also}", first.category, stacklevel=5
        )
