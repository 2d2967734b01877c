"""Scoring the commands of several pipelines on several subjects, under one rule."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax
from sklearn.model_selection import StratifiedGroupKFold

from wgtcsp._options import Span, from_arguments, option, override, parse_names
from wgtcsp._types import Array
from wgtcsp.datasets import find_subjects
from wgtcsp.evaluation import (
    FitContext,
    PipelineSpec,
    Predictions,
    Settings,
    Task,
    Workers,
    resolve_pipelines,
    run_subjects,
    with_parameters,
)
from wgtcsp.online._calibrate import (
    CommandOptions,
    Trainer,
    calibrate,
    fit_classifier,
    fit_rest_detector,
    sliding_evidence,
)
from wgtcsp.online._commands import CommandCounts, evidence_step, total_scores
from wgtcsp.online._sliding import DecoderOptions
from wgtcsp.online._timeline import Timeline, load_timeline
from wgtcsp.preprocessing import as_trials
from wgtcsp.spatial import WeightedCSPClassifier

_HARD_LOGIT = 5.0  # for the choice of a classifier that gives neither probabilities nor decision values


@dataclass(frozen=True, kw_only=True)
class CommandStudyOptions(CommandOptions):
    """The options of :func:`evaluate_commands` that differ from those of :func:`wgtcsp.evaluate`."""

    pipelines: Any = option(
        ("wcsp-lda", "csp-lda", "ts-lr"),
        "names or YAML files, as for evaluate (default: %(default)s)",
        group="commands",
        type=parse_names,
        metavar="NAME,...",
    )
    step: float = override(DecoderOptions, "step", group="commands")
    last: bool = option(False, "replay only each subject's last run", group="commands")


def evaluate_commands(
    data: Any,
    pipelines: Any = ("wcsp-lda", "csp-lda", "ts-lr"),
    *,
    rest: str | Sequence[str] | None = None,
    false_per_minute: float = 1.0,
    step: float = 0.1,
    last: bool = False,
    band: Span | None = (8.0, 30.0),
    notch: float | None = None,
    reference: str | Sequence[str] | None = None,
    eog: bool | str | Sequence[str] | None = None,
    reject: float | None = None,
    components: int = 6,
    initializer: str | None = "ohm-pso",
    objective: str | None = None,
    params: Mapping[str, Any] | None = None,
    seed: int = 0,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Callable[[str], Any] | None = None,
    **reading: Any,
) -> pd.DataFrame:
    """Score the commands that each pipeline would give live, as ``wgtcsp evaluate-commands`` does.

    Each of a subject's runs, or else each third, is replayed with a model that was calibrated on the others
    as :func:`fit_model` calibrates. Every pipeline gets the same causally filtered windows. One copy of it
    learns the classes and one learns them beside rest, and its rule is chosen on held-out folds of the
    calibration alone.

    Parameters
    ----------
    data, pipelines
        As for :func:`wgtcsp.evaluate`. A pipeline without probabilities is scored by its decision function.
    rest, false_per_minute, band, notch, reference, eog, reject
        As for :func:`fit_model`.
    step : float, default 0.1
        Seconds between decisions.
    last : bool, default False
        Replay only the last run, or third, so that every model is calibrated on earlier signal.
    components, initializer, objective, params, seed, jobs, scheduler, progress, **reading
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
    options, settings = from_arguments(CommandStudyOptions, locals()), from_arguments(Settings, locals())
    workers = Workers(jobs, scheduler)
    specs = with_parameters(resolve_pipelines(pipelines), params or {}, settings)
    if with_donors := [name for name, spec in specs.items() if spec.summarise]:
        raise ValueError(
            f"{with_donors[0]} learns from the other subjects, but each is calibrated alone here. "
            "Leave it out, or give an estimator that has its own `donors`."
        )
    load = partial(load_timeline, preprocessing=settings, rest=rest, causal=True)
    options = replace(options, pipelines=())  # the workers get each pipeline as its spec
    analyses = {name: partial(_replay_folds, spec, settings, options) for name, spec in specs.items()}
    subjects = find_subjects(data, check_events=not rest, **reading)
    tasks = [Task(subject, load, analyses) for subject in subjects]
    results, failures = run_subjects(tasks, workers, progress, describe=total_scores)

    # A subject counts for every pipeline or for none, so that their totals can be compared.
    failed: dict[str, str] = {}
    for subject, _, message in failures:
        failed.setdefault(subject, message)
    results = [(subject, name, counts) for subject, name, counts in results if subject not in failed]
    if not results:
        raise ValueError(f"{failures[0].subject}: {failures[0].message}")
    for subject, message in failed.items():
        warnings.warn(f"Left out {subject}: {message}", stacklevel=2)

    pooled: dict[str, list[CommandCounts]] = {name: [] for name in specs}
    for _, name, counts in results:
        pooled[name] += counts
    results += [("all", name, counts) for name, counts in pooled.items()]
    return pd.DataFrame(
        {"subject": subject, "pipeline": name, **total_scores(counts)._asdict()}
        for subject, name, counts in results
    )


