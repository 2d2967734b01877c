"""Commands of several pipelines on several subjects, under one rule."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import mne
import numpy as np
import pandas as pd
from scipy.special import softmax
from sklearn.model_selection import StratifiedGroupKFold

from wgtcsp._types import Array
from wgtcsp._validation import check_positive
from wgtcsp.datasets import find_subjects
from wgtcsp.evaluation import Answers, Context, Recipe, Settings, recipes_for, with_parameters
from wgtcsp.online._commands._calibrate import Learner, calibrate, evidence_of, fit_classes, fit_gate
from wgtcsp.online._commands._rule import stride
from wgtcsp.online._commands._scores import Tally, total_scores
from wgtcsp.online._commands._timeline import Timeline
from wgtcsp.online._preparing import Band, filters_for, load_timeline
from wgtcsp.preprocessing import Trials, as_trials, cleaning_steps
from wgtcsp.spatial import WeightedCSPClassifier

_EVERYONE = "all"
_SURE = 5.0  # the logit of a classifier that gives only its choice


def evaluate_commands(
    data: Any,
    pipelines: Any = ("wcsp-lda", "csp-lda", "ts-lr"),
    *,
    rest: str | Sequence[str] | None = None,
    false_per_minute: float = 1.0,
    step: float = 0.1,
    last: bool = False,
    band: Band = (8.0, 30.0),
    notch: float | None = None,
    reference: str | Sequence[str] | None = None,
    eog: bool | str | Sequence[str] | None = None,
    reject: float | None = None,
    components: int = 6,
    initializer: str | None = "ohm-pso",
    objective: str | None = None,
    params: Mapping[str, Any] | None = None,
    seed: int = 0,
    progress: Callable[[str], Any] | None = None,
    **reading: Any,
) -> pd.DataFrame:
    """Score the commands that each pipeline would give live, as ``wgtcsp evaluate-commands`` does.

    Each of a subject's runs, or else each third, is replayed with a model that was calibrated on the others
    as :func:`fit_model` calibrates. Every pipeline gets the same causally filtered windows. One copy of it
    learns the classes and one learns them beside rest, and its rule is chosen on held-out parts of the
    calibration alone.

    Parameters
    ----------
    data, pipelines
        As for :func:`wgtcsp.evaluate`. A pipeline without probabilities is judged by its decision function.
    rest, false_per_minute, band, notch, reference, eog, reject
        As for :func:`fit_model`.
    step : float, default 0.1
        Seconds between decisions.
    last : bool, default False
        Replay only the last run, or third, so that every model is calibrated on earlier signal.
    components, initializer, objective, params, seed, progress, **reading
        As for :func:`wgtcsp.evaluate`.

    Returns
    -------
    DataFrame
        A row for each ``subject`` and ``pipeline``, with the scores of :meth:`LiveDecoder.replay`, and then
        one for each pipeline over the subject "all". A subject that fails is left out, with a warning.

    See Also
    --------
    fit_model, LiveDecoder
    """
    false_per_minute = check_positive("`false_per_minute`", false_per_minute)
    step = check_positive("`step`", step)
    filters = [*filters_for(band, notch, causal=True).values()]
    cleaning = [each for _, each in cleaning_steps(reference, eog, reject)]
    settings = Settings(
        band=band, components=components, initializer=initializer, objective=objective, seed=seed
    )
    recipes = with_parameters(recipes_for(pipelines), params or {}, settings)
    if borrowing := [name for name, recipe in recipes.items() if recipe.summarise]:
        raise ValueError(
            f"{borrowing[0]} learns from the other subjects, but each is calibrated alone here. "
            "Leave it out, or give an estimator that has its own `donors`."
        )
    learners = {
        name: Learner(
            partial(_fit, recipe, settings, fit_classes), partial(_fit, recipe, settings, fit_gate), cleaning
        )
        for name, recipe in recipes.items()
    }

    tallies: dict[tuple[str, str], list[Tally]] = {}
    failures = []
    for subject in find_subjects(data, check_events=not rest, **reading):
        try:
            _, timeline = load_timeline(subject, filters, eog, rest)
            own = {
                (subject.name, name): list(_replayed(timeline, learner, false_per_minute, step, last))
                for name, learner in learners.items()
            }
        except ValueError as error:
            failures.append(f"{subject.name}: {error}")
            continue
        tallies |= own
        if progress:
            for (_, name), parts in own.items():
                progress(f"{subject.name}, {name}: {total_scores(parts)}")
    if not tallies:
        raise ValueError(failures[0])
    for failure in failures:
        warnings.warn(f"Left out {failure}", stacklevel=2)
    rows = [(*key, total_scores(parts)) for key, parts in tallies.items()]
    for name in learners:
        parts = [part for key, each in tallies.items() if key[1] == name for part in each]
        rows.append((_EVERYONE, name, total_scores(parts)))
    return pd.DataFrame(
        [{"subject": who, "pipeline": name, **scores._asdict()} for who, name, scores in rows]
    )


def _replayed(
    timeline: Timeline, learner: Learner, false_per_minute: float, step: float, last: bool
) -> Iterator[Tally]:
    splits = timeline.splits(with_rest=True)[1][-1 if last else 0 :]
    if not splits or not all(train.splits(with_rest=True)[1] for train, _ in splits):
        raise ValueError(
            "There are too few trials, or too little rest, to calibrate on one part and replay another. "
            "Rest must last about as long as the `window`; name its event with `rest`."
        )
    samples = stride(timeline.in_samples(step), timeline.sfreq)
    for train, test in splits:
        with mne.use_log_level("warning"):  # its CSP reports every fit
            learned, rule, *_ = calibrate(train, learner, false_per_minute)
        assert rule is not None
        with warnings.catch_warnings(action="ignore"):  # of single windows that are not trusted
            evidence = evidence_of(learned, test, samples)
        yield evidence.tally(rule, test.scorer(evidence.times, samples))


def _fit(
    recipe: Recipe,
    settings: Settings,
    ours: Callable[..., Any],
    windows: Array,
    labels: Array,
    rows: pd.DataFrame,
) -> Any:
    like, splits = as_trials(windows), partial(_splits, labels, rows["group"].to_numpy())
    model = recipe.build(Context(settings, like.ch_names or [], like.sfreq or 0.0, [], splits=splits))
    if isinstance(model, WeightedCSPClassifier):
        return ours(model, windows, labels, rows)
    return _Balanced(model, partial(_inputs, recipe, settings), windows, labels)


class _Balanced:
    """Anybody's classifier, with probabilities that take the classes to be equally likely, as ours do."""

    def __init__(self, model: Any, inputs: Callable[[Array], Any], windows: Array, labels: Array) -> None:
        self._model, self._inputs = model, inputs
        self.classes_, self._counts = np.unique(labels, return_counts=True)
        model.fit(inputs(windows), labels)

    def predict_proba(self, windows: Array) -> Array:
        answers = Answers.of(self._model, self._inputs(windows), self.classes_)
        if (probabilities := answers.probabilities) is None:  # scores are taken for logits
            chosen = answers.predicted[:, np.newaxis] == answers.classes
            probabilities = softmax(
                _SURE * chosen if answers.decisions is None else answers.decisions, axis=1
            )
        probabilities = probabilities[:, np.argsort(answers.classes)] / self._counts
        return probabilities / probabilities.sum(axis=1, keepdims=True)

    def predict(self, windows: Array) -> Array:
        return self.classes_[self.predict_proba(windows).argmax(axis=1)]


def _splits(labels: Array, groups: Array, count: int) -> list[Any]:
    """For a search inside a user's pipeline, which must not part the windows of a trial."""
    return list(StratifiedGroupKFold(count).split(labels, labels, groups))


def _inputs(recipe: Recipe, settings: Settings, windows: Array) -> Any:
    """A recipe's inputs treat each trial alone, and need nothing but its signal."""
    like, nothing = as_trials(windows), np.zeros(len(windows))
    sfreq, (_, n_channels, n_times) = like.sfreq or 1.0, windows.shape
    trials = Trials(
        name="",
        data=like.data,
        sfreq=sfreq,
        window=[0.0, (n_times - 1) / sfreq],
        ch_names=like.ch_names or [],
        positions=np.full((n_channels, 3), np.nan) if like.positions is None else like.positions,
        band=settings.band,
        **dict.fromkeys(("labels", "sessions", "runs", "onsets", "files", "groups"), nothing),  # type: ignore[arg-type]
    )
    return recipe.inputs(trials, settings)
