"""What luck can give. The audit, the tables and the verdict of a calibration all ask here."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats
from sklearn.metrics import roc_auc_score

from wgtcsp._types import Array

ALPHA = 0.05
# Two folds each train on the other's test trials, so two alike trials are right or wrong together. Each such
# pair then counts twice, which at most doubles the variance. A linear classifier on noise reaches 1 + 2 / pi.
VARIANCE_INFLATION = 2.0
_CLEAR = 0.001


@lru_cache(256)
def _tail(n_trials: int, chance: float, dependent_folds: bool) -> Array:
    """How often guessing gives at least 0, 1, ..., ``n_trials`` hits."""
    hits = np.arange(n_trials + 1)
    if dependent_folds and chance < 1:
        size = max(
            (n_trials - 1) / (VARIANCE_INFLATION - 1) - 1, 1e-3
        )  # of the beta-binomial with that variance
        odds = stats.betabinom.pmf(hits, n_trials, size * chance, size * (1 - chance))
    else:
        odds = stats.binom.pmf(hits, n_trials, chance)
    return np.minimum(odds[::-1].cumsum()[::-1], 1)


def p_chance(
    accuracy: float, n_trials: int, chance: float, *, dependent_folds: bool = False, shared: bool = False
) -> float:
    """How often guessing scores as well. ``shared`` says that the folds train on each other's test trials."""
    return float(_tail(n_trials, chance, dependent_folds or shared)[int(np.ceil(accuracy * n_trials - 1e-9))])


def chance_bound(
    n_trials: int, chance: float, *, dependent_folds: bool = False, shared: bool = False
) -> float:
    """The highest accuracy whose :func:`p_chance` is above ``ALPHA``."""
    return (np.count_nonzero(_tail(n_trials, chance, dependent_folds or shared) > ALPHA) - 1) / n_trials


def accuracy_interval(
    accuracy: float, n_trials: int, *, dependent_folds: bool = False, shared: bool = False
) -> tuple[float, float]:
    """Clopper and Pearson's interval on the effective number of trials (Korn and Graubard, 1998)."""
    right, wrong = (
        np.array([accuracy, 1 - accuracy])
        * n_trials
        / (VARIANCE_INFLATION if dependent_folds or shared else 1)
    )
    low = special.betaincinv(right, wrong + 1, ALPHA / 2) if right > 0 else 0.0
    high = special.betaincinv(right + 1, wrong, 1 - ALPHA / 2) if wrong > 0 else 1.0
    return float(low), float(high)


def mcnemar(wins: float, losses: float) -> float:
    """How often at least ``wins`` of the trials on which two pipelines differ go to the first by luck."""
    return float(special.betainc(wins, losses + 1, 0.5)) if wins else 1.0


class Count(NamedTuple):
    """``hits`` of ``n``, with their mean and variance by chance."""

    hits: float
    n: float
    expected: float
    variance: float

    @property
    def share(self) -> float:
        return self.hits / max(self.n, 1)

    @property
    def chance(self) -> float:
        return self.expected / max(self.n, 1)

    @property
    def kappa(self) -> float:
        """0 at chance, 1 if all are hits."""
        return (self.hits - self.expected) / max(self.n - self.expected, 1e-9)

    @property
    def is_clear(self) -> bool:
        return self.p() < _CLEAR

    def p(self, other_folds: float = 0.0) -> float:
        """The tail of a binomial of this mean and variance, given the share of the other folds counted."""
        if self.hits <= self.expected or self.variance < 1e-9:
            return 1.0
        rate = max(1 - self.variance / self.expected, 1e-6)
        inflation = 1 + (VARIANCE_INFLATION - 1) * other_folds
        if rate > 0.5:  # the upper tail is then the lighter one, and the normal errs on the safe side
            return float(special.ndtr((self.expected + 0.5 - self.hits) / np.sqrt(inflation * self.variance)))
        hits, tries = np.array([self.hits, self.expected / rate]) / inflation
        return float(special.betainc(hits, max(tries - hits, 0) + 1, rate))


