"""What the models learned from each subject."""

import numpy as np

from wgtcsp.evaluation._protocol._statistics import subject_means
from wgtcsp.evaluation._results._diagnostics import Diagnostics
from wgtcsp.evaluation._results._results import Results
from wgtcsp.evaluation._run._workers import run_tasks
from wgtcsp.report._cells import percent
from wgtcsp.report._figures._style import figure_style
from wgtcsp.report._figures._weights import LOW_WEIGHT, weight_figure
from wgtcsp.report._gallery import Gallery
from wgtcsp.report._markup import Html, folded, join, tag
from wgtcsp.report._sections._fits import distinct_fits
from wgtcsp.report._sections._patterns import group, subject_patterns

_INTRODUCTION = (
    "Patterns and weights come from one more fit on all of a subject's trials, which is never scored."
)


def subjects(results: Results, gallery: Gallery) -> list[Html]:
    """The group's patterns, then a folded entry per subject, the first one open."""
    by_subject: dict[str, dict[str, Diagnostics]] = {}
    for (subject, pipeline), fit in results.diagnostics.items():
        by_subject.setdefault(subject, {})[pipeline] = fit
    means = subject_means(results.scores)
    # The number keeps apart the files of subjects whose names differ only in unsafe characters.
    tasks = [
        (subject, by_subject[subject], f"subject-{number}-{subject[:30]}", gallery.caveat)
        for number, subject in enumerate(means.index, start=1)
        if subject in by_subject
    ]
    figures = {}
    for subject, markup, files in run_tasks(_draw, tasks):
        figures[subject] = markup
        gallery.files |= files
    entries: list[Html] = []
    for subject in (task[0] for task in tasks if figures[task[0]]):
        scores = means.loc[subject].dropna()[:3]
        glance = " · ".join(f"{name} {percent(score)}%" for name, score in scores.items())
        entries.append(folded(join(subject, tag("small", glance)), *figures[subject], open_=not entries))
    return [tag("p", _INTRODUCTION), *group(results, gallery), *entries] if entries else []


def _draw(
    subject: str, fits: dict[str, Diagnostics], stem: str, caveat: str
) -> tuple[str, list[Html], dict[str, str]]:
    gallery = Gallery(caveat)
    with figure_style():  # this may be another process
        figures = subject_patterns(fits, stem, gallery)
        for names in distinct_fits(fits, "trial_weights"):
            fullest = max(names, key=lambda name: fits[name].donor_weights is not None)
            caption = f"Trial weights of {' and '.join(names)}. {_describe(fits[fullest])}"
            if fits[fullest].donor_weights is not None:
                caption += f" The bars show how far {fullest} leaned on each donor."
            figures.append(gallery.add(weight_figure(fits[fullest]), f"{stem}-weights-{fullest}", caption))
    return subject, figures, gallery.files


def _describe(fit: Diagnostics) -> str:
    weights = np.asarray(fit.trial_weights)
    layout = "Trials count from 0, and dotted lines part the runs."
    if not (n_low := int(np.sum(weights < LOW_WEIGHT))):
        return f"{layout} No trial has a low weight: the lowest is {weights.min():.2f}."
    return (
        f"{layout} Distrusted, with a weight below {LOW_WEIGHT}: {n_low} of {len(weights)} trials. "
        "The lowest are circled, and drawn on the channels where they differ most from a typical trial; "
        "one that looks clean may have the wrong label."
    )
