"""Cross-validating pipelines on subjects."""

import os
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

from wgtcsp.evaluation._cross_validation import cross_validate, is_pooled, summarise_donor
from wgtcsp.evaluation._options import Settings, Span, check_span, envelope
from wgtcsp.evaluation._pipelines import Recipe, recipes_for, with_parameters
from wgtcsp.evaluation._results import STORED_TABLES, TABLES, Results
from wgtcsp.evaluation._run._folder import Folder
from wgtcsp.evaluation._run._load import assemble, load_results
from wgtcsp.evaluation._run._parts import table_of
from wgtcsp.evaluation._run._resuming import as_json
from wgtcsp.evaluation._run._source import Source
from wgtcsp.evaluation._run._study import FinishedStudy, Progress, Study
from wgtcsp.evaluation._run._tasks import Analysis
from wgtcsp.evaluation._runner import Workers

_MANUSCRIPT = ("methods.md", "references.bib")
_FIGURES = (
    *("accuracy", "paired", "confusion", "learning-curve", "class-pairs", "time-frequency"),
    *("group-patterns", "views-[0-9]*", "subject-[0-9]*-patterns", "subject-[0-9]*-weights-*"),
    *("erd", "erd-time-frequency", "lateralisation", "regions", "subject-[0-9]*-erd*"),
    *("loss-[0-9]*", "subject-[0-9]*-distrusted-*", "subject-[0-9]*-donors-*"),
)
# What others make from the tables, and so goes whenever the scores change.
_DRAWINGS = (
    "report.html",
    *(f"figures/{stem}.svg" for stem in _FIGURES),
    *(f"latex/{name}.tex" for name in TABLES),
)


