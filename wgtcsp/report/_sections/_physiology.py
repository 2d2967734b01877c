"""Whether the brain did what the task implies, and whether the model used that."""

import numpy as np

from wgtcsp.evaluation import Agreement, Results, earlier_release, pattern_agreement, why_absent
from wgtcsp.report._cells import number, with_spread
from wgtcsp.report._gallery import Gallery
from wgtcsp.report._markup import Html, folded, note, prose, table, tag
from wgtcsp.report._sections._classes import over_subjects

AGREES, PARTLY = 0.5, 0.25  # correlations
_TIME_FREQUENCY = (
    "The change in power from the baseline over time from the cue. For a left and a right class, the first "
    "two channels lie over the hand areas. The others are those at which a subject's classes differ most, "
    "which flatters that difference."
)
_MAX_OPEN_SUBJECTS = 15


def physiology(results: Results, gallery: Gallery) -> list[Html]:
    if results.erd.empty:
        absent = [] if earlier_release(results) else [tag("p", prose(why_absent(results, "erd")))]
        return [*absent, *_regions(results, gallery)]
    mean = " Mean over subjects." * (results.erd["subject"].nunique() > 1)
    caption = (
        "The change in mean power from the baseline to the window. Negative values are desynchronisation "
        f"(ERD): imagery weakens mu and beta over the cortex that it engages.{mean}"
    )
    return [
        *gallery.add("erd", caption),
        *gallery.add("erd-time-frequency", _TIME_FREQUENCY + mean),
        *_lateralisation(results, gallery),
        *_sentences(results),
        *_regions(results, gallery),
    ]


def _lateralisation(results: Results, gallery: Gallery) -> list[Html]:
    if (sides := results.lateralisation).empty:
        return []
    columns = ["contralateral", "ipsilateral", "index"]
    header = ["Contralateral (%)", "Ipsilateral (%)", "Lateralisation index"]
    means = [
        [
            band,
            *(with_spread(rows[name].mean() / 100, rows[name].std() / 100) for name in columns),
            f"{(rows['index'] > 0).sum()} of {len(rows)}",
        ]
        for band, rows in sides.groupby("band", sort=False)
    ]
    each = [
        [row["subject"], row["band"], *(number(row[name], ".1f") for name in columns)]
        for _, row in sides.iterrows()
    ]
    return [
        tag("h3", "Lateralisation"),
        table(["Band", *header, "Index above 0"], means),
        note(
            f"The change in power at {', or '.join(sides['channels'].unique())}, in the hemisphere opposite "
            "the imagined side and in its own. The index is the second less the first, and is positive if "
            "the opposite hemisphere desynchronises more, as it does in hand imagery."
        ),
        *gallery.add("lateralisation", "A line that falls is a positive index."),
        folded("By subject", table(["Subject", "Band", *header], each)),
    ]


def agreements(results: Results) -> dict[str, tuple[str, Agreement | None]]:
    """By subject: the first pipeline that has patterns, and how they compare with the ERD."""
    found: dict[str, tuple[str, Agreement | None]] = {}
    by_subject = dict(list(results.erd.groupby("subject"))) if len(results.erd) else {}
    for (subject, pipeline), fit in results.diagnostics.items():
        power = results.recordings.get(subject, {}).get("power")
        if power and subject not in found and fit.pattern_classes:
            band = results.settings.get("band") or (8, 30)
            bands = np.tile(band, (len(fit.patterns), 1)) if fit.bands is None else fit.bands
            arguments = power, fit.patterns, fit.pattern_classes, bands, fit.ch_names
            found[subject] = pipeline, pattern_agreement(by_subject[subject], *arguments)
    return found


def _sentences(results: Results) -> list[Html]:
    if not (found := agreements(results)):
        return []
    decoded = results.statistics.set_index(["subject", "pipeline"])["above_chance"]
    items = (
        tag("li", tag("strong", subject), ": ", _sentence(pipeline, agreement, decoded[subject, pipeline]))
        for subject, (pipeline, agreement) in found.items()
    )
    listed = tag("ul", *items)
    return [
        tag("h3", "Do the patterns agree with the ERD?"),
        listed if len(found) <= _MAX_OPEN_SUBJECTS else folded(f"All {len(found)} subjects", listed),
        note(
            "r correlates, over the channels, how the classes differ in their change of power with how the "
            f"leading patterns say that they should; we call it agreement from {AGREES}. Both come from the "
            "same trials, so it shows what the model used, and is no test. A filter can also find a source "
            "that is too weak to show in any one channel."
        ),
    ]


def _sentence(pipeline: str, agreement: Agreement | None, decoded: bool) -> str:
    if agreement is None:
        return f"there are too few channels to tell whether the patterns of {pipeline} agree with the ERD."
    r, pattern_peak, erd_peak = agreement
    verb = "agree" if r >= AGREES else "partly agree" if r >= PARTLY else "do not agree"
    where = f"they peak at {pattern_peak}, and the classes' ERD differs most at {erd_peak}"
    where = f"both tell the classes apart most at {erd_peak}" if pattern_peak == erd_peak else where
    doubt = "" if decoded else ", but its accuracy is within chance"
    return f"the patterns of {pipeline} {verb} with the ERD (r = {r:z.2f}); {where}{doubt}."


def _regions(results: Results, gallery: Gallery) -> list[Html]:
    if results.regions.empty:
        return []
    caption = (
        "Accuracy from the channels of one region alone: mean ± standard deviation across subjects. A region "
        "that scores without a part in the task points to eyes, muscles or attention to the cue."
    )
    return [
        tag("h3", "Regions"),
        *gallery.add("regions", caption),
        folded("The numbers", over_subjects(results.regions, "region", "accuracy", "Accuracy (%)")),
    ]
