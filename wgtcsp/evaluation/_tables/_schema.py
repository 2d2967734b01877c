"""What a table's declaration is made of, and how it turns a DataFrame into formatted cells.

A :class:`Table` has :class:`Column` objects, each with a header and a number format, and one or more
:class:`View` objects, which choose and arrange them. A view makes a :class:`Grid` of text. The console, the
report and LaTeX only lay grids out, so they print every number alike.
"""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import MISSING, Field, dataclass, field
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from wgtcsp.evaluation._statistics import ALPHA

DIGITS = 3  # decimals of a fraction; a percentage has two fewer
NO_VALUE = "\N{EN DASH}"
_CACHE = "_derived_tables"
_T = TypeVar("_T")

# A number format takes a value and the number of decimals.
Format = Callable[[Any, int], str]


def text(value: Any, digits: int = DIGITS) -> str:
    """Return a name or a message as it is."""
    return str(value)


def count(value: float, digits: int = DIGITS) -> str:
    """Format a whole number."""
    return f"{value:.0f}"


def yes_or_no(value: bool, digits: int = DIGITS) -> str:
    """Format a boolean."""
    return "yes" if value else "no"


def decimal(value: float, digits: int = DIGITS) -> str:
    """Format a number such as kappa: ``0.405``."""
    return f"{value:z.{digits}f}"


def percent(value: float, digits: int = DIGITS) -> str:
    """Format a fraction as a percentage, without the percent sign: ``40.5``."""
    return percentage(100 * value, digits)


def percentage(value: float, digits: int = DIGITS) -> str:
    """Format a value that is in percent already."""
    return decimal(value, max(digits - 2, 0))


def points(value: float, digits: int = DIGITS) -> str:
    """Format a difference of fractions as percentage points, with its sign: ``+4.5``."""
    return f"{100 * value:+z.{max(digits - 2, 0)}f}"


def p_value(value: float, digits: int = DIGITS) -> str:
    """Format a p-value, which never prints as zero: ``0.021`` or ``<0.001``."""
    smallest = 10**-digits
    return f"<{decimal(smallest, digits)}" if value < smallest else decimal(value, digits)


def hertz(value: float, digits: int = DIGITS) -> str:
    """Format a band's edge, to a tenth."""
    return f"{round(value, 1):g}"


def seconds(value: float, digits: int = DIGITS) -> str:
    """Format a window's edge, to a hundredth."""
    return f"{round(value, 2):zg}"


def span_of(values: Iterable[float], joiner: str = "to") -> str:
    """Return ``45``, or ``42 to 45`` if the values differ."""
    values = list(values)
    low, high = min(values), max(values)
    return f"{low:zg}" if low == high else f"{low:zg} {joiner} {high:zg}"


class Cell(NamedTuple):
    """A formatted value, with its standard deviation if it is a mean."""

    value: str
    sd: str = ""
    is_best: bool = False
    is_significant: bool = False

    def __str__(self) -> str:
        return f"{self.value} ± {self.sd}" if self.sd else self.value


class GridColumn(NamedTuple):
    """A header and its cells. Text is printed verbatim, and prose may wrap."""

    header: str
    cells: list[Cell]
    is_text: bool = False
    is_prose: bool = False


@dataclass(frozen=True)
class Grid:
    """A table that is ready to print. The ``keys`` name its rows."""

    caption: str
    keys: list[GridColumn]
    values: list[GridColumn]

    @property
    def columns(self) -> list[GridColumn]:
        return [*self.keys, *self.values]

    @property
    def rows(self) -> list[tuple[Cell, ...]]:
        return list(zip(*(column.cells for column in self.columns), strict=True))

    def __len__(self) -> int:
        return len(self.keys[0].cells)


