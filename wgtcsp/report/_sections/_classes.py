"""Which classes were told apart."""

import pandas as pd

from wgtcsp.evaluation import Results
from wgtcsp.report._cells import with_spread
from wgtcsp.report._gallery import Gallery
from wgtcsp.report._markup import Html, folded, note, table, tag


def over_subjects(rows: pd.DataFrame, by: str, value: str, heading: str) -> Html:
    """Mean and spread of ``value``: a row for each ``by``, and a column per pipeline."""
    pipelines = list(rows["pipeline"].unique())
    cells = []
    for name, group in rows.groupby(by, sort=False):
        spread = group.groupby("pipeline")[value].agg(["mean", "std"]).reindex(pipelines)
        cells.append([name, *(with_spread(*pair) for pair in spread.to_numpy())])
    return table([heading, *pipelines], cells)


def classes(results: Results, gallery: Gallery) -> list[Html]:
    caption = "Percent of each true class's test trials, pooled over subjects, folds and repeats."
    parts = [
        *gallery.add("confusion", caption),
        over_subjects(results.recall, "label", "recall", "Recall (%)"),
        note(
            "The share of a class's trials that were recognised: mean ± standard deviation across subjects."
        ),
    ]
    if results.pairs.empty:
        return parts
    pairs = results.pairs
    named = pairs.assign(pair=pairs["first"].astype(str) + " against " + pairs["second"].astype(str))
    caption = (
        "Balanced accuracy (%) of a model for those two classes alone: mean over subjects. Chance is 50."
    )
    return [
        *parts,
        tag("h3", "Every pair of classes"),
        *gallery.add("class-pairs", caption),
        folded("The numbers", over_subjects(named, "pair", "balanced_accuracy", "Balanced accuracy (%)")),
    ]