def _replay_folds(
    spec: PipelineSpec, settings: Settings, options: CommandStudyOptions, timeline: Timeline
) -> list[CommandCounts]:
    """Count the commands in each fold, of a model that was calibrated on the others."""
    _, splits = timeline.splits(with_rest=True)
    if options.last:
        splits = splits[-1:]
    if not splits or not all(train.splits(with_rest=True)[1] for train, _ in splits):
        raise ValueError(
            "There are too few trials, or too little rest, to calibrate on one fold and replay another. "
            "Rest must last about as long as the `window`; name its event with `rest`."
        )
    trainer = Trainer(
        settings.cleaning_steps(),
        partial(_fit_pipeline, spec, settings, fit_classifier),
        partial(_fit_pipeline, spec, settings, fit_rest_detector),
    )
    step, counts = evidence_step(timeline.n_samples(options.step), timeline.sfreq), []
    for train, test in splits:
        cleaning, classifier = trainer.train(train)
        rule, _ = calibrate(train, trainer, cleaning, options.false_per_minute)
        assert rule is not None
        with warnings.catch_warnings(action="ignore"):  # about single windows that are not trusted
            evidence = sliding_evidence(test, step, cleaning, classifier, rule.rest_detector)
        counts.append(evidence.count_commands(rule, test.scorer(evidence.times, step)))
    return counts


def _fit_pipeline(
    spec: PipelineSpec,
    settings: Settings,
    fit_weighted_csp: Callable[..., Any],
    windows: Array,
    rows: pd.DataFrame,
) -> Any:
    """Build and fit a pipeline. A ``WeightedCSPClassifier`` is fitted as :func:`fit_model` would fit it."""
    trials, labels = as_trials(windows), rows["label"].to_numpy(str)

    def splits(n_splits: int) -> list[Any]:  # a search inside a pipeline must keep a trial's windows together
        return list(StratifiedGroupKFold(n_splits).split(labels, labels, rows["group"]))

    model = spec.build(FitContext(settings, trials.ch_names, trials.sfreq, [], splits=splits))
    if isinstance(model, WeightedCSPClassifier):
        return fit_weighted_csp(model, windows, rows)
    return _EqualPriors(model, spec, settings, windows, labels)


class _EqualPriors:
    """Fits any classifier, and corrects its probabilities to equal priors, as the rule assumes."""

    def __init__(
        self, model: Any, spec: PipelineSpec, settings: Settings, windows: Array, labels: Array
    ) -> None:
        self._model, self._spec, self._settings = model, spec, settings
        self.classes_, self._counts = np.unique(labels, return_counts=True)
        model.fit(self._inputs(windows), labels)

    def _inputs(self, windows: Array) -> Any:
        trials = as_trials(windows)
        window = [0.0, (windows.shape[2] - 1) / trials.sfreq]
        return self._spec.inputs(trials.replace(window=window, band=self._settings.band), self._settings)

    def predict_proba(self, windows: Array) -> Array:
        output = Predictions.from_model(self._model, self._inputs(windows), self.classes_)
        if output.probabilities is not None:
            probabilities = output.probabilities
        elif output.decisions is not None:
            probabilities = softmax(output.decisions, axis=1)
        else:
            is_chosen = output.predicted[:, np.newaxis] == output.classes
            probabilities = softmax(np.where(is_chosen, _HARD_LOGIT, 0.0), axis=1)
        probabilities = probabilities[:, np.argsort(output.classes)] / self._counts
        return probabilities / probabilities.sum(axis=1, keepdims=True)

    def predict(self, windows: Array) -> Array:
        return self.classes_[self.predict_proba(windows).argmax(axis=1)]
