"""The results of an evaluation."""

import os
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from wgtcsp._validation import check_option, is_count
from wgtcsp.evaluation._audit import conclude, headline, overall
from wgtcsp.evaluation._diagnostics import Diagnostics
from wgtcsp.evaluation._failure import Failure
from wgtcsp.evaluation._physiology import lateralisation
from wgtcsp.evaluation._results import _derived, _methods, _printed_tables
from wgtcsp.evaluation._results._cells import as_html, as_text
from wgtcsp.evaluation._results._csv import read_csv, to_csv
from wgtcsp.evaluation._results._display import passages
from wgtcsp.evaluation._results._wording import why_absent
from wgtcsp.evaluation._run._seal import write_sealed
from wgtcsp.evaluation._statistics import paired_tests

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

STORED_TABLES = (
    *("scores", "predictions", "audit", "dropped"),
    *("learning_curve", "pairs", "time_frequency", "choices", "permutations"),
    *("erd", "regions"),
)
TABLES = (
    *STORED_TABLES,
    *("summary", "comparisons", "within_subject", "statistics", "recall", "weights", "lateralisation"),
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Results:
    """What :func:`evaluate` and :func:`load_results` return. It prints, and shows itself in a notebook.

    Each table is a DataFrame, stored as ``NAME.csv``; one that was not asked for is empty. Accuracies are
    fractions. ``repeat``, ``fold`` and ``trial`` count from 0, trials in time order. Unless it says
    otherwise, a table starts with the columns ``subject`` and ``pipeline``.

    Attributes
    ----------
    scores : DataFrame
        A row per fold: ``repeat``, ``fold``, ``accuracy``, ``balanced_accuracy``, ``kappa``, ``roc_auc``,
        ``brier``, ``log_loss``, ``n_test``, ``n_channels``, ``trial_seconds``, ``n_train``, ``fit_time``.
        With more than two classes, ROC-AUC is the mean of the one-against-rest areas; a fold of one class
        has neither it nor kappa. The Brier score and the log loss are NaN without ``predict_proba``.
        ``fit_time`` leaves out work shared between folds, so it does not compare pipelines' speed.
    predictions : DataFrame
        A row per scored trial: ``repeat``, ``fold``, ``trial``, ``label``, ``predicted``, ``session``,
        ``run``, ``onset``, ``group`` (shared by equal or overlapping trials) and ``p_CLASS`` for each
        class, which is NaN for a pipeline without ``predict_proba``.
    audit : DataFrame
        ``subject``, ``check``, ``verdict`` and ``detail``.
    findings : list of str
        The audit in a few sentences.
    verdict : str
        The worst of the audit's verdicts: "fail", "warn", "untested" or "pass". It is "pass" only if every
        check ran and passed on every subject.
    summary : DataFrame
        A row per ``pipeline``: ``n_subjects``, each metric's mean and ``_sd`` over subjects, the accuracy's
        95% t interval (``ci_low``, ``ci_high``; NaN below three subjects) and the mean ``itr_bits``.
    comparisons : DataFrame
        A row per pair of pipelines, on the subjects' accuracies: ``first``, ``second``, ``n_subjects``,
        ``difference``, its uncorrected t interval (``ci_low``, ``ci_high``), ``wins``, ``losses``, the exact
        two-sided Wilcoxon ``p``, and ``p_holm`` over all pairs.
    within_subject : DataFrame
        A row per ``subject`` and pair of pipelines: ``first``, ``second``, the ``difference`` in accuracy,
        its uncorrected interval (``ci_low``, ``ci_high``), ``p``, and ``p_holm`` over that subject's pairs.
        The test allows for the training trials that folds share.
    statistics : DataFrame
        Distinct ``n_trials``, ``n_classes``, ``accuracy``, its 95% interval (``ci_low``, ``ci_high``),
        ``chance`` (the largest class's share), ``chance_bound`` (which guessing exceeds at most 5% of the
        time), ``kappa``, Wolpaw's ``itr_bits`` a trial from the balanced accuracy, ``itr_bits_per_min`` as
        if the windows followed each other without a pause, ``p_permutation``, ``p_chance`` (how often
        guessing does as well), ``above_chance``, ``brier`` and ``log_loss``. Folds that are unequal, or that
        train on each other's test trials, widen the interval and raise the bound. If no fold has two
        classes, kappa and the rate come from all folds' predictions together.
    recall : DataFrame
        ``label``, ``n_trials`` and ``recall``.
    weights : DataFrame
        ``trial``, ``session``, ``run``, ``onset``, ``label`` and ``weight``, from a further fit on all of a
        subject's trials, which is never scored.
    dropped : DataFrame
        The trials that reading left out: ``subject``, ``reason`` and ``n_trials``.
    learning_curve : DataFrame
        ``calibration``, and the columns of ``scores``.
    pairs : DataFrame
        ``first``, ``second``, ``n_trials``, ``accuracy`` and ``balanced_accuracy``.
    time_frequency : DataFrame
        ``low`` and ``high`` in Hz, ``start`` and ``stop`` in seconds, ``accuracy`` and ``balanced_accuracy``.
    choices : DataFrame
        What the search chose: ``repeat``, ``fold``, ``low``, ``high``, ``start``, ``stop``, and its
        balanced ``inner_accuracy``, which is optimistic.
    permutations : DataFrame
        ``n_permutations``, the first repeat's ``accuracy`` over its trials, ``null_mean``, ``p`` (NaN if it
        cannot be tested) and ``detail``.
    erd : DataFrame
        ``subject``, ``label``, ``channel``, ``band`` and ``percent``: the change in mean power from the
        baseline to the window. It is negative where a rhythm weakens, and empty without a baseline.
    lateralisation : DataFrame
        For a left and a right class, in mu and beta: ``subject``, ``band``, the two ``channels``, the mean
        ``contralateral`` and ``ipsilateral`` change in percent, and ``index``, the second less the first.
        The index is positive if the rhythm weakens most in the opposite hemisphere, as it should.
    regions : DataFrame
        ``region``, and the ``accuracy`` from its channels alone.
    recordings : dict
        By subject: the rate, channels, window and trial counts, the baseline's power, and the ERD over
        time and frequency.
    settings : dict
        The arguments, the number of ``folds`` that was run (a list if subjects differ), and the versions.
    diagnostics : dict
        What the report draws, by subject and pipeline.
    failures : list of (subject, pipeline, message)
        What is missing from the tables; ``pipeline`` is empty if the subject could not be read.

    See Also
    --------
    write_report, to_moabb
    """

    scores: pd.DataFrame
    predictions: pd.DataFrame
    settings: dict[str, Any]
    audit: pd.DataFrame = field(default_factory=partial(conclude, {}))
    dropped: pd.DataFrame = field(default_factory=pd.DataFrame)
    learning_curve: pd.DataFrame = field(default_factory=pd.DataFrame)
    pairs: pd.DataFrame = field(default_factory=pd.DataFrame)
    time_frequency: pd.DataFrame = field(default_factory=pd.DataFrame)
    choices: pd.DataFrame = field(default_factory=pd.DataFrame)
    permutations: pd.DataFrame = field(default_factory=pd.DataFrame)
    erd: pd.DataFrame = field(default_factory=pd.DataFrame)
    regions: pd.DataFrame = field(default_factory=pd.DataFrame)
    recordings: dict[str, dict[str, Any]] = field(default_factory=dict)
    diagnostics: dict[tuple[str, str], Diagnostics] = field(default_factory=dict)
    failures: list[Failure] = field(default_factory=list)
    unavailable: dict[str, str] = field(default_factory=dict)

    @property
    def findings(self) -> list[str]:
        """The audit in a few sentences."""
        return headline(self.audit, self.scores["subject"])

    @property
    def verdict(self) -> str:
        """The audit in one word."""
        return overall(self.audit, self.scores["subject"])

    @property
    def summary(self) -> pd.DataFrame:
        """Each pipeline's scores over the subjects."""
        return _derived.summary(self.scores, self.statistics)

    @property
    def comparisons(self) -> pd.DataFrame:
        """Paired tests of every two pipelines."""
        return paired_tests(self.scores)

    @property
    def within_subject(self) -> pd.DataFrame:
        """Tests of every two pipelines on each subject alone."""
        return _derived.within_subject(self.scores, self.predictions, self.settings)

    @property
    def statistics(self) -> pd.DataFrame:
        """Each subject's accuracy with its interval, chance, kappa and information transfer rate."""
        return _derived.subject_statistics(self.scores, self.predictions, self.permutations, self.settings)

    @property
    def recall(self) -> pd.DataFrame:
        """The share of each class's trials that was labelled rightly."""
        return _derived.recall(self.predictions)

    @property
    def weights(self) -> pd.DataFrame:
        """Each trial's weight."""
        return _derived.weights(self.diagnostics)

    @property
    def lateralisation(self) -> pd.DataFrame:
        """How much more the rhythms weaken in the hemisphere opposite the imagined side."""
        return lateralisation(self.erd)

    def plot(
        self,
        name: str = "scores",
        *,
        subject: str | None = None,
        pipeline: str | None = None,
        ax: "Axes | None" = None,
        width: float = 3.5,
    ) -> "Figure":
        """Draw one of the report's figures for print. It is legible in grey, and saves with editable text.

        Parameters
        ----------
        name : str, default "scores"
            "scores", "paired", "learning-curve", "regions", "confusion", "class-pairs", "time-frequency",
            "erd", "erd-time-frequency", "lateralisation", "views", "patterns", "all-patterns", "weights",
            "distrusted", "donors" or "loss".
        subject, pipeline : str, optional
            Draw this one alone. By default a figure has all, or the first if it has room for only one.
        ax : matplotlib.axes.Axes, optional
            Draw in this Axes, which a figure of several panels cannot.
        width : float, default 3.5
            The most inches that the figure may take; 3.5 is a journal's column, and 7.2 its page. The
            panels are arranged to fit, and the type keeps its size of 7 to 8 points.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from wgtcsp.report._plot import plot  # matplotlib is slow to import

        return plot(self, name, subject, pipeline, ax, width)

    def methods(self) -> str:
        """A paragraph for a paper's methods section, from this run's own settings.

        It states the data, exclusions, filters, window, models, split, statistics, audit and versions. A
        results folder holds it as ``methods.md``. Add what the files cannot tell, such as the participants,
        the task and the amplifier.

        Returns
        -------
        str
        """
        return _methods.methods(self)

    def references(self) -> str:
        """The works that :meth:`methods` cites, as BibTeX. A results folder holds them as ``references.bib``.

        Returns
        -------
        str
        """
        return _methods.references(self)

    def to_latex(
        self,
        table: str = "summary",
        path: str | os.PathLike[str] | None = None,
        *,
        digits: int = 3,
        caption: str | bool = True,
    ) -> str:
        """One of the tables as LaTeX that is ready to print, and needs only the package booktabs.

        Scores are given as mean ± SD, with the best in bold. A table that is too wide or too long for a
        page is broken into several.

        Parameters
        ----------
        table : str, default "summary"
            The name of the attribute.
        path : path, optional
            A file to write, or replace. It ends in a comment with its checksum.
        digits : int, default 3
            Decimals; percentages have two fewer.
        caption : str or bool, default True
            Your own caption, as plain text. False gives the bare ``tabular``, for a float of your own.

        Returns
        -------
        str
        """
        check_option("table", table, TABLES)
        if not is_count(digits, 0):
            raise ValueError(f"`digits` must be a whole number of decimals, not {digits!r}.")
        if getattr(self, table).columns.empty:
            raise ValueError(why_absent(self, table))
        text = _printed_tables.to_latex(self, table, digits, caption)
        if path is not None:
            write_sealed(Path(path).expanduser(), text)
        return text

    def __repr__(self) -> str:
        return as_text(passages(self))

    def _repr_html_(self) -> str:
        return as_html(passages(self))


PAPER_TABLES = (
    *("summary", "comparisons", "within_subject", "statistics", "recall", "audit"),
    *("pairs", "permutations", "erd", "lateralisation", "regions"),
)
_TEXT_COLUMNS = (
    *("subject", "pipeline", "label", "predicted", "session", "run"),
    *("first", "second", "check", "verdict", "detail", "reason", "channel", "band", "region"),
)


def read_table(name: str, source: Any) -> pd.DataFrame:
    """Read the CSV file of the table ``name``."""
    return read_csv(source, text=_TEXT_COLUMNS)


def result_files(results: Results) -> dict[str, str]:
    """Return the contents of a results folder's tables and texts, by file name."""
    tables = {name: getattr(results, name) for name in TABLES}
    files = {
        f"{name}.csv": to_csv(rows) for name, rows in tables.items() if name == "comparisons" or len(rows)
    }
    return files | {"methods.md": results.methods(), "references.bib": results.references()}
