"""``Results``, and its folder."""

from wgtcsp.evaluation._results._cells import Passage, as_html, as_text, describe_data, intervals, with_spread
from wgtcsp.evaluation._results._csv import read_csv, to_csv, write_csv
from wgtcsp.evaluation._results._display import describe_split
from wgtcsp.evaluation._results._results import (
    PAPER_TABLES,
    STORED_TABLES,
    TABLES,
    Results,
    read_table,
    result_files,
)
from wgtcsp.evaluation._results._wording import (
    caveat,
    counted,
    earlier_release,
    has_few_subjects,
    in_prose,
    why_absent,
)
