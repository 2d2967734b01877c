"""Where in time and frequency the classes differ."""

import pandas as pd

from wgtcsp.evaluation import Results
from wgtcsp.report._cells import percent, window_label, with_spread
from wgtcsp.report._figures._matrices import balanced_chance
from wgtcsp.report._figures._views import view_table
from wgtcsp.report._fits import distinct_pipelines
from wgtcsp.report._gallery import Gallery
from wgtcsp.report._markup import Html, folded, note, table, tag
from wgtcsp.spatial import band_label

_MAX_OPEN_ROWS = 15


def bands_and_times(results: Results, gallery: Gallery) -> list[Html]:
    return [*_views(results, gallery), *_time_frequency(results, gallery), *_choices(results)]


def _labelled(rows: pd.DataFrame) -> pd.DataFrame:
    bands = [band_label(*edges) for edges in rows[["low", "high"]].to_numpy()]
    return rows.assign(
        band=bands, window=[window_label(*ends) for ends in rows[["start", "stop"]].to_numpy()]
    )


def _views(results: Results, gallery: Gallery) -> list[Html]:
    parts = []
    for number, (names, fits) in enumerate(distinct_pipelines(results, "view_weights"), start=1):
        shares = _labelled(view_table(fits)).pivot_table(
            "weight", ["band", "window"], "subject", aggfunc="sum", fill_value=0
        )
        if len(shares) < 2:  # a single view has nothing to be compared with
            continue
        ranked = shares.agg(["mean", "std"], axis=1).sort_values("mean", ascending=False, kind="stable")
        ranked = ranked[ranked["mean"].round(3) > 0]
        rows = [
            [*view, with_spread(*share)] for view, share in zip(ranked.index, ranked.to_numpy(), strict=True)
        ]
        caption = (
            "The model sees the trials through several bands and windows. Each view's share in the variance "
            "of its scores is spread here over that band and window; 1 is an even spread. With few trials "
            "the shares lean on the model's defaults, so they describe the model and are no test."
        )
        parts += [
            tag("h3", f"What {' and '.join(names)} relied on"),
            *gallery.add("views", caption, pipeline=names[0], stem=f"views-{number}"),
            folded("The numbers", table(["Band", "Window", "Weight (%)"], rows)),
        ]
    return parts


def _time_frequency(results: Results, gallery: Gallery) -> list[Html]:
    if results.time_frequency.empty:
        return []
    chance = balanced_chance(results)
    caption = (
        "Balanced accuracy (%) of a model fitted and scored in that band and window alone: mean over "
        f"subjects. Chance is {100 * chance:.3g}. The best cell was picked on test trials, so it is no "
        "fair score; a nested search gives one."
    )
    return [tag("h3", "Accuracy over time and frequency"), *gallery.add("time-frequency", caption)]


def _choices(results: Results) -> list[Html]:
    if results.choices.empty:
        return []
    rows = []
    for pipeline, folds in _labelled(results.choices).groupby("pipeline", sort=False):
        for choice, chosen in sorted(folds.groupby(["band", "window"]), key=lambda item: -len(item[1])):
            counts = f"{len(chosen)} of {len(folds)}", chosen["subject"].nunique()
            rows.append([pipeline, *choice, *counts, percent(chosen["inner_accuracy"].mean())])
    choices = table(["Pipeline", "Band", "Window", "Folds", "Subjects", "Inner accuracy (%)"], rows)
    return [
        tag("h3", "What the nested search chose"),
        choices if len(rows) <= _MAX_OPEN_ROWS else folded(f"All {len(rows)} choices", choices),
        note(
            "Each fold chose from its training trials alone, so the search does not inflate the summary. "
            "The inner accuracy is the winner's own, and runs high."
        ),
    ]