@dataclass(frozen=True)
class Column:
    """A printed column.

    Parameters
    ----------
    header : str
    source : str or tuple of str
        The DataFrame's column. If the DataFrame also has ``<source>_sd``, the cell is mean ± SD. Several
        columns make one cell through ``template``.
    format : callable or tuple of callable, default decimal
        One of the formats above, or one for each source.
    template : str, default "{}"
        Gets the formatted value of each source.
    better : {1, -1, 0}, default 0
        Whether higher or lower values are better, or neither.
    is_test : bool, default False
        Whether the first source is a p-value that counts as significant below ``ALPHA``.
    is_prose : bool, default False
        Whether the cells are sentences.
    """

    header: str
    source: str | tuple[str, ...]
    format: Format | tuple[Format, ...] = decimal
    template: str = "{}"
    better: int = 0
    is_test: bool = False
    is_prose: bool = False

    @property
    def sources(self) -> tuple[str, ...]:
        return (self.source,) if isinstance(self.source, str) else self.source

    def cell(self, row: Mapping[str, Any], digits: int) -> Cell:
        """Format this column's cell of one row."""
        values: list[Any] = [row.get(source) for source in self.sources]
        if pd.isna(values[0]):
            return Cell("" if self.format is text else NO_VALUE)
        formats = self.format if isinstance(self.format, tuple) else [self.format] * len(values)
        shown = [format(value, digits) for format, value in zip(formats, values, strict=True)]
        sd = row.get(f"{self.source}_sd")
        return Cell(
            self.template.format(*shown),
            "" if pd.isna(sd) else formats[0](sd, digits),
            is_significant=self.is_test and values[0] < ALPHA,
        )

    def cells(self, rows: Sequence[Mapping[str, Any]], digits: int, *, mark_best: bool = False) -> list[Cell]:
        """Format the cells of several rows. A value that rounds to the best one is marked too."""
        cells = [self.cell(row, digits) for row in rows]
        if not (mark_best and self.better):
            return cells
        merits = np.array([row.get(self.sources[0]) for row in rows], float).round(digits) * self.better
        if np.isfinite(merits).sum() < 2:  # one alone has won nothing
            return cells
        are_best = (merits == np.nanmax(merits)).tolist()
        return [cell._replace(is_best=is_best) for cell, is_best in zip(cells, are_best, strict=True)]

    def printed(self, cells: list[Cell], header: str | None = None) -> GridColumn:
        """Return the cells as a column of a grid."""
        return GridColumn(
            self.header if header is None else header, cells, self.format is text, self.is_prose
        )


