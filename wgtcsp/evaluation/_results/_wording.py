"""Wording that the print-out, the report, the tables and the methods paragraph share."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from wgtcsp.evaluation._statistics import FEWEST_SUBJECTS

if TYPE_CHECKING:
    from wgtcsp.evaluation._results._results import Results


def counted(count: int, noun: str) -> str:
    """``1 trial`` or ``2 trials``."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def span_of(values: Iterable[float]) -> str:
    """``45``, or ``42 to 45`` if the values differ."""
    low, *_, high = sorted(values) * 2
    return f"{low:g}" if low == high else f"{low:g} to {high:g}"


def in_prose(items: Iterable[object], limit: int | None = None) -> str:
    """``a, b and c``; beyond ``limit`` items, the rest are counted."""
    words = list(map(str, items))
    if limit and len(words) > limit:
        words[limit:] = [f"{len(words) - limit} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def caveat(results: "Results") -> str:
    """What a figure or a table must say of itself, since it travels without the report."""
    audit = results.audit
    failed = [] if audit.empty else audit["check"][audit["verdict"] == "fail"].unique().tolist()
    caveats = {
        "Synthetic data": results.settings.get("synthetic"),
        "Shuffled labels": results.settings.get("shuffle_labels"),
        f"Failed the audit: {', '.join(failed)}": failed,
    }
    return ". ".join(text for text, holds in caveats.items() if holds)


def has_few_subjects(results: "Results") -> bool:
    """Whether pipelines are compared within each subject, because no test over so few could find anything."""
    n_subjects, n_pipelines = results.scores[["subject", "pipeline"]].nunique()
    return bool(n_subjects < FEWEST_SUBJECTS and n_pipelines > 1)


def why_absent(results: "Results", table: str) -> str:
    """Why the results have no such table, and how to get it."""
    if table in ("erd", "lateralisation", "regions") and (earlier := earlier_release(results)):
        return earlier
    if table in ("erd", "lateralisation") and results.erd.empty:
        return (
            "There is no ERD, because the data holds no stretch before the cue that is free of the task. "
            "Keep a second of rest before each cue, or name one with `baseline`."
        )
    reason = {
        "lateralisation": "it needs classes named left and right, and channels such as C3 and C4",
        "comparisons": "it needs two or more pipelines",
        "within_subject": "it needs two or more pipelines",
        "audit": "the study was run with `audit=False`",
        "dropped": "no trial was left out",
        "weights": "no pipeline weights its trials",
        "learning_curve": "`calibration` makes it",
        "choices": "`search_bands` or `search_windows` makes it",
        "permutations": "it is made on request, by `permutations`",
    }.get(table, f"it is made on request, by `{table}=True`")
    return f"These results have no {table} table; {reason}."


def earlier_release(results: "Results") -> str:
    """What a folder lacks that was stored before those tables existed; empty for any other."""
    if "regions" in results.settings:
        return ""
    return (
        "These results were stored by an earlier release, and so lack the tables erd, lateralisation and "
        "regions, and the Brier score and log loss. Evaluate into a new folder to get them."
    )