def evaluate(
    data: Any,
    pipelines: Any = ("wcsp-lda", "csp-lda"),
    *,
    protocol: str = "standard",
    split: str = "shuffled",
    folds: int = 5,
    repeats: int = 1,
    seed: int = 0,
    forward: bool = False,
    adapt: bool = False,
    band: Span | str | None = "auto",
    notch: float | None = None,
    reference: str | Sequence[str] | None = None,
    eog: bool | str | Sequence[str] | None = None,
    reject: float | None = None,
    filter_bank: Sequence[Span] = (),
    search_bands: Sequence[Span] = (),
    search_windows: Sequence[Span] = (),
    components: int = 6,
    initializer: str | None = "ohm-pso",
    objective: str | None = None,
    donors: str | None = None,
    max_donors: int = 12,
    params: Mapping[str, Any] | None = None,
    calibration: Sequence[int] = (),
    pairs: bool = False,
    permutations: int = 0,
    time_frequency: bool = False,
    regions: bool = False,
    shuffle_labels: bool = False,
    audit: bool = True,
    baseline: Span | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Progress | None = None,
    **reading: Any,
) -> Results:
    """Score every pipeline on the same folds of every subject, and audit the study.

    Parameters
    ----------
    data : path, "moabb:NAME", MOABB dataset, mne.Epochs, mne.io.Raw, list, dict or None
        The recordings, as for :func:`wgtcsp.datasets.load_subjects`. A list holds one subject's runs, and a
        dict maps subjects' names to Epochs, Raw or such lists. None is synthetic data.
    pipelines : list or dict, default ("wcsp-lda", "csp-lda")
        Names from ``PIPELINES`` and paths of MOABB YAML files or folders; or a dict from your own names
        to those and to scikit-learn classifiers. A classifier is cloned for each fold, and given
        band-passed trials of shape (n_trials, n_channels, n_times) and text labels. A ``random_state``
        of None becomes ``seed``, and wgtcsp's estimators are told the rate and the channels' names.
    protocol : {"standard", "paper"}, default "standard"
        "paper" decimates each trial, keeps 3-30 Hz, scales channels by the training fold, uses the
        "rayleigh" objective, and lets the weights reach only the filters.
    split : {"shuffled", "run", "chronological", "session", "subject"}, default "shuffled"
        What is held out. Equal or overlapping trials always stay on one side.
    folds : int, default 5
        For "shuffled" and "subject".
    repeats : int, default 1
        With the other splits, a repeat changes only the searches' seed and the calibration draws.
    seed : int, default 0
        Seeds every random choice. One seed gives one result, whatever ``jobs`` is.
    forward : bool, default False
        With "run" or "session", train on the earlier ones only; the first is then not scored.
    adapt : bool, default False
        Predict each test trial after the model's ``adapt`` has seen those before it, without labels.
        Implies ``forward``. A pipeline that has no ``adapt``, nor ends in a step with one, runs unadapted.
    band : (low, high), "auto" or None, default "auto"
        The zero-phase band-pass in Hz, applied before trials are cut. "auto" spans ``filter_bank`` or
        ``search_bands``, or else is the protocol's: 8-30 or 3-30 Hz. None is for data that is filtered.
    notch : float, optional
        The mains frequency to remove, with its harmonics.
    reference : "average", "laplacian", str or list of str, optional
        The new reference, as for :class:`wgtcsp.preprocessing.Rereference`.
    eog : True, str or list of str, optional
        Regress out the EOG channels, or those named, with coefficients from each fold's training trials.
    reject : float, optional
        Leave out the training trials that exceed this many microvolts, peak to peak, after filtering and
        cleaning. ``scores`` counts them as ``n_rejected``. Every test trial is still scored.
    filter_bank : list of (low, high), default ()
        Fit every pipeline on all these bands. A ``Pipeline``'s features are joined before its last step,
        the ``wcsp-*`` pipelines get them as ``bands``, and any other classifier votes once a band.
        ``fb-ts-lr`` keeps its three. MOABB's ``FilterBank`` step gets these, or else those three.
    search_bands, search_windows : list of (low, high) in Hz and of (start, stop) in seconds, default ()
        Every pipeline chooses among their combinations, by 3-fold cross-validation inside each training
        fold. Without ``window``, the trials span ``search_windows``.
    components : int, default 6
        Spatial filters, for every named pipeline that has them.
    initializer : str or None, default "ohm-pso"
        The global search for the weights of the ``wcsp-*`` pipelines; None or "none" is Adam alone.
    objective : str, optional
        What those weights minimise; by default the protocol's. "uniform" turns them off.
    donors : "hands", optional
        Start each weighted estimator that has no other donors from the built-in knowledge of the left
        against the right hand. With ``split="subject"`` a classifier then gets no labelled trial of anybody.
    max_donors : int, default 12
        The most donors that one subject learns from: those that follow it in the data, going round to the
        first. Time grows with this number times the number of subjects.
    params : dict, optional
        Any estimator parameter: ``{"reg": 0.1}`` for each pipeline with a step that has it, or
        ``{"ts-lr:C": 10}`` for one. ``"step__name"`` picks the step.
    calibration : list of int, default ()
        Also train on this many of each fold's trials, for a learning curve. Subsets keep the class
        proportions and contain the smaller ones; they are random, or for "chronological" the earliest.
        At 0, the pipelines that can do without labels are given the fold's trials unlabelled.
    pairs : bool, default False
        Also fit and score every pair of classes by itself.
    permutations : int, default 0
        Repeat the first cross-validation this often with labels exchanged within runs, or between
        blocks where labels come in blocks, for a p-value per subject.
    time_frequency : bool, default False
        Also score each band and window by itself: those given above, or else the rhythms within ``band``
        in five overlapping thirds of the trial.
    regions : bool, default False
        Also score the frontal, central, temporal and posterior channels alone, and the two hemispheres
        unless the classes are all movements.
    shuffle_labels : bool, default False
        A control, which permutes the labels within every subject, donors included.
    audit : bool, default True
        Check whether the accuracy could come from the recording and not from the brain.
    baseline : (start, end), optional
        The seconds before the cue that the audit tries to decode, and that ERD is measured against. By
        default, any that the data has.
    out : path, optional
        A folder to write the tables to, and to resume from. Without it nothing is written.
    overwrite : bool, default False
        Replace the results in ``out``, once the new ones are whole. Without it, other settings, data,
        estimators or library versions are refused.
    jobs : int, default 1
        Worker processes; -1 is one a core.
    scheduler : str, optional
        The address of a Dask scheduler to run on instead.
    progress : callable, optional
        Is given a line of text as each subject ends; ``print``, say.
    **reading
        The fields of :class:`wgtcsp.datasets.ReadOptions`, such as ``events``, ``window`` or ``subjects``.

    Returns
    -------
    Results
        A subject or pipeline that fails is left out and listed in ``failures``; if all do, it is an error.

    See Also
    --------
    load_results, write_report
    """
    given = locals()
    settings = Settings(**{field.name: given[field.name] for field in fields(Settings)})
    workers = Workers(jobs, scheduler)
    baseline = None if baseline is None else check_span("baseline", baseline, hertz=False)
    recipes = with_parameters(recipes_for(pipelines), params or {}, settings)
    analyses = {name: _analysis(name, recipe, settings) for name, recipe in recipes.items()}
    if 0 in settings.calibration and all(recipe.needs_labels for recipe in recipes.values()):
        raise ValueError(
            '`calibration=0` needs a pipeline that works without labels: add `donors="hands"`, or run '
            "wcsp-transfer."
        )
    if reading.get("window") is None:
        reading["window"] = envelope(settings.search_windows)
    source = Source.of(data, reading)
    folder = None if out is None else Folder(Path(out).expanduser(), _files(settings, audit), _DRAWINGS)
    study = Study(
        source,
        analyses,
        settings,
        audit=audit,
        describe=True,
        baseline=baseline,
        folder=folder,
        progress=progress,
    )
    with folder.lock() if folder else nullcontext():
        finished = study.run(workers, overwrite=overwrite)
        results = _results(finished, params or {}, recipes)
        if folder:
            tables = {name: getattr(results, name) for name in TABLES}
            tables = {name: table for name, table in tables.items() if name == "comparisons" or len(table)}
            texts = dict(zip(_MANUSCRIPT, (results.methods(), results.references()), strict=True))
            finished.publish(folder, tables, results.settings, texts)
            if finished.is_frozen:
                return load_results(folder.path)
    return results


