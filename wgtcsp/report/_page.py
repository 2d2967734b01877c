"""One self-contained page per evaluation."""

from collections.abc import Callable
from importlib import resources
from pathlib import Path

from wgtcsp.evaluation import Results, caveat
from wgtcsp.report._gallery import Gallery
from wgtcsp.report._markup import Html, tag
from wgtcsp.report._sections import _answer, _audit, _bands, _classes, _physiology, _run, _scores, _subjects

_SECTIONS: dict[str, Callable[[Results, Gallery], list[Html]]] = {
    "Summary": _scores.summary,
    "Accuracy per subject": _scores.accuracy,
    "Paired comparisons": _scores.comparisons,
    "Physiology": _physiology.physiology,
    "Classes": _classes.classes,
    "Learning curve": _scores.learning_curve,
    "Bands and times": _bands.bands_and_times,
    "Subjects": _subjects.subjects,
    "Dropped trials": _run.dropped,
    "Methods": _run.methods,
}
# The page needs no script and no other file, so the browser is told to allow none.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def draw_page(results: Results) -> tuple[str, dict[str, str]]:
    """The page, and its figures by file name."""
    gallery = Gallery(results, caveat(results))
    scored = _SECTIONS if len(results.scores) else {}
    sections = {title: build(results, gallery) for title, build in scored.items()}
    sections["Settings"] = _run.settings_tables(results)
    page = _page(results, {title: parts for title, parts in sections.items() if parts})
    return page, gallery.files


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
        _answer.answer(results, anchors.values()) if len(results.scores) else "",
    )
    nav = tag("nav", *(tag("a", title, href=f"#{anchor}") for title, anchor in anchors.items()))
    body = (tag("section", tag("h2", title), *parts, id=anchors[title]) for title, parts in sections.items())
    audit = [_audit.audit_panel(results)] if len(results.scores) else []
    page = tag(
        "html", head, tag("body", header, *audit, *_run.notices(results), nav, tag("main", *body)), lang="en"
    )
    # A file name that is not UTF-8 reaches Python with lone surrogates.
    return f"<!DOCTYPE html>\n{page}\n".encode(errors="replace").decode()
