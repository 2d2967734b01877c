"""What the models learned: from the group, and from each subject."""

import numpy as np

from wgtcsp.evaluation import Diagnostics, Results, run_tasks, subject_means
from wgtcsp.report._cells import percent
from wgtcsp.report._figures._patterns import MOST_PATTERNS, group_tiles, leading
from wgtcsp.report._figures._weights import LOW_WEIGHT
from wgtcsp.report._fits import distinct_fits, distinct_pipelines
from wgtcsp.report._gallery import Gallery
from wgtcsp.report._markup import Html, folded, join, tag
from wgtcsp.report._plot import narrowed

_HOW_TO_READ = (
    "Patterns and weights come from one more fit on all of a subject's trials, which is never scored. "
    "A pattern shows how one source appears at the electrodes; its sign and size mean nothing. ▲ names the "
    "class in which the source has the most power. Imagery tends to weaken a rhythm: imagining the left hand "
    "quiets the right motor cortex, so that source reads ▲ right. Patterns that peak at the forehead or the "
    "rim of the cap point to eyes or muscles rather than brain."
)
_AVERAGE = (
    "Group average. Each of n subjects gives its first pattern of that class, scaled to a peak "
    "of 1, with the signs aligned and the channels matched by name. Where subjects differ the average is "
    "faint. Aligning signs makes even unrelated patterns look alike, so judge it by r, the mean absolute "
    "cosine between two subjects' patterns."
)
_DISTRUSTED = (
    "The trials of lowest weight, on the channels where they differ most from a typical trial. One that "
    "looks clean may have the wrong label."
)


def subjects(results: Results, gallery: Gallery) -> list[Html]:
    """The group's figures, then a folded entry per subject, the first one open."""
    means = subject_means(results.scores)
    several = len(means) > 1
    # The number keeps apart the files of subjects whose names differ only in unsafe characters.
    tasks = [
        (
            Gallery(narrowed(results, subject), gallery.caveat, subject, f"subject-{number}-{subject[:30]}-"),
            several,
        )
        for number, subject in enumerate(means.index, start=1)
    ]
    figures = {}
    for subject, markup, files in run_tasks(_subject, tasks):
        figures[subject] = markup
        gallery.files |= files
    entries: list[Html] = []
    for subject in filter(figures.get, means.index):
        scores = means.loc[subject].dropna()[:3]
        glance = " · ".join(f"{name} {percent(score)}%" for name, score in scores.items())
        entries.append(folded(join(subject, tag("small", glance)), *figures[subject], open_=not entries))
    return [*_group(results, gallery), *entries, *_losses(results, gallery)] if entries else []


def _group(results: Results, gallery: Gallery) -> list[Html]:
    if not results.diagnostics:
        return []
    average = gallery.add("patterns", _AVERAGE, stem="group-patterns") if group_tiles(results) else []
    return [tag("p", _HOW_TO_READ), *average]


def _losses(results: Results, gallery: Gallery) -> list[Html]:
    figures = []
    for number, (names, _) in enumerate(distinct_pipelines(results, "loss_curve"), start=1):
        caption = f"The search for the trial weights of {' and '.join(names)}: a line for each subject."
        figures += gallery.add("loss", caption, pipeline=names[0], stem=f"loss-{number}")
    return [folded("The loss curve", *figures)] if figures else []


def _subject(gallery: Gallery, one_of_several: bool) -> tuple[str | None, list[Html], dict[str, str]]:
    """May run in another process."""
    fits = {pipeline: fit for (_, pipeline), fit in gallery.results.diagnostics.items()}
    parts = gallery.add("patterns", "The leading pattern of each class, scaled to a peak of 1.")
    if any(len(fit.patterns) > len(leading(fit)) for fit in fits.values()):
        caption = f"Up to {MOST_PATTERNS} patterns of each model, in its own order."
        parts.append(folded("All patterns", *gallery.add("all-patterns", caption)))
    if one_of_several:  # or the group's figures are this subject's
        parts += gallery.add("erd", "The change in mean power from the baseline to the window.")
    for names in distinct_fits(fits, "trial_weights"):
        caption = f"Trial weights of {' and '.join(names)}. {_describe(fits[names[0]])}"
        parts += gallery.add("weights", caption, pipeline=names[0], stem=f"weights-{names[0]}")
        parts += gallery.add("distrusted", _DISTRUSTED, pipeline=names[0], stem=f"distrusted-{names[0]}")
    for name, *_ in distinct_fits(fits, "donor_weights"):
        parts += gallery.add(
            "donors", f"How far {name} leaned on each donor.", pipeline=name, stem=f"donors-{name}"
        )
    return gallery.subject, parts, gallery.files


def _describe(fit: Diagnostics) -> str:
    weights = np.asarray(fit.trial_weights)
    layout = "Trials count from 0, and dotted lines part the runs."
    if not (n_low := int(np.sum(weights < LOW_WEIGHT))):
        return f"{layout} No trial has a low weight: the lowest is {weights.min():.2f}."
    return (
        f"{layout} Distrusted, with a weight below {LOW_WEIGHT}: {n_low} of {len(weights)} trials, of which "
        "the lowest are circled."
    )