def agreement(labels: Array, predicted: Array, strata: Array | None = None) -> Count:
    """Correct predictions, against labels shuffled within each stratum."""
    classes, codes = np.unique(np.r_[labels, predicted], return_inverse=True)
    pairs = codes.reshape(2, -1)
    strata = np.zeros(len(labels)) if strata is None else strata
    expected = variance = 0.0
    for stratum in np.unique(strata):
        true, guessed = (np.bincount(each[strata == stratum], minlength=len(classes)) for each in pairs)
        n = true.sum()
        mean = true @ guessed / n
        centred = np.eye(len(classes)) - (guessed[:, np.newaxis] + true - mean) / n
        expected += mean
        variance += true @ np.square(centred) @ guessed / max(n - 1, 1)
    return Count(int(np.sum(pairs[0] == pairs[1])), len(labels), expected, variance)


def repeats(codes: Array, units: Array | None = None) -> Count:
    """Trials with the label of the one before in their unit, against labels shuffled within each unit."""
    units = np.zeros(len(codes)) if units is None else units
    total = np.zeros(4)
    for unit in np.unique(units):
        own = codes[units == unit]
        counts = np.bincount(own)
        if np.count_nonzero(counts) > 1:
            rate = counts @ (counts - 1) / len(own) / (len(own) - 1)
            steps = len(own) - 1
            total += steps * np.array([np.mean(own[1:] == own[:-1]), 1, rate, rate * (1 - rate)])
    return Count(*total.tolist())


METRICS = ("accuracy", "balanced_accuracy", "kappa", "roc_auc")
LOSSES = ("brier", "log_loss")  # of the probabilities; lower is better
_SUREST = 1e-15  # so that one sure error leaves the log loss finite


class Predictions(NamedTuple):
    """The last two have a column for each of ``classes``, and are ``None`` if the model gives none."""

    classes: Array
    predicted: Array
    probabilities: Array | None
    decisions: Array | None

    @classmethod
    def from_model(cls, model: Any, inputs: Array, classes: Array) -> "Predictions":
        """Ask a model, whose ``classes_`` are taken to be ``classes`` if it has none."""
        probabilities, decisions = (
            np.asarray(getattr(model, method)(inputs.copy())) if hasattr(model, method) else None
            for method in ("predict_proba", "decision_function")
        )
        if decisions is not None and decisions.ndim == 1:
            decisions = np.column_stack([-decisions, decisions])
        classes = np.asarray(getattr(model, "classes_", classes)).astype(str)
        if decisions is not None and decisions.shape[1] != len(classes):  # one against one, say
            decisions = None
        return cls(classes, predict_labels(model, inputs, classes), probabilities, decisions)

    @classmethod
    def concatenate(cls, pieces: Sequence["Predictions"]) -> "Predictions":
        """The answers on successive trials, as one."""
        classes, predicted, *optional = zip(*pieces, strict=True)
        probabilities, decisions = (None if each[0] is None else np.concatenate(each) for each in optional)
        return cls(classes[0], np.concatenate(predicted), probabilities, decisions)

    @classmethod
    def of(cls, model: Any, inputs: Array, classes: Array) -> "Predictions":  # temporary
        return cls.from_model(model, inputs, classes)

    @property
    def evidence(self) -> Array | None:
        """One column per class, larger where the model believes more in it."""
        # Two-class probabilities saturate into ties; multiclass decision values share an arbitrary offset.
        if self.decisions is not None and (len(self.classes) == 2 or self.probabilities is None):
            return self.decisions
        return self.probabilities


def predict_labels(model: Any, inputs: Array, classes: Array) -> Array:
    """A model's labels, checked, since it may be anybody's."""
    predicted = np.asarray(model.predict(inputs)).astype(str).ravel()
    if len(predicted) != len(inputs):
        raise ValueError(f"predict gave {len(predicted)} values for {len(inputs)} trials.")
    if strange := set(predicted.tolist()) - set(map(str, getattr(model, "classes_", classes))):
        raise ValueError(f"predict gave {min(strange)!r}, which is none of the labels that fit was given.")
    return predicted


def balanced_accuracy(labels: Array, predicted: Array) -> float:
    """Balanced accuracy: the mean recall of the classes that are among ``labels``."""
    return float(np.mean([np.mean(predicted[labels == label] == label) for label in np.unique(labels)]))


