"""Cross-validation of pipelines, its audit, its statistics and its stored results."""

from wgtcsp.evaluation._audit import QUESTIONS, conclude
from wgtcsp.evaluation._diagnostics import Diagnostics
from wgtcsp.evaluation._evaluate import evaluate
from wgtcsp.evaluation._moabb import to_moabb
from wgtcsp.evaluation._options import Settings
from wgtcsp.evaluation._paper._methods import ALL_CHANNELS, FIGURE_METHODS
from wgtcsp.evaluation._paper._reproduce import reproduce
from wgtcsp.evaluation._paper._reproduction import Reproduction
from wgtcsp.evaluation._physiology import PatternAgreement, channel_regions, pattern_agreement
from wgtcsp.evaluation._pipelines import PIPELINES as _RECIPES
from wgtcsp.evaluation._pipelines import (
    Context,
    Recipe,
    own_recipe,
    pipeline_folder,
    recipes_for,
    with_parameters,
)
from wgtcsp.evaluation._preparation import cut_trials, load_trials
from wgtcsp.evaluation._preparation import prepare_subject as open_subject
from wgtcsp.evaluation._results import (
    PAPER_TABLES,
    Record,
    Results,
    caveat,
    methods_text,
    template_environment,
    write_csv,
)
from wgtcsp.evaluation._run._auditing import Scored, audit_estimator, audit_subject
from wgtcsp.evaluation._run._folder import read_manifest
from wgtcsp.evaluation._run._load import load_results
from wgtcsp.evaluation._run._seal import MARK, is_sealed, read_unix, write_sealed
from wgtcsp.evaluation._runner import Failure, Progress, Task, Workers, run_subjects, run_tasks
from wgtcsp.evaluation._statistics import (
    ALPHA,
    MIN_SUBJECTS,
    SHARED_LUCK,
    Answers,
    bits_per_trial,
    p_chance,
    paired_tests,
    subject_means,
)
from wgtcsp.evaluation._tables import (
    BAND,
    WINDOW,
    Column,
    Grid,
    View,
    declared_tables,
    p_value,
    percent,
    select,
)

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
