"""The five lines that open the report. They speak of the first pipeline: picking the best flatters."""

from collections import Counter
from collections.abc import Collection

import numpy as np

from wgtcsp.evaluation import (
    ALPHA,
    Results,
    channel_regions,
    counted,
    describe_split,
    earlier_release,
    has_few_subjects,
    in_prose,
    subject_means,
)
from wgtcsp.preprocessing import standard_name
from wgtcsp.report._cells import interval, p_value, percent
from wgtcsp.report._figures._patterns import leading
from wgtcsp.report._markup import Html, join, prose, tag
from wgtcsp.report._sections._physiology import AGREES, agreements


def answer(results: Results, anchors: Collection[str]) -> Html:
    """Each line links to its evidence, among the page's ``anchors``."""
    first = results.scores["pipeline"].iloc[0]
    lines = {
        "What": ("settings", _what(results)),
        "How well": ("summary", _how_well(results, first)),
        "Against what": ("summary", f"{_against_chance(results, first)} {_against_others(results, first)}"),
        "Believe it?": ("audit", _belief(results)),
        "Where from": (
            next((to for to in ("physiology", "subjects") if to in anchors), "summary"),
            _origin(results, first),
        ),
    }
    rows = (
        join(tag("dt", tag("a", title, href=f"#{to}")), tag("dd", text))
        for title, (to, text) in lines.items()
    )
    return tag("dl", *rows, id="answer", class_="answer")


def _what(results: Results) -> str:
    classes = sorted(results.predictions["label"].unique())
    task = in_prose(classes, 6)
    trials = counted(len(results.predictions.drop_duplicates(["subject", "trial"])), "trial")
    kind = "synthetic subject" if results.settings.get("synthetic") else "subject"
    control = ", with shuffled labels as a control" * bool(results.settings.get("shuffle_labels"))
    subjects = counted(results.scores["subject"].nunique(), kind)
    split = describe_split(results.settings)
    return f"The classes {task}, in {trials} of {subjects}; {split}{control}."


def _how_well(results: Results, first: str) -> Html:
    means = subject_means(results.scores)[first].dropna()
    spread = f" ± {percent(means.std())}" * (len(means) > 1)
    reach = f", from {percent(means.min())} to {percent(means.max())}% by subject"
    if len(means) == 1:
        ends = results.statistics.query("pipeline == @first")[["ci_low", "ci_high"]].iloc[0]
        reach = f", with a 95% interval of {interval(*ends)}%"
    return join(
        first,
        " is right in ",
        tag("strong", f"{percent(means.mean())}{spread}%"),
        f" of held-out trials{reach}.",
    )


def _against_chance(results: Results, first: str) -> str:
    own = results.statistics.query("pipeline == @first")
    above = int(own["above_chance"].sum())
    guessing = f"Guessing gives {percent(own['chance'].mean())}%"
    if len(own) == 1:
        return f"{guessing}, and luck {'cannot explain' if above else 'could explain'} the score."
    return f"{guessing}, and {above} of {len(own)} subjects are above what luck can reach."


def _against_others(results: Results, first: str) -> str:
    pairs = results.comparisons.query("first == @first").dropna(subset="difference")
    if pairs.empty:
        return "No other pipeline was run."
    rival = pairs.loc[pairs["difference"].idxmin()]
    name, points, p = rival["second"], 100 * rival["difference"], float(rival["p_holm"])
    score = f"{name}{', the best of the others,' * (len(pairs) > 1)} scores"
    score += f" {percent(subject_means(results.scores)[name].mean())}%"
    if has_few_subjects(results):
        tests = results.within_subject
        own = tests[(tests["first"] == first) & (tests["second"] == name)]
        if len(own) > 1:
            sure = own["difference"][own["p_holm"] < ALPHA]
            ahead = f"{(sure > 0).sum()} of {len(own)} subjects"
            return f"{score}; beyond luck, {first} is ahead in {ahead} and behind in {(sure < 0).sum()}."
        p = float(own["p_holm"].min())
    if np.isnan(p) or abs(points) < 0.05:
        return f"{score}."
    chance = f"p {'= ' * (p >= 0.001)}{p_value(p)}"
    meaning = "is more than luck" if p < ALPHA else "could be luck"
    return f"{score}; the {'lead' if points > 0 else 'lag'} of {abs(points):.1f} points {meaning} ({chance})."


def _belief(results: Results) -> Html:
    if not results.findings:
        return join("Unknown, because the study was not audited.")
    return tag("span", prose(results.findings[0]), class_="reminder" if results.verdict == "fail" else "")


def _origin(results: Results, first: str) -> str:
    clauses = [_peaks(results, first), _best_region(results, first), _rhythms(results), _agreement(results)]
    return " ".join(filter(None, clauses))


def _peaks(results: Results, first: str) -> str:
    """By region, since neighbouring channels would split the count; by channel where none is known."""
    places: Counter[str] = Counter()
    for (_, pipeline), fit in results.diagnostics.items():
        if pipeline == first:
            regions = channel_regions(fit.ch_names, fit.positions)
            peaks = np.abs(fit.patterns[leading(fit)]).argmax(axis=1)
            places.update(f"{regions[at]} channels" if regions[at] else fit.ch_names[at] for at in peaks)
    if not places:
        return f"{first} has no spatial patterns."
    counts = in_prose(
        f"{place} ({count} of {places.total()})" if count > 1 and len(places) > 1 else place
        for place, count in places.most_common(3)
    )
    return f"The leading patterns peak{' mostly' * (len(places) > 3)} at {counts}."


def _rhythms(results: Results) -> str:
    if results.erd.empty:
        return "No ERD was measured." if earlier_release(results) else "Without a baseline, there is no ERD."
    if len(sides := results.lateralisation.dropna()):
        band = sides["band"].iloc[0]
        own = sides[sides["band"] == band]
        return (
            f"Over the hand areas, {band} changes by {own['contralateral'].mean():+z.0f}% opposite the "
            f"imagined side and by {own['ipsilateral'].mean():+z.0f}% on that side."
        )
    changes = results.erd.query("band in ('mu', 'beta')").groupby(["band", "channel"])["percent"].mean()
    if not changes.min() < 0:
        return "Neither mu nor beta weakens during the task."
    band, channel = changes.idxmin()
    eyes = " (near the eyes, so perhaps fewer blinks)" * standard_name(channel).startswith(("Fp", "AF"))
    return f"{band.capitalize()} weakens most at {channel}{eyes}, by {-changes.min():.0f}%."


def _agreement(results: Results) -> str:
    found = [each.r >= AGREES for _, each in agreements(results).values() if each]
    if len(found) == 1:
        return f"Patterns and ERD {'agree' if found[0] else 'do not clearly agree'}."
    return f"Patterns and ERD agree in {sum(found)} of {len(found)} subjects." * bool(found)


def _best_region(results: Results, first: str) -> str:
    if results.regions.empty:
        return ""
    means = results.regions.query("pipeline == @first").groupby("region")["accuracy"].mean()
    if len(means) < 2:
        return ""
    return f"The {means.idxmax()} channels score best alone, at {percent(means.max())}%."