def score_predictions(answers: Predictions, labels: Array) -> dict[str, float]:
    """The ``METRICS`` and ``LOSSES``; those that the fold or the model leaves undefined are NaN."""
    several = len(np.unique(labels)) > 1
    # Counted here, as scikit-learn's checks of its input take longer than a small fold's fit.
    count = agreement(labels, answers.predicted)
    values = (
        count.share,
        balanced_accuracy(labels, answers.predicted),
        count.kappa if several else np.nan,
        _roc_auc(answers, labels) if several else np.nan,
        *_losses(answers, labels),
    )
    return dict(zip(METRICS + LOSSES, map(float, values), strict=True))


def _losses(answers: Predictions, labels: Array) -> tuple[float, float]:
    """As scikit-learn's, which before 1.7 has no Brier score for more than two classes."""
    if answers.probabilities is None:
        return np.nan, np.nan
    given = (answers.probabilities * (labels[:, None] == answers.classes)).sum(axis=1)
    squares = np.square(answers.probabilities).sum(axis=1) - 2 * given + 1
    brier = squares.mean() / (2 if len(answers.classes) == 2 else 1)
    return brier, -np.log(np.maximum(given, _SUREST)).mean()


def _roc_auc(answers: Predictions, labels: Array) -> float:
    """The mean area under each present class's one-against-rest curve."""
    members = labels[:, None] == answers.classes
    present = members.any(axis=0)
    if answers.evidence is None or np.isnan(answers.evidence).any() or not present.any():
        return np.nan
    evidence = np.nan_to_num(answers.evidence[:, present])
    return float(roc_auc_score(members[:, present], evidence))


MIN_SUBJECTS = 6  # for a signed-rank test to reach ALPHA: five wins of five give p = 0.0625
_FEWEST_FOR_INTERVAL = 3  # the spread of two values is one difference, which says nothing of the next
_PAIR_COLUMNS = ["first", "second", "n_subjects", "difference", "ci_low", "ci_high", "wins", "losses", "p"]


def subject_means(scores: pd.DataFrame, metric: str = "accuracy") -> pd.DataFrame:
    """Mean over folds and repeats: a row per subject and a column per pipeline, in the order of the run."""
    means = scores.groupby(["subject", "pipeline"])[metric].mean().unstack()
    return means.reindex(index=scores["subject"].unique(), columns=scores["pipeline"].unique())


def summarise(scores: pd.DataFrame) -> pd.DataFrame:
    """A row per pipeline: each metric's mean and ``<metric>_sd`` over subjects, and accuracy's interval."""
    columns = {"n_subjects": subject_means(scores).count()}
    scores = scores.reindex(columns=scores.columns.union(LOSSES))  # results before format 3 have none
    for metric in METRICS + LOSSES:
        means = subject_means(scores, metric)
        columns |= {metric: means.mean(), f"{metric}_sd": means.std()}
    ends = subject_means(scores).apply(lambda means: pd.Series(mean_interval(means.dropna().to_numpy())))
    columns |= {"ci_low": ends.loc[1].clip(0, 1), "ci_high": ends.loc[2].clip(0, 1)}
    return pd.DataFrame(columns).rename_axis("pipeline").reset_index()


def distinct_trials(predictions: pd.DataFrame) -> pd.DataFrame:
    """A row per scored trial of each subject. Repeats add none, nor do copies and overlapping windows."""
    first = predictions.drop_duplicates(["subject", "trial"])
    if "group" not in first:
        return first
    # A chain of overlapping trials with changing labels still holds one piece of evidence for each change.
    ordered = first.sort_values("trial", kind="stable")
    before = ordered.groupby(["subject", "group"])["label"].shift()
    return first[(ordered["label"] != before).reindex(first.index)]


def bits_per_trial(accuracy: float, n_classes: int) -> float:
    """Wolpaw's information transfer rate; 0 at and below chance, where the formula would rise again."""
    if n_classes < 2 or accuracy <= 1 / n_classes:
        return 0.0
    errors = np.full(n_classes - 1, (1 - accuracy) / (n_classes - 1))
    return float(np.log2(n_classes) - stats.entropy([accuracy, *errors], base=2))


