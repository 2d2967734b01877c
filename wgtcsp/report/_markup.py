"""Building HTML in which every plain string is escaped."""

import html
import re
from collections.abc import Iterable, Sequence


class Html(str):
    """Text that is markup already."""


def join(*parts: object) -> Html:
    """Concatenate ``parts``, escaping all that are not :class:`Html`."""
    return Html("".join(part if isinstance(part, Html) else html.escape(str(part)) for part in parts))


def tag(name: str, /, *children: object, **attributes: object) -> Html:
    """An element; write ``class_`` for ``class``."""
    pairs = "".join(f' {key.rstrip("_")}="{html.escape(str(value))}"' for key, value in attributes.items())
    closing = "" if name in ("img", "meta") else f"</{name}>"
    return Html(f"<{name}{pairs}>{join(*children)}{closing}")


def table(header: Sequence[object], rows: Iterable[Sequence[object]], *, numbers: bool = True) -> Html:
    """A table whose first column names the rows; with ``numbers``, the others align right."""
    head = tag("thead", tag("tr", *(tag("th", cell, scope="col") for cell in header)))
    body = (tag("tr", tag("th", row[0], scope="row"), *(tag("td", cell) for cell in row[1:])) for row in rows)
    whole = tag("table", head, tag("tbody", *body), class_="numbers" if numbers else "text")
    return tag("div", whole, class_="scroll")


def folded(summary: object, *children: object, open_: bool = False) -> Html:
    """Content that a click on ``summary`` shows or hides."""
    return tag("details", tag("summary", summary), *children, **({"open": ""} if open_ else {}))


def note(*text: object) -> Html:
    """Small print under a table."""
    return tag("p", *text, class_="note")


def prose(text: str) -> Html:
    """A message of the library, with the arguments that it names in backticks set as code."""
    parts = re.split(r"`([^`]+)`", text)
    return join(*(tag("code", part) if index % 2 else part for index, part in enumerate(parts)))
