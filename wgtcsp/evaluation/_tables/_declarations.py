"""Every table of the results, declared once.

The attribute and its docstring, the CSV file, the console, the report and LaTeX all follow from the
declaration. To add a table, compute its rows in the run or in ``_derived.py``, and declare it in
:class:`ResultTables`. :class:`Table` describes the keywords.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import pandas as pd

from wgtcsp.evaluation._audit import audit_table
from wgtcsp.evaluation._diagnostics import Diagnostics
from wgtcsp.evaluation._physiology import lateralisation
from wgtcsp.evaluation._runner import Failure
from wgtcsp.evaluation._statistics import MIN_SUBJECTS, paired_tests
from wgtcsp.evaluation._tables import _derived
from wgtcsp.evaluation._tables._schema import (
    Column,
    DeclaresTables,
    View,
    count,
    declared_tables,
    derived,
    hertz,
    p_value,
    percent,
    percentage,
    points,
    seconds,
    span_of,
    stored,
    text,
    yes_or_no,
)

# Columns that name a row
SUBJECT = Column("Subject", "subject", text)
PIPELINE = Column("Pipeline", "pipeline", text)
PAIR = Column("Pair", ("first", "second"), text, "{} against {}")
AGAINST = Column("Against", "second", text)
CLASS = Column("Class", "label", text)
CHANNEL = Column("Channel", "channel", text)
REGION = Column("Region", "region", text)
RHYTHM = Column("Band", "band", text)
BAND = Column("Band", ("low", "high"), hertz, "{}\N{EN DASH}{} Hz")
WINDOW = Column("Window", ("start", "stop"), seconds, "{} to {} s")
REASON = Column("Reason", "reason", text, is_prose=True)
CHECK = Column("Check", "check", text)
VERDICT = Column("Verdict", "verdict", text)
TRAINING_TRIALS = Column("Training trials", "calibration", count)
FOLD = [Column("Repeat", "repeat", count), Column("Fold", "fold", count)]
TRIAL = Column("Trial", "trial", count)
ORIGIN = [Column("Session", "session", text), Column("Run", "run", text), Column("Onset (s)", "onset")]

# Scores
ACCURACY = Column("Accuracy (%)", "accuracy", percent, better=1)
INTERVAL = Column("95% interval", ("ci_low", "ci_high"), percent, "{} to {}")
BALANCED = Column("Balanced (%)", "balanced_accuracy", percent, better=1)
KAPPA = Column("Kappa", "kappa", better=1)
ROC_AUC = Column("ROC-AUC", "roc_auc", better=1)
BITS = Column("Bits a trial", "itr_bits", better=1)
BITS_A_MINUTE = Column("Bits a minute", "itr_bits_per_min")
BRIER = Column("Brier score", "brier", better=-1)
LOG_LOSS = Column("Log loss", "log_loss", better=-1)
RECALL = Column("Recall (%)", "recall", percent, better=1)
INNER_ACCURACY = Column("Inner accuracy (%)", "inner_accuracy", percent)
CHANCE_BOUND = Column("Chance bound", "chance_bound", percent)
FOLD_SCORES = [ACCURACY, BALANCED, KAPPA, ROC_AUC, BRIER, LOG_LOSS]

# Tests
DIFFERENCE = Column("Difference (points)", "difference", points)
DIFFERENCE_INTERVAL = replace(INTERVAL, format=points)
WINS = Column("Wins / losses", ("wins", "losses"), count, "{} / {}")
P = Column("p", "p", p_value)
P_HOLM = Column("p (Holm)", "p_holm", p_value, is_test=True)

# Others
N_TRIALS = Column("Trials", "n_trials", count)
N_SUBJECTS = Column("Subjects", "n_subjects", count)
DETAIL = Column("Detail", "detail", text, is_prose=True)
CHANGE = Column("Change (%)", "percent", percentage)
HEMISPHERES = [
    Column("Contralateral (%)", "contralateral", percentage),
    Column("Ipsilateral (%)", "ipsilateral", percentage),
    Column("Lateralisation index", "index", percentage),
]


def has_few_subjects(results: "ResultTables") -> bool:
    """Return whether there are pipelines to compare, but too few subjects for a test over them."""
    n_subjects, n_pipelines = results.scores[["subject", "pipeline"]].nunique()
    return bool(n_subjects < MIN_SUBJECTS and n_pipelines > 1)


def _by_pipeline(caption: str, keys: list[Column], score: Column, **options: Any) -> View:
    """Return a view with the mean ± SD of ``score`` in a column for each pipeline."""
    return View(caption, keys, pivot=(PIPELINE, score), average=True, mark_best=True, **options)


def _summary_rows(results: "ResultTables") -> pd.DataFrame:
    return _derived.summary_rows(results.summary, results.scores, results.statistics)


def _summary_caption(rows: pd.DataFrame) -> str:
    if rows["n_subjects"].max() > 1:
        return f"Scores of each pipeline: mean ± SD over {span_of(rows['n_subjects'])} subjects"
    return "Scores of each pipeline: mean ± SD over the folds of one subject"


def _prediction_columns(rows: pd.DataFrame) -> list[Column]:
    probabilities = [Column(f"P({name.removeprefix('p_')})", name) for name in rows if name.startswith("p_")]
    return [*_PREDICTION, *probabilities]


_PREDICTION = [
    *(*FOLD, TRIAL, CLASS, Column("Predicted", "predicted", text)),
    *(*ORIGIN, Column("Group", "group", count)),
]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ResultTables(DeclaresTables):
    """The data of ``Results``. The console prints the tables in this order."""

    settings: dict[str, Any]
    recordings: dict[str, dict[str, Any]] = field(default_factory=dict)
    diagnostics: dict[tuple[str, str], Diagnostics] = field(default_factory=dict)
    failures: list[Failure] = field(default_factory=list)
    unavailable: dict[str, str] = field(default_factory=dict)

    dropped: pd.DataFrame = stored(
        doc="The trials that reading left out: ``subject``, ``reason`` and ``n_trials``.",
        columns=[SUBJECT, N_TRIALS, REASON],
        view=View("Trials left out before any fit", [SUBJECT]),
        other_views={
            "by_reason": View(
                "Trials left out, by reason",
                [REASON],
                [N_TRIALS, N_SUBJECTS],
                rows=lambda results: _derived.dropped_by_reason(results.dropped),
                console=False,
            )
        },
        section=None,
        absent="no trial was left out",
    )

    scores: pd.DataFrame = stored(
        required=True,
        doc="""A row per fold: ``repeat``, ``fold``, ``accuracy``, ``balanced_accuracy``, ``kappa``,
        ``roc_auc``, ``brier``, ``log_loss``, ``n_test``, ``n_channels``, ``trial_seconds``, ``n_train``,
        ``fit_time``. With more than two classes, ROC-AUC is the mean of the one-against-rest areas; a fold of
        one class has neither it nor kappa. The Brier score and the log loss are NaN without
        ``predict_proba``. ``fit_time`` leaves out work shared between folds, so it does not compare
        pipelines' speed.""",
        columns=[SUBJECT, PIPELINE, *FOLD, *FOLD_SCORES],
        view=_by_pipeline(
            "Accuracy (%) of each subject",
            [SUBJECT],
            ACCURACY,
            columns=[CHANCE_BOUND],
            rows=lambda results: _derived.with_chance_bound(results.scores, results.statistics),
        ),
        section=None,
        figures={
            "scores": "Accuracy of each subject over folds and repeats, with its 95% interval. Guessing "
            "stays inside the grey band 95% of the time. Both allow for the training trials that folds share."
        },
    )

    summary = derived(
        lambda results: _derived.summary(results.scores, results.statistics),
        doc="""A row per ``pipeline``: ``n_subjects``, each metric's mean and ``_sd`` over subjects, the
        accuracy's 95% t interval (``ci_low``, ``ci_high``; NaN below three subjects) and the mean
        ``itr_bits``.""",
        columns=[PIPELINE, ACCURACY, INTERVAL, BALANCED, KAPPA, ROC_AUC, BRIER, LOG_LOSS, BITS],
        view=View(_summary_caption, [PIPELINE], rows=_summary_rows, mark_best=True, console=False),
        other_views={
            "labels": View(
                _summary_caption,
                [PIPELINE],
                [
                    *(ACCURACY, INTERVAL, BALANCED, KAPPA, ROC_AUC, BITS),
                    Column("Above chance", ("n_above_chance", "n_subjects"), count, "{} of {}"),
                ],
                rows=_summary_rows,
            ),
            "probabilities": View(
                "Probabilities; lower is better",
                [PIPELINE],
                [BRIER, LOG_LOSS],
                rows=lambda results: _summary_rows(results).dropna(subset="brier"),
            ),
        },
        section=None,
        for_papers=True,
    )

    comparisons = derived(
        lambda results: paired_tests(results.scores),
        doc="""A row per pair of pipelines, on the subjects' accuracies: ``first``, ``second``,
        ``n_subjects``, ``difference``, its uncorrected t interval (``ci_low``, ``ci_high``), ``wins``,
        ``losses``, the exact two-sided Wilcoxon ``p``, and ``p_holm`` over all pairs.""",
        columns=[PAIR, N_SUBJECTS, DIFFERENCE, DIFFERENCE_INTERVAL, WINS, P, P_HOLM],
        view=View(
            "Accuracy of the first pipeline less that of the second, with signed-rank tests over subjects",
            [PAIR],
            console=False,
        ),
        other_views={
            "against_first": View(
                lambda rows: f"Accuracy of {rows['first'].iloc[0]}, paired over subjects (Wilcoxon)",
                [AGAINST],
                [DIFFERENCE, DIFFERENCE_INTERVAL, WINS, P_HOLM],
                rows=lambda results: _derived.against_first(results.comparisons),
                console=lambda results: results.scores["subject"].nunique() > 1,
            )
        },
        section=None,
        absent="it needs two or more pipelines",
        for_papers=True,
        always_written=True,
    )

    within_subject = derived(
        lambda results: _derived.within_subject(results.scores, results.predictions, results.settings),
        doc="""A row per ``subject`` and pair of pipelines: ``first``, ``second``, the ``difference`` in
        accuracy, its uncorrected interval (``ci_low``, ``ci_high``), ``p``, and ``p_holm`` over that
        subject's pairs. The test allows for the training trials that folds share.""",
        columns=[SUBJECT, PAIR, DIFFERENCE, DIFFERENCE_INTERVAL, P, P_HOLM],
        view=View(
            "Accuracy of the first pipeline less that of the second in each subject, with tests that allow "
            "for shared training trials",
            [SUBJECT, PAIR],
            console=False,
        ),
        other_views={
            "against_first": View(
                lambda rows: (
                    f"Accuracy of {rows['first'].iloc[0]}, paired within each subject (corrected for shared "
                    "training trials)"
                ),
                [SUBJECT, AGAINST],
                [DIFFERENCE, DIFFERENCE_INTERVAL, P_HOLM],
                rows=lambda results: _derived.against_first(results.within_subject),
                console=has_few_subjects,
            )
        },
        section=None,
        absent="it needs two or more pipelines",
        for_papers=True,
    )

    erd: pd.DataFrame = stored(
        doc="""``subject``, ``label``, ``channel``, ``band`` and ``percent``: the change in mean power from
        the baseline to the window. It is negative where a rhythm weakens, and empty without a baseline.""",
        columns=[SUBJECT, CLASS, CHANNEL, RHYTHM, CHANGE],
        view=View(
            "Change in power (%) from the baseline at selected channels",
            [CHANNEL, CLASS],
            pivot=(RHYTHM, CHANGE),
            rows=lambda results: _derived.erd_at_selected_channels(results.erd),
            average=True,
            console=False,
        ),
        other_views={
            "lowest": View(
                "Change in power (%) from the baseline, where it is lowest; mean over subjects",
                [CLASS],
                pivot=(RHYTHM, Column("Change (%)", ("percent", "channel"), (percentage, text), "{} at {}")),
                rows=lambda results: _derived.lowest_erd(results.erd),
            )
        },
        section=None,
        figures={
            "erd": "The change in mean power from the baseline to the window. Negative values are "
            "desynchronisation (ERD): imagery weakens mu and beta over the cortex that it engages.",
            "erd-time-frequency": "The change in power from the baseline over time from the cue. For a left "
            "and a right class, the first two channels lie over the hand areas. The others are those at "
            "which a subject's classes differ most, which flatters that difference.",
        },
        absent="the data holds no time window before the cue that is free of the task. Keep a second of rest "
        "before each cue, or name one with `baseline`",
        absent_message="There is no ERD, because {reason}.",
        for_papers=True,
    )

    lateralisation = derived(
        lambda results: lateralisation(results.erd),
        doc="""For a left and a right class, in mu and beta: ``subject``, ``band``, the two ``channels``, the
        mean ``contralateral`` and ``ipsilateral`` change in percent, and ``index``, the second less the
        first. The index is positive if the rhythm weakens most in the opposite hemisphere, as it should.""",
        columns=[SUBJECT, RHYTHM, Column("Channels", "channels", text), *HEMISPHERES],
        view=View(
            "Change in power, in percent, opposite the imagined side and on that side, and their difference",
            [SUBJECT, RHYTHM],
            console=False,
        ),
        other_views={
            "by_band": View(
                "Lateralisation: how much more the opposite hemisphere weakens, in points",
                [RHYTHM],
                [*HEMISPHERES, Column("Index above 0", ("n_positive", "n_subjects"), count, "{} of {}")],
                rows=lambda results: _derived.mean_lateralisation(results.lateralisation),
            )
        },
        section=None,
        figures={"lateralisation": "A line that falls is a positive index."},
        absent="it needs classes named left and right, and channels such as C3 and C4",
        needs="erd",
        for_papers=True,
    )

    regions: pd.DataFrame = stored(
        doc="``region``, and the ``accuracy`` from its channels alone.",
        columns=[SUBJECT, PIPELINE, REGION, ACCURACY],
        view=_by_pipeline("Accuracy (%) from the channels of each region alone", [REGION], ACCURACY),
        section="Physiology",
        heading="Regions",
        figures={
            "regions": "Accuracy from the channels of one region alone: mean ± standard deviation across "
            "subjects. A region that scores without a part in the task points to eyes, muscles or attention "
            "to the cue."
        },
        absent="it is made on request, by `regions=True`",
        requested_by=("regions",),
        for_papers=True,
    )

    permutations: pd.DataFrame = stored(
        doc="""``n_permutations``, the first repeat's ``accuracy`` over its trials, ``null_mean``, ``p`` (NaN
        if it cannot be tested) and ``detail``.""",
        columns=[
            *(SUBJECT, PIPELINE, Column("Permutations", "n_permutations", count), ACCURACY),
            *(Column("Shuffled (%)", "null_mean", percent), P, DETAIL),
        ],
        view=View(
            "Tests of each subject's accuracy against permuted labels", [SUBJECT, PIPELINE], console=False
        ),
        other_views={
            "by_pipeline": View(
                lambda rows: "\n".join(
                    [
                        "Permutation p, uncorrected (mean accuracy on shuffled labels)",
                        *rows["detail"].unique(),
                    ]
                ),
                [SUBJECT],
                pivot=(
                    PIPELINE,
                    Column("p", ("p", "null_mean"), (p_value, percent), "{} ({}%)", is_test=True),
                ),
            )
        },
        section=None,
        absent="it is made on request, by `permutations`",
        requested_by=("permutations",),
        for_papers=True,
    )

    learning_curve: pd.DataFrame = stored(
        doc="``calibration``, and the columns of ``scores``.",
        columns=[SUBJECT, PIPELINE, TRAINING_TRIALS, *FOLD, *FOLD_SCORES],
        view=_by_pipeline(
            "Accuracy (%) by the number of training trials", [TRAINING_TRIALS], ACCURACY, sort=True
        ),
        section="Learning curve",
        figures={
            "learning-curve": "Accuracy against the number of the subject's own training trials: mean and "
            "standard error."
        },
        absent="`calibration` makes it",
        requested_by=("calibration",),
    )

    recall = derived(
        lambda results: _derived.recall(results.predictions),
        doc="``label``, ``n_trials`` and ``recall``.",
        columns=[SUBJECT, PIPELINE, CLASS, N_TRIALS, RECALL],
        view=_by_pipeline("Recall (%) of each class", [CLASS], RECALL, console=False),
        section=None,
        for_papers=True,
    )

    pairs: pd.DataFrame = stored(
        doc="``first``, ``second``, ``n_trials``, ``accuracy`` and ``balanced_accuracy``.",
        columns=[SUBJECT, PIPELINE, PAIR, N_TRIALS, ACCURACY, BALANCED],
        view=_by_pipeline("Balanced accuracy (%) of each pair of classes", [PAIR], BALANCED),
        section="Classes",
        heading="Every pair of classes",
        figures={
            "class-pairs": "Balanced accuracy (%) of a model for those two classes alone: mean over "
            "subjects. Chance is 50."
        },
        absent="it is made on request, by `pairs=True`",
        requested_by=("pairs",),
        for_papers=True,
    )

    choices: pd.DataFrame = stored(
        doc="""What the search chose: ``repeat``, ``fold``, ``low``, ``high``, ``start``, ``stop``, and its
        balanced ``inner_accuracy``, which is optimistic.""",
        columns=[SUBJECT, PIPELINE, *FOLD, BAND, WINDOW, INNER_ACCURACY],
        view=View(
            "The band and window that the nested search chose in each fold",
            [SUBJECT, PIPELINE],
            console=False,
        ),
        other_views={
            "counts": View(
                "Folds that chose each band and window",
                [PIPELINE, BAND, WINDOW],
                [Column("Folds", ("n_chosen", "n_folds"), count, "{} of {}"), N_SUBJECTS, INNER_ACCURACY],
                rows=lambda results: _derived.choice_counts(results.choices),
            )
        },
        section=None,
        absent="`search_bands` or `search_windows` makes it",
        requested_by=("search_bands", "search_windows"),
    )

    time_frequency: pd.DataFrame = stored(
        doc="""``low`` and ``high`` in Hz, ``start`` and ``stop`` in seconds, ``accuracy`` and
        ``balanced_accuracy``.""",
        columns=[SUBJECT, PIPELINE, BAND, WINDOW, ACCURACY, BALANCED],
        view=_by_pipeline(
            "Balanced accuracy (%) in each band and window", [BAND, WINDOW], BALANCED, console=False
        ),
        other_views={
            "by_window": View(
                "Balanced accuracy (%) over time and frequency",
                [PIPELINE, BAND],
                pivot=(WINDOW, BALANCED),
                average=True,
            )
        },
        section=None,
        figures={
            "time-frequency": "Balanced accuracy (%) of a model fitted and scored in that band and window "
            "alone: mean over subjects."
        },
        absent="it is made on request, by `time_frequency=True`",
        requested_by=("time_frequency",),
    )

    statistics = derived(
        lambda results: _derived.subject_statistics(
            results.scores, results.predictions, results.permutations, results.settings
        ),
        doc="""Distinct ``n_trials``, ``n_classes``, ``accuracy``, its 95% interval (``ci_low``, ``ci_high``),
        ``chance`` (the proportion of the largest class), ``chance_bound`` (which guessing exceeds at most 5%
        of the time), ``kappa``, Wolpaw's ``itr_bits`` a trial from the balanced accuracy,
        ``itr_bits_per_min`` as if the windows followed each other without a pause, ``p_permutation``,
        ``p_chance`` (how often guessing does as well), ``above_chance``, ``brier`` and ``log_loss``. Folds
        that are unequal, or that train on each other's test trials, widen the interval and raise the bound.
        If no fold has two classes, kappa and the rate come from all folds' predictions together.""",
        columns=[
            *(SUBJECT, PIPELINE, N_TRIALS, Column("Classes", "n_classes", count), ACCURACY, INTERVAL),
            *(Column("Chance (%)", "chance", percent), CHANCE_BOUND, KAPPA, BITS, BITS_A_MINUTE),
            Column("p (permutation)", "p_permutation", p_value),
            Column("p (chance)", "p_chance", p_value),
            *(Column("Above chance", "above_chance", yes_or_no), BRIER, LOG_LOSS),
        ],
        view=View(
            "Accuracy of each subject, and the bound that guessing exceeds 5% of the time",
            [SUBJECT, PIPELINE],
            console=False,
        ),
        other_views={
            "one_pipeline": View(
                "Accuracy of each subject",
                [SUBJECT],
                [N_TRIALS, ACCURACY, INTERVAL, CHANCE_BOUND, KAPPA, BITS, BITS_A_MINUTE],
                console=False,
            )
        },
        section=None,
        for_papers=True,
    )

    audit: pd.DataFrame = stored(
        default=partial(audit_table, {}),
        doc="``subject``, ``check``, ``verdict`` and ``detail``.",
        columns=[SUBJECT, CHECK, VERDICT, DETAIL],
        view=View(
            "Number of subjects with each verdict of the audit",
            [CHECK],
            pivot=(VERDICT, N_SUBJECTS),
            rows=lambda results: _derived.verdict_counts(results.audit),
            console=False,
        ),
        section=None,
        absent="the study was run with `audit=False`",
        requested_by=("audit",),
        for_papers=True,
    )

    predictions: pd.DataFrame = stored(
        required=True,
        doc="""A row per scored trial: ``repeat``, ``fold``, ``trial``, ``label``, ``predicted``, ``session``,
        ``run``, ``onset``, ``group`` (shared by equal or overlapping trials) and ``p_CLASS`` for each class,
        which is NaN for a pipeline without ``predict_proba``.""",
        columns=[SUBJECT, PIPELINE, *_PREDICTION],
        view=View(
            "The prediction for each scored trial", [SUBJECT, PIPELINE], _prediction_columns, console=False
        ),
        section=None,
        figures={
            "confusion": "Percent of each true class's test trials, pooled over subjects, folds and repeats."
        },
    )

    weights = derived(
        lambda results: _derived.weights(results.diagnostics),
        doc="""``trial``, ``session``, ``run``, ``onset``, ``label`` and ``weight``, from a further fit on all
        of a subject's trials, which is never scored.""",
        columns=[SUBJECT, PIPELINE, TRIAL, *ORIGIN, CLASS, Column("Weight", "weight")],
        view=View("The weight of each trial, in a fit on all trials", [SUBJECT, PIPELINE], console=False),
        section=None,
        absent="no pipeline weights its trials",
    )


TABLES = declared_tables(ResultTables)
STORED_TABLES = tuple(name for name, table in TABLES.items() if table.derive is None)
PAPER_TABLES = tuple(name for name, table in TABLES.items() if table.for_papers)

_Results = TypeVar("_Results", bound=ResultTables)


def select(results: _Results, subject: str | None = None, pipeline: str | None = None) -> _Results:
    """Return the results of one subject, one pipeline, or both."""
    changes: dict[str, Any] = {}
    for name, table in declared_tables(type(results)).items():
        if table.derive is None:
            rows = getattr(results, name)
            for column, wanted in (("subject", subject), ("pipeline", pipeline)):
                if wanted is not None and column in rows:
                    rows = rows[rows[column] == wanted]
            changes[name] = rows
    changes["diagnostics"] = {
        key: fit
        for key, fit in results.diagnostics.items()
        if subject in (None, key[0]) and pipeline in (None, key[1])
    }
    changes["recordings"] = {
        name: each for name, each in results.recordings.items() if subject in (None, name)
    }
    return replace(results, **changes)
