"""The tables of an evaluation: one declaration for each, and the renderers that read it."""

from wgtcsp.evaluation._tables._declarations import (
    BAND,
    PAPER_TABLES,
    STORED_TABLES,
    TABLES,
    WINDOW,
    ResultTables,
    has_few_subjects,
    select,
)
from wgtcsp.evaluation._tables._render import (
    Passage,
    as_html,
    as_latex,
    as_text,
    intervals,
    read_csv,
    to_csv,
    with_spread,
    write_csv,
)
from wgtcsp.evaluation._tables._schema import (
    Column,
    Grid,
    Table,
    View,
    declared_tables,
    derived,
    p_value,
    percent,
    seconds,
    snapshot,
    span_of,
    stored,
    text,
)
