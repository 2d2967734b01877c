"""Cross-validation of pipelines, its audit, its statistics and its stored results."""

from wgtcsp.evaluation._audit import QUESTIONS, conclude
from wgtcsp.evaluation._evaluate import evaluate
from wgtcsp.evaluation._paper._methods import ALL_CHANNELS, FIGURE_METHODS
from wgtcsp.evaluation._paper._reproduce import reproduce
from wgtcsp.evaluation._paper._reproduction import Reproduction
from wgtcsp.evaluation._physiology import BANDS, Agreement, channel_regions, pattern_agreement
from wgtcsp.evaluation._pipelines._lookup import recipes_for
from wgtcsp.evaluation._pipelines._named import PIPELINES as _RECIPES
from wgtcsp.evaluation._pipelines._own import own_recipe
from wgtcsp.evaluation._pipelines._parameters import with_parameters
from wgtcsp.evaluation._pipelines._recipe import Context, Recipe
from wgtcsp.evaluation._pipelines._yaml import pipeline_folder
from wgtcsp.evaluation._protocol._chance import ALPHA, SHARED_LUCK, p_chance
from wgtcsp.evaluation._protocol._metrics import Answers
from wgtcsp.evaluation._protocol._settings import Settings
from wgtcsp.evaluation._protocol._statistics import (
    FEWEST_SUBJECTS,
    bits_per_trial,
    paired_tests,
    subject_means,
)
from wgtcsp.evaluation._results._csv import write_csv
from wgtcsp.evaluation._results._diagnostics import Diagnostics
from wgtcsp.evaluation._results._display import describe_split
from wgtcsp.evaluation._results._folder import read_manifest
from wgtcsp.evaluation._results._load import load_results
from wgtcsp.evaluation._results._moabb import to_moabb
from wgtcsp.evaluation._results._results import STORED_TABLES, Results
from wgtcsp.evaluation._results._seal import MARK, is_sealed, read_unix, write_sealed
from wgtcsp.evaluation._results._wording import (
    caveat,
    counted,
    earlier_release,
    has_few_subjects,
    in_prose,
    why_absent,
)
from wgtcsp.evaluation._run._auditing import Scored, audit_subject, open_subject
from wgtcsp.evaluation._run._workers import Workers, run_tasks

#: The names that ``evaluate`` knows.
PIPELINES = tuple(_RECIPES)

# The public names. The other imports above are for the layers that build on this one.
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
