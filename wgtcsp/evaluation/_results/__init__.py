"""``Results``, the record of what ran, and what the code that stores results needs of their tables."""

from wgtcsp.evaluation._results._record import (
    Record,
    caveat,
    describe_data,
    methods_text,
    template_environment,
)
from wgtcsp.evaluation._results._results import Results, possible_files, read_table, result_files
from wgtcsp.evaluation._tables import (
    PAPER_TABLES,
    STORED_TABLES,
    TABLES,
    Passage,
    as_html,
    as_text,
    intervals,
    to_csv,
    with_spread,
    write_csv,
)