def chance_levels(predictions: pd.DataFrame) -> pd.DataFrame:
    """Per subject: the distinct ``n_trials`` scored, and the largest class's share, ``chance``.

    ``n_effective`` trials in one fold would give an accuracy as precise as the mean of the folds is.
    """
    rows = {}
    for subject, trials in distinct_trials(predictions).groupby("subject", sort=False):
        counts, folds = trials["label"].value_counts(), trials.groupby("fold")["label"]
        # Drift gives a held-out block of one class one answer, right or wrong as a whole.
        in_blocks = len(counts) > 1 and folds.nunique().max() == 1
        n_effective = round(folds.ngroups * (1 if in_blocks else stats.hmean(folds.size())))
        rows[subject] = (len(trials), n_effective, counts.max() / len(trials))
    columns = ["n_trials", "n_effective", "chance"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("subject")


def mean_interval(values: Array, *, alpha: float = ALPHA) -> tuple[float, float, float]:
    """The mean and the ends of its t interval, which are NaN for fewer than three values."""
    mean = float(np.mean(values)) if len(values) else np.nan
    if len(values) < _FEWEST_FOR_INTERVAL:
        return mean, np.nan, np.nan
    margin = float(stats.t.isf(alpha / 2, len(values) - 1) * stats.sem(values))
    return mean, mean - margin, mean + margin


def compare_folds(gains: Array, ratio: float, wins: float, losses: float, n_trials: int) -> tuple[float, ...]:
    """Two pipelines on one subject: the mean of the folds' ``gains``, its interval, and a two-sided p-value.

    It is the corrected resampled t-test of Nadeau and Bengio (2003), where ``ratio`` is that of test to
    training trials, or 0 if the folds have one model. A few folds can agree by luck, so the result is never
    surer than McNemar's test of the trials that only the first pipeline gets right (``wins``) or wrong.
    """
    mean = float(np.mean(gains))
    p = min(2 * mcnemar(max(wins, losses), min(wins, losses)), 1.0)
    # With one more win and one more loss, as pipelines that happened to agree need not be equal.
    variance = (wins + losses + 2 - (wins - losses) ** 2 / n_trials) / n_trials**2
    margin = stats.norm.isf(ALPHA / 2) * np.sqrt(variance)
    if ratio and len(gains) > 1 and (error := np.sqrt((1 / len(gains) + ratio) * np.var(gains, ddof=1))):
        p = max(p, 2 * stats.t.sf(abs(mean) / error, len(gains) - 1))
        margin = max(margin, stats.t.isf(ALPHA / 2, len(gains) - 1) * error)
    return mean, max(mean - margin, -1.0), min(mean + margin, 1.0), float(p)


def holm(p_values: Array) -> Array:
    """Holm's step-down adjustment. NaN stays NaN and does not count as a test."""
    order = np.argsort(p_values)[: np.count_nonzero(~np.isnan(p_values))]
    adjusted = np.full(len(p_values), np.nan)
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1.0)


def paired_tests(scores: pd.DataFrame, metric: str = "accuracy") -> pd.DataFrame:
    """Two-sided Wilcoxon tests of every pair of pipelines, over the subjects that both finished."""
    means = subject_means(scores, metric)
    rows = []
    for first, second in combinations(means.columns, 2):
        # Rounded, so that equal scores summed in another order are still ties.
        gains = (means[first] - means[second]).dropna().round(12).to_numpy()
        counts = np.sum(gains > 0), np.sum(gains < 0)
        rows.append((first, second, len(gains), *mean_interval(gains), *counts, _wilcoxon(gains)))
    tests = pd.DataFrame(rows, columns=_PAIR_COLUMNS)
    return tests.assign(p_holm=holm(tests["p"].to_numpy(float)))


def _wilcoxon(gains: Array) -> float:
    """The exact p-value, ties included. With ties scipy either takes seconds or approximates."""
    if len(gains) < 2:
        return np.nan
    gains = gains[gains != 0]
    ranks = np.rint(2 * stats.rankdata(np.abs(gains))).astype(int)  # doubled, as tied ranks may end in .5
    null = np.ones(1)  # the distribution of the positive ranks' sum when each sign is a coin toss
    for rank in ranks:
        null = (np.pad(null, (0, rank)) + np.pad(null, (rank, 0))) / 2
    smaller_sum = min(ranks[gains > 0].sum(), ranks[gains < 0].sum())
    return min(1.0, 2 * float(null[: smaller_sum + 1].sum()))


# temporary aliases
Answers = Predictions
SHARED_LUCK = VARIANCE_INFLATION
FEWEST_SUBJECTS = MIN_SUBJECTS
mean_recall = balanced_accuracy
predict = predict_labels
score = score_predictions
