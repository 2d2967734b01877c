"""The report's section on what the models learned from each subject."""

from collections.abc import Callable
from typing import Any

import numpy as np

from wgtcsp.evaluation._protocol._statistics import subject_means
from wgtcsp.evaluation._results._diagnostics import Diagnostics
from wgtcsp.evaluation._results._results import Results
from wgtcsp.evaluation._run._workers import run_tasks
from wgtcsp.report._figures._patterns import MAX_COMPONENTS, pattern_figure
from wgtcsp.report._figures._style import figure_style, shorten
from wgtcsp.report._figures._weights import weight_figure
from wgtcsp.report._gallery import Gallery
from wgtcsp.report._markup import Html, folded, join, tag
from wgtcsp.report._sections._scores import percent

_INTRODUCTION = (
    "These come from one more fit on all of a subject's trials, which is never scored. Patterns that "
    "peak at the forehead or the rim of the cap point to eyes or muscles rather than brain."
)


def subjects(results: Results, gallery: Gallery) -> list[Html]:
    """A folded entry per subject, the first one open."""
    by_subject: dict[str, dict[str, Diagnostics]] = {}
    for (subject, pipeline), fit in results.diagnostics.items():
        by_subject.setdefault(subject, {})[pipeline] = fit
    means = subject_means(results.scores)
    # The number keeps apart the files of subjects whose names differ only in unsafe characters.
    tasks = [
        (subject, by_subject[subject], f"subject-{number}-{subject[:30]}", gallery.synthetic)
        for number, subject in enumerate(means.index, start=1)
        if subject in by_subject
    ]
    figures = {}
    for subject, markup, files in run_tasks(_draw, tasks):
        figures[subject] = markup
        gallery.files |= files
    entries: list[Html] = []
    for subject, *_ in tasks:
        scores = means.loc[subject].dropna()[:3]
        glance = " · ".join(f"{name} {percent(score)}%" for name, score in scores.items())
        entries.append(folded(join(subject, tag("small", glance)), *figures[subject], open_=not entries))
    return [tag("p", _INTRODUCTION), *entries] if entries else []


def _draw(
    subject: str, fits: dict[str, Diagnostics], stem: str, synthetic: bool
) -> tuple[str, list[Html], dict[str, str]]:
    gallery = Gallery(synthetic=synthetic)
    with figure_style():  # this may be another process
        return subject, _figures(fits, stem, gallery), gallery.files


def _distinct(fits: dict[str, Diagnostics], part: Callable[[Diagnostics], Any]) -> list[list[str]]:
    """Pipelines grouped by equal ``part``: those that differ only in the classifier are drawn once."""
    groups: dict[bytes, list[str]] = {}
    for name, fit in fits.items():
        if part(fit) is not None:
            groups.setdefault(np.asarray(part(fit)).tobytes(), []).append(name)
    return list(groups.values())


def _figures(fits: dict[str, Diagnostics], stem: str, gallery: Gallery) -> list[Html]:
    drawn = {
        "\n".join(shorten(name, 18) for name in names): fits[names[0]]
        for names in _distinct(fits, lambda fit: fit.patterns)
    }
    rows = {title: fit.patterns for title, fit in drawn.items()}
    bands = {title: fit.bands for title, fit in drawn.items()}
    first = next(iter(fits.values()))
    caption = "Spatial patterns, each scaled to its largest value: red has that value's sign, blue the other."
    if max(map(len, rows.values())) > MAX_COMPONENTS:
        caption += f" Only the first {MAX_COMPONENTS} are drawn."
    figures = [
        gallery.add(pattern_figure(rows, first.ch_names, first.positions, bands), f"{stem}-patterns", caption)
    ]
    for names in _distinct(fits, lambda fit: fit.trial_weights):
        caption = (
            f"Trial weights of {' and '.join(names)}. Trials count from 0, dotted lines part the runs, and "
            "the circled trials are drawn out on the channels where they differ most from a typical one."
        )
        fullest = max(names, key=lambda name: fits[name].donor_weights is not None)
        if fits[fullest].donor_weights is not None:
            caption += f" The bars show how far {fullest} leaned on each donor."
        figures.append(gallery.add(weight_figure(fits[fullest]), f"{stem}-weights-{fullest}", caption))
    return figures