@dataclass(frozen=True)
class View:
    """One arrangement of a table for print.

    Parameters
    ----------
    caption : str or callable
        A callable gets the DataFrame of the rows.
    keys : list of Column
        The columns that name a row.
    columns : list of Column or callable, optional
        The other columns, or a function of the DataFrame that returns them. Those that the DataFrame lacks
        are left out. By default, all of the table's, unless there is a ``pivot``.
    pivot : (Column, Column), optional
        The second column is printed once for each value of the first, such as accuracy for each pipeline.
    rows : callable, optional
        Makes the DataFrame from the results. By default it is the table itself.
    average : bool, default False
        Print the mean and SD of the pivoted column: over folds if a row is one subject's, and else over the
        subjects' means. The caption then says so.
    sort : bool, default False
        Sort the rows by their keys.
    mark_best : bool, default False
        Mark the best value of each column or, in a pivot, of each row.
    console : bool or callable, default True
        Whether ``print(results)`` shows the view. A callable gets the results.
    """

    caption: str | Callable[[pd.DataFrame], str]
    keys: Sequence[Column]
    columns: Sequence[Column] | Callable[[pd.DataFrame], Sequence[Column]] | None = None
    pivot: tuple[Column, Column] | None = None
    rows: Callable[[Any], pd.DataFrame] | None = None
    average: bool = False
    sort: bool = False
    mark_best: bool = False
    console: bool | Callable[[Any], bool] = True

    def grid(self, frame: pd.DataFrame, digits: int = DIGITS, declared: Sequence[Column] = ()) -> Grid:
        """Format the rows of ``frame``. ``declared`` are the table's columns."""
        caption = self.caption(frame) if callable(self.caption) else self.caption
        columns = self.columns(frame) if callable(self.columns) else self.columns
        if columns is None:
            columns = [] if self.pivot else [each for each in declared if each not in self.keys]
        columns = [each for each in columns if set(each.sources) <= set(frame)]
        if self.average and len(frame):
            frame, averaged_over = self._averaged(frame, columns)
            caption += averaged_over
        rows, values = self._pivoted(frame, digits) if self.pivot else (frame.to_dict("records"), [])
        values += [each.printed(each.cells(rows, digits, mark_best=self.mark_best)) for each in columns]
        return Grid(caption, [key.printed(key.cells(rows, digits)) for key in self.keys], values)

    @property
    def _key_names(self) -> list[str]:
        return [name for key in self.keys for name in key.sources]

    def _averaged(self, frame: pd.DataFrame, others: Sequence[Column]) -> tuple[pd.DataFrame, str]:
        """Return a row for each cell of the pivot, and the end of the caption."""
        assert self.pivot
        by, value = [*self._key_names, *self.pivot[0].sources], self.pivot[1].source
        # At different sampling rates, the subjects' windows end a sample apart.
        frame = frame.round(dict.fromkeys(by, 2))
        if "subject" not in by:
            frame = frame.groupby([*by, "subject"], sort=False)[value].mean().reset_index()
        groups = frame.groupby(by, sort=False)
        means = groups[[name for column in others for name in column.sources]].first()
        means[value], means[f"{value}_sd"] = groups[value].mean(), groups[value].std()
        if "subject" in by:
            ending = ": mean ± SD over folds"
        elif groups.size().max() > 1:
            ending = f": mean ± SD over {span_of(groups.size())} subjects"
        else:
            ending = ", in 1 subject"
        return means.reset_index(), ending

    def _pivoted(self, frame: pd.DataFrame, digits: int) -> tuple[list[dict[str, Any]], list[GridColumn]]:
        """Return one record for each printed row, and a column for each value of the pivot."""
        assert self.pivot
        across, value = self.pivot
        headers: dict[str, None] = {}
        by_key: dict[tuple[Any, ...], dict[str, dict[str, Any]]] = {}
        for record in frame.to_dict("records"):
            header = across.cell(record, digits).value
            headers[header] = None
            by_key.setdefault(tuple(record[name] for name in self._key_names), {})[header] = record
        rows = [by_key[key] for key in (sorted(by_key) if self.sort else by_key)]
        cells = [
            value.cells([row.get(header, {}) for header in headers], digits, mark_best=self.mark_best)
            for row in rows
        ]
        columns = [value.printed([row[at] for row in cells], header) for at, header in enumerate(headers)]
        return [next(iter(row.values())) for row in rows], columns


