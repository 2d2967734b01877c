"""One self-contained page per evaluation."""

import os
from collections.abc import Callable, Iterator
from importlib import resources
from pathlib import Path
from typing import Any

from wgtcsp.evaluation._results._results import Results
from wgtcsp.evaluation._run._workers import Workers
from wgtcsp.report._directory import ReportDirectory
from wgtcsp.report._figures._style import figure_style
from wgtcsp.report._gallery import Gallery
from wgtcsp.report._markup import Html, table, tag
from wgtcsp.report._sections import _scores as scores
from wgtcsp.report._sections._subjects import subjects

_SECTIONS: dict[str, Callable[[Results, Gallery], list[Html]]] = {
    "Summary": scores.summary,
    "Accuracy per subject": scores.accuracy,
    "Paired comparisons": scores.comparisons,
    "Confusion matrices": scores.confusion,
    "Learning curve": scores.learning_curve,
    "Patterns and trial weights": subjects,
}
# The page needs no script and no other file, so the browser is told to allow none.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def write_report(
    results: Results, directory: str | os.PathLike[str], *, overwrite: bool = False, jobs: int = 1
) -> Path:
    """Write an evaluation's report: one page that needs no script and no other file.

    Parameters
    ----------
    results : Results
        From :func:`wgtcsp.evaluate` or :func:`wgtcsp.load_results`.
    directory : path-like
        Gets ``report.html``, and each of its figures again as ``figures/*.svg``. It is made if need be,
        and may be the results folder. An earlier report in it is replaced.
    overwrite : bool, default False
        Also replace files of those names that wgtcsp did not write, or that have been edited.
    jobs : int, default 1
        Processes that draw the subjects' figures; -1 for one a core.

    Returns
    -------
    pathlib.Path
        The page.

    Raises
    ------
    FileExistsError
        If such a file is in the way. Nothing is written then.

    See Also
    --------
    wgtcsp.evaluate, wgtcsp.load_results
    """
    if not isinstance(results, Results):
        raise TypeError(
            f"`results` must come from evaluate or load_results, and {type(results).__name__} does not; "
            "for a results folder, pass load_results(folder)."
        )
    target = ReportDirectory(Path(directory).expanduser(), overwrite=overwrite)
    gallery = Gallery(synthetic=bool(results.settings.get("synthetic")))
    with Workers(jobs).connect(), figure_style():
        scored = _SECTIONS if len(results.scores) else {}
        sections = {title: build(results, gallery) for title, build in scored.items()}
    sections["Settings"] = _settings(results.settings)
    page = _page(results, {title: parts for title, parts in sections.items() if parts})
    return target.write(page, gallery.files)


def _page(results: Results, sections: dict[str, list[Html]]) -> str:
    source = str(
        results.settings.get("data") or ("simulator" if results.settings.get("synthetic") else "Epochs")
    )
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", **{"http-equiv": "Content-Security-Policy", "content": _POLICY}),
        tag("title", f"wgtcsp report: {source}"),
        tag("style", Html(resources.files("wgtcsp.report").joinpath("report.css").read_text("utf-8"))),
    )
    anchors = {title: title.lower().replace(" ", "-") for title in sections}
    header = tag(
        "header",
        tag("p", "wgtcsp evaluation", class_="kicker"),
        tag("h1", Path(source).name or source),
        tag("dl", *(tag("div", tag("dt", name), tag("dd", value)) for name, value in _facts(results))),
    )
    nav = tag("nav", *(tag("a", title, href=f"#{anchor}") for title, anchor in anchors.items()))
    body = (tag("section", tag("h2", title), *parts, id=anchors[title]) for title, parts in sections.items())
    page = tag("html", head, tag("body", header, nav, tag("main", *_notices(results), *body)), lang="en")
    # A file name that is not UTF-8 reaches Python with lone surrogates.
    return f"<!DOCTYPE html>\n{page}\n".encode(errors="replace").decode()


def _facts(results: Results) -> Iterator[tuple[str, object]]:
    settings = results.settings
    if len(results.scores):
        classes = [str(name) for name in sorted(results.predictions["label"].unique())]
        yield "Subjects", results.scores["subject"].nunique()
        yield "Classes", ", ".join(classes) if len(classes) <= 8 else len(classes)
        folds = results.scores.groupby("subject")["fold"].nunique()
        yield "Split", settings["split"]
        yield "Folds", folds.min() if folds.nunique() == 1 else f"{folds.min()} to {folds.max()}"
        yield "Repeats", results.scores["repeat"].nunique()
    if settings.get("band"):
        yield "Band", "{:g}\N{EN DASH}{:g} Hz".format(*settings["band"])
    if windows := {tuple(fit.window) for fit in results.diagnostics.values() if fit.window}:
        yield "Window", "{:.3g} to {:.3g} s".format(*windows.pop()) if len(windows) == 1 else "varies"
    yield "Seed", settings["seed"]


def _notices(results: Results) -> Iterator[Html]:
    def notice(title: str, *text: object, kind: str = "notice") -> Html:
        return tag("aside", tag("strong", title), " ", *text, class_=kind)

    if results.settings.get("synthetic"):
        yield notice("Synthetic data.", "These trials were simulated; the scores say nothing about real EEG.")
    if results.settings.get("shuffle_labels"):
        yield notice("Shuffled labels.", "This is a control run: every pipeline should be at chance.")
    if results.failures:
        rows = [(failure.subject, failure.pipeline or "all", failure.message) for failure in results.failures]
        failures = table(["Subject", "Pipeline", "Reason"], rows, numbers=False)
        yield notice(
            "Incomplete.", "These are missing from every result below.", failures, kind="notice failed"
        )


def _describe(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key}={_describe(item)}" for key, item in value.items()) or "none"
    if isinstance(value, list | tuple):
        return ", ".join(map(_describe, value)) or "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "default" if value is None else str(value)


def _settings(settings: dict[str, Any]) -> list[Html]:
    """The run's own settings, then how the data was read, then the versions."""
    run = {name: value for name, value in settings.items() if name not in ("reading", "versions")}
    given = (settings.get("reading") or {}).items()
    reading = {name: value for name, value in given if value not in (None, []) and name != "labelled"}
    groups = {"Evaluation": run, "Reading": reading, "Versions": settings.get("versions", {})}
    tables = (
        table([title, ""], [(name, _describe(value)) for name, value in group.items()], numbers=False)
        for title, group in groups.items()
        if group
    )
    return [tag("div", *tables, class_="columns")]
