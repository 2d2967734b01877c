"""Cross-validation of pipelines, its audit, its statistics and its stored results."""

from wgtcsp.evaluation._evaluate import evaluate
from wgtcsp.evaluation._paper._reproduce import reproduce
from wgtcsp.evaluation._paper._reproduction import Reproduction
from wgtcsp.evaluation._pipelines._named import PIPELINES as _RECIPES
from wgtcsp.evaluation._pipelines._yaml import pipeline_folder
from wgtcsp.evaluation._results._csv import write_csv
from wgtcsp.evaluation._results._load import load_results
from wgtcsp.evaluation._results._moabb import to_moabb
from wgtcsp.evaluation._results._results import Results

#: The names that ``evaluate`` knows.
PIPELINES = tuple(_RECIPES)

__all__ = [
    "PIPELINES",
    "Reproduction",
    "Results",
    "evaluate",
    "load_results",
    "pipeline_folder",
    "reproduce",
    "to_moabb",
    "write_csv",
]