def _analysis(name: str, recipe: Recipe, settings: Settings) -> Analysis:
    pooled = is_pooled(recipe, settings)
    if settings.split == "subject" and recipe.summarise is not None and recipe.needs_labels:
        raise ValueError(f'{name} needs labelled trials of the subject, and `split="subject"` gives none.')
    summarise = partial(summarise_donor, recipe) if pooled or recipe.summarise else None
    return Analysis(partial(cross_validate, recipe), summarise, recipe, pooled)


def _files(settings: Settings, audit: bool) -> tuple[str, ...]:
    """The files that this run may write."""
    on_request = {
        "audit": audit,
        "learning_curve": settings.calibration,
        "choices": settings.search_bands or settings.search_windows,
        **{name: getattr(settings, name) for name in ("pairs", "time_frequency", "permutations", "regions")},
    }
    return (*(f"{name}.csv" for name in TABLES if on_request.get(name, True)), *_MANUSCRIPT)


def _results(finished: FinishedStudy, params: Mapping[str, Any], recipes: Mapping[str, Recipe]) -> Results:
    tables = {name: table_of(finished.parts, name) for name in STORED_TABLES} | {"audit": finished.audit}
    if len(tables["dropped"]):  # each of a subject's pipelines lists them
        tables["dropped"] = tables["dropped"].drop(columns="pipeline").drop_duplicates(ignore_index=True)
    unadapted = dict.fromkeys(part.pipeline for part in finished.parts if "unadapted" in part.tables)
    settings = finished.settings | {"params": as_json(dict(params)), "unadapted": list(unadapted)}
    settings["models"] = {name: recipe.model for name, recipe in recipes.items()}
    settings["knows_hands"] = [name for name, recipe in recipes.items() if recipe.knows_hands]
    return assemble(tables, settings, finished.parts, finished.failures)