@dataclass(frozen=True, kw_only=True)
class Table:
    """The declaration of a table of the results, which :func:`stored` or :func:`derived` makes.

    Parameters
    ----------
    name : str
        The attribute, and the stem of the table's files. It is taken from the class that declares it.
    doc : str
        The entry in the docstring of ``Results``.
    columns : list of Column
        The DataFrame's columns. Those with the format ``text`` are read from CSV as text.
    view : View
        How the table is printed. LaTeX always shows this view.
    other_views : dict of View, optional
        Shorter ones by name, for the console and the report.
    section : str or None
        The section of the report that ends with the table; it is made if the report has none of that title.
        None if the report's template places the table itself, or leaves it out.
    heading : str, optional
        A subheading in that section.
    figures : dict, optional
        The captions of the figures that draw the table, by their names in ``Results.plot``.
    absent : str, optional
        Why results may lack the table, and how to get it. It completes ``absent_message``.
    requested_by : tuple of str, optional
        The settings of which one must be set for a run to make the table. By default, any run may.
    needs : str, optional
        Another table whose absence is the reason, if it is absent too.
    for_papers : bool, default False
        Whether ``wgtcsp evaluate --latex`` writes it.
    always_written : bool, default False
        Whether a results folder has its CSV file even if it has no rows.
    derive : callable, optional
        Computes the DataFrame from the results, if it is not stored.
    """

    name: str = ""
    doc: str
    columns: Sequence[Column]
    view: View
    other_views: Mapping[str, View] = field(default_factory=dict)
    section: str | None
    heading: str = ""
    figures: Mapping[str, str] = field(default_factory=dict)
    absent: str = "no subject was scored"
    absent_message: str = "These results have no {name} table; {reason}."
    requested_by: tuple[str, ...] = ()
    needs: str = ""
    for_papers: bool = False
    always_written: bool = False
    derive: Callable[[Any], pd.DataFrame] | None = None

    @property
    def text_columns(self) -> set[str]:
        """The names of the DataFrame's columns that hold text."""
        return {name for column in self.columns if column.format is text for name in column.sources}

    def grid(self, results: Any, view: View | None = None, digits: int = DIGITS) -> Grid:
        """Format the table of these results, by default in its main view."""
        view = view or self.view
        return view.grid(
            view.rows(results) if view.rows else getattr(results, self.name), digits, self.columns
        )

    def console_grids(self, results: Any) -> list[Grid]:
        """Return the views that the console shows of these results, without the empty ones."""
        views = [self.view, *self.other_views.values()]
        shown = [
            view for view in views if (view.console(results) if callable(view.console) else view.console)
        ]
        if not shown or getattr(results, self.name).empty:
            return []
        return [grid for view in shown if (grid := self.grid(results, view))]

    def why_absent(self, results: Any) -> str:
        """Return a message that says why the results lack the table, and how to get it."""
        if self.name in results.unavailable:
            return results.unavailable[self.name]
        if self.needs and getattr(results, self.needs).empty:
            return declared_tables(type(results))[self.needs].why_absent(results)
        return self.absent_message.format(name=self.name, reason=self.absent)


def stored(*, default: Any = pd.DataFrame, required: bool = False, **declaration: Any) -> Any:
    """Declare a table that a run produces, as a dataclass field. The keywords are :class:`Table`'s."""
    return field(default_factory=MISSING if required else default, metadata={"table": declaration})


class derived(property):
    """Declare a table that ``derive(results)`` computes on access. The keywords are :class:`Table`'s."""

    def __init__(self, derive: Callable[[Any], pd.DataFrame], **declaration: Any) -> None:
        def get(results: Any) -> pd.DataFrame:
            cache = vars(results).get(_CACHE, {})  # only a snapshot keeps one
            if derive not in cache:
                cache[derive] = derive(results)
            return cache[derive]

        super().__init__(get)
        self.metadata = {"table": declaration | {"derive": derive}}
        self.__doc__ = declaration["doc"]


def snapshot(results: _T) -> _T:
    """Return a shallow copy that computes each derived table only once, for code that reads many of them.

    The results themselves keep none, since their owner may change a DataFrame in place.
    """
    copied = copy.copy(results)
    vars(copied).setdefault(_CACHE, {})
    return copied


class DeclaresTables:
    """Base class that collects the :func:`stored` and :func:`derived` attributes of its subclasses."""

    _tables: ClassVar[dict[str, Table]] = {}

    def __init_subclass__(cls) -> None:
        cls._tables = cls._tables | {
            name: Table(name=name, **attribute.metadata["table"])
            for name, attribute in vars(cls).items()
            if isinstance(attribute, Field | derived) and "table" in attribute.metadata
        }


def declared_tables(owner: type[DeclaresTables]) -> dict[str, Table]:
    """Return the tables of a class by name, in the order of their declaration."""
    return owner._tables
