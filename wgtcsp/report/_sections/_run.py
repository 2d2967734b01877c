"""What was run, on which trials, and what is missing from it."""

from collections.abc import Iterator
from typing import Any

from wgtcsp.evaluation import Results, counted, earlier_release
from wgtcsp.report._cells import window_label
from wgtcsp.report._gallery import Gallery
from wgtcsp.report._markup import Html, folded, note, prose, table, tag
from wgtcsp.spatial import band_label

_MAX_NAMED_CLASSES = 8


def _folds_run(results: Results) -> str:
    """Counted in the scores: a split by run or session sets its own number."""
    folds = results.scores.groupby(["subject", "pipeline", "repeat"])["fold"].nunique()
    return str(folds.min()) if folds.nunique() == 1 else f"{folds.min()} to {folds.max()}"


def _facts(results: Results) -> Iterator[tuple[str, object]]:
    """The main settings, at a glance."""
    settings = results.settings
    if len(results.scores):
        classes = [str(name) for name in sorted(results.predictions["label"].unique())]
        yield "Subjects", results.scores["subject"].nunique()
        yield "Classes", ", ".join(classes) if len(classes) <= _MAX_NAMED_CLASSES else len(classes)
        yield "Trials scored", f"{len(results.predictions.drop_duplicates(['subject', 'trial'])):,}"
        if len(results.dropped):
            yield "Dropped", tag("a", f"{results.dropped['n_trials'].sum():,}", href="#dropped-trials")
        manner = [word for word in ("forward", "adapt") if settings.get(word)]
        yield "Split", ", ".join([settings.get("split", "unknown"), *manner])
        yield "Folds", _folds_run(results)
        yield "Repeats", results.scores["repeat"].nunique()
    yield "Band", band_label(*settings["band"]) if settings.get("band") else "as given"
    if settings.get("notch"):
        yield "Notch", f"{settings['notch']:g} Hz"
    if reference := settings.get("reference"):
        yield "Reference", _describe(reference)
    if settings.get("search_windows"):
        yield "Window", "searched"
    elif windows := {window_label(*fit.window) for fit in results.diagnostics.values() if fit.window}:
        yield "Window", windows.pop() if len(windows) == 1 else "varies"
    if "seed" in settings:
        yield "Seed", settings["seed"]


def notices(results: Results) -> Iterator[Html]:
    """What must be known before any score is read."""

    def notice(title: str, *text: object, kind: str = "notice") -> Html:
        return tag("aside", tag("strong", title), " ", *text, class_=kind)

    settings = results.settings
    if settings.get("synthetic"):
        yield notice("Synthetic data.", "These trials were simulated; the scores say nothing about real EEG.")
    if settings.get("shuffle_labels"):
        yield notice("Shuffled labels.", "This is a control run: every pipeline should be at chance.")
    if earlier := earlier_release(results):
        yield notice("Older results.", earlier, kind="notice plain")
    if settings.get("unadapted"):
        yield notice("Not adapted.", f"These pipelines cannot adapt: {', '.join(settings['unadapted'])}.")
    if results.failures:
        rows = [
            (failure.subject, failure.pipeline or "all", prose(failure.message))
            for failure in results.failures
        ]
        failures = table(["Subject", "Pipeline", "Reason"], rows, numbers=False)
        yield notice(
            "Incomplete.", "These are missing from every result below.", failures, kind="notice failed"
        )


def dropped(results: Results, gallery: Gallery) -> list[Html]:
    trials = results.dropped
    if trials.empty:
        return []
    totals = [
        [prose(str(reason)), rows["n_trials"].sum(), rows["subject"].nunique()]
        for reason, rows in trials.groupby("reason", sort=False)
    ]
    each = [[row.subject, row.n_trials, prose(str(row.reason))] for row in trials.itertuples()]
    return [
        tag("p", f"Left out before any fit: {counted(trials['n_trials'].sum(), 'trial')}."),
        table(["Reason", "Trials", "Subjects"], totals),
        folded("By subject", table(["Subject", "Trials", "Reason"], each, numbers=False)),
    ]


def methods(results: Results, gallery: Gallery) -> list[Html]:
    where = "`results.methods()` writes this from the run's settings, and `results.references()` its BibTeX."
    return [tag("p", prose(results.methods())), note(prose(where))]


def _describe(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key}={_describe(item)}" for key, item in value.items()) or "none"
    if isinstance(value, list | tuple):
        nested = any(isinstance(item, list | tuple) for item in value)
        return ("; " if nested else ", ").join(map(_describe, value)) or "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "none" if value is None else str(value)


def settings_tables(results: Results) -> list[Html]:
    """The run's own settings, then how the data was read, then the versions."""
    settings = results.settings
    run = {name: value for name, value in settings.items() if name not in ("reading", "versions")}
    if len(results.scores):
        run["folds"] = _folds_run(results)
    if unused := [name for name, value in run.items() if value is False or value in (None, [], {})]:
        run = {name: value for name, value in run.items() if name not in unused} | {"not used": unused}
    given = (settings.get("reading") or {}).items()
    reading = {name: value for name, value in given if value not in (None, []) and name != "labelled"}
    groups = {"Evaluation": run, "Reading": reading, "Versions": settings.get("versions", {})}
    tables = (
        table([title, ""], [(name, _describe(value)) for name, value in group.items()], numbers=False)
        for title, group in groups.items()
        if group
    )
    glance = (tag("div", tag("dt", name), tag("dd", value)) for name, value in _facts(results))
    return [tag("dl", *glance, class_="facts"), tag("div", *tables, class_="columns")]
