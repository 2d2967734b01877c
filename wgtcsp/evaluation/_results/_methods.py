"""A paper's methods paragraph, written from what a run did, and the references that it cites."""

from collections.abc import Iterable, Iterator, Mapping
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any

from wgtcsp.evaluation._physiology import BANDS
from wgtcsp.evaluation._results._models import PHYSIONET, describe_models
from wgtcsp.evaluation._results._wording import counted, has_few_subjects, in_prose, span_of
from wgtcsp.evaluation._statistics import SHARED_LUCK
from wgtcsp.preprocessing import ChebyshevBandpass

if TYPE_CHECKING:
    from wgtcsp.evaluation._results._results import Results

Settings = Mapping[str, Any]

_MOST_NAMED = 24
_SPLITS = {
    "shuffled": "by stratified {folds}-fold cross-validation within each subject, on shuffled trials",
    "run": "within each subject, leaving out one run at a time, in {folds} folds",
    "session": "within each subject, leaving out one session at a time, in {folds} folds",
    "chronological": "within each subject, training on the first two thirds of the trials, scoring the rest",
    "subject": "across subjects: each was scored in {folds} folds by models trained on the labelled trials "
    "of the other subjects, which could align themselves on its remaining trials, without their labels",
}
_CHECKS = {
    "order": "labels that follow the order of recording",
    "baseline": "decoding before the cue",
    "duplicates": "duplicated trials",
    "artefact": "eye or muscle activity that gives the labels away",
}
_OUTCOMES = {"fail": "failed", "warn": "gave a warning", "untested": "could not be run"}


def methods(results: "Results") -> str:
    """One paragraph, on one line."""
    parts = (
        _data,
        _exclusions,
        _preprocessing,
        describe_models,
        _validation,
        _statistics,
        _physiology,
        _audit,
    )
    sentences = [sentence for part in (*parts, _software) for sentence in part(results)]
    return " ".join(" ".join(sentences).split()) + "\n"


def references(results: "Results") -> str:
    """The entries of references.bib that the paragraph cites; a comment above each says in which words."""
    entries = resources.files(__package__).joinpath("references.bib").read_text("utf-8").strip().split("\n\n")
    paragraph = methods(results)
    cited = [entry for entry in entries if entry.partition("\n")[0].removeprefix("% ") in paragraph]
    return "\n\n".join(cited).replace("VERSION", results.settings["versions"]["wgtcsp"]) + "\n"


def _facts(results: "Results", name: str) -> list[Any]:
    """A value for each subject. Earlier releases kept some of them with the fitted models."""
    if results.recordings:
        return [facts[name] for facts in results.recordings.values() if name in facts]
    return [value for fit in results.diagnostics.values() if (value := getattr(fit, name, None))]


def _windows(windows: Iterable[Iterable[float]]) -> str:
    starts, stops = zip(*windows, strict=True)
    start, stop = (span_of(round(edge, 2) + 0 for edge in edges) for edges in (starts, stops))
    if " to " in start + stop:
        return f"from between {start.replace(' to ', ' and ')} s to between {stop.replace(' to ', ' and ')} s"
    return f"from {start} to {stop} s"


def _data(results: "Results") -> Iterator[str]:
    settings, reading = results.settings, results.settings.get("reading") or {}
    name = Path(str(settings.get("data") or "")).name
    source = f" of the data set {name}" if name else ""
    if "eegmmidb" in name.lower() or "physionetmi" in name.lower():
        source = f" of {PHYSIONET}"
    kind = (
        "synthetic data from wgtcsp's simulator, not real EEG, for" if settings["synthetic"] else "EEG from"
    )
    counts = results.scores.get("n_channels", [len(names) for names in _facts(results, "ch_names")])
    details = [f"{span_of(counts)} channels"] if len(counts) else []
    if rates := _facts(results, "sfreq"):
        details.append(f"a rate of {span_of(rates)} Hz{' after resampling' * bool(reading.get('resample'))}")
    for unit in ("session", "run"):
        if max(numbers := _facts(results, f"n_{unit}s"), default=1) > 1:
            details.append(f"{span_of(numbers)} {unit}s a subject")
    subjects = counted(results.scores["subject"].nunique(), "subject")
    brackets = f", with {in_prose(details)}" * bool(details)
    yield f"We analysed {kind} {subjects}{source * (not settings['synthetic'])}{brackets}."

    scored = results.predictions.drop_duplicates(["subject", "trial"])
    sizes = [sum(each.values()) for each in _facts(results, "n_trials")] or scored["subject"].value_counts()
    classes = sorted({*scored["label"], *(label for each in _facts(results, "n_trials") for label in each)})
    events = [
        f"{event} for {label}" for event, label in (reading.get("events") or {}).items() if event != label
    ]
    yield (
        f"Each subject had {span_of(sizes)} {'scored ' * (not results.recordings)}trials in {len(classes)} "
        f"classes ({in_prose(classes, _MOST_NAMED)})"
        + f", marked by the events {in_prose(events, _MOST_NAMED)}" * bool(events)
        + "."
    )
    for option in ("sessions", "runs", "task", "channels"):
        if chosen := reading.get(option):
            yield f"The analysis was limited to the {option} {in_prose(chosen, _MOST_NAMED)}."
    if where := reading.get("where"):
        yield f"Only rows with {in_prose(f'{key} = {value}' for key, value in where.items())} were read."


def _exclusions(results: "Results") -> Iterator[str]:
    if excluded := (results.settings.get("reading") or {}).get("exclude"):
        yield f"We left out the channels {in_prose(excluded, _MOST_NAMED)}."
    if len(results.dropped):
        totals = results.dropped.groupby("reason", sort=False)["n_trials"].sum()
        reasons = "; ".join(f"{reason}: {count}" for reason, count in totals.items())
        yield f"Before any fit, we excluded {counted(totals.sum(), 'trial')} ({reasons})."
    elif results.recordings:
        yield "No trial was excluded on reading."
    if results.failures:
        missing = (each.subject + f" ({each.pipeline})" * bool(each.pipeline) for each in results.failures)
        yield f"The analysis could not be completed for {in_prose(missing, _MOST_NAMED)}."


def _preprocessing(results: "Results") -> Iterator[str]:
    settings, bandpass = results.settings, ChebyshevBandpass()
    if settings.get("notch"):
        yield f"Mains noise was removed by zero-phase notches at {settings['notch']:g} Hz and harmonics."
    if settings["band"]:
        subject = "Each trial was decimated and" if settings["protocol"] == "paper" else "The signals were"
        yield (
            "{} band-pass filtered at {:g}-{:g} Hz ".format(subject, *settings["band"])
            + f"(Chebyshev type I, order {bandpass.order}, {bandpass.ripple:g} dB ripple, applied forwards "
            "and backwards)."
        )
    else:
        yield "No band-pass filter was applied."
    asked = not results.recordings and settings["reading"].get("window")  # a model's may be a searched part
    if windows := [asked] if asked else _facts(results, "window"):
        yield f"Trials ran {_windows(windows)} relative to the cue."
    yield from _cleaning(settings)
    if settings["protocol"] == "paper":
        yield "Each channel was standardised on the training trials."


def _cleaning(settings: Settings) -> Iterator[str]:
    if eog := settings.get("eog"):
        which = "the EOG channels" if eog is True else in_prose([eog] if isinstance(eog, str) else eog)
        yield (
            f"Eye activity was removed by regression on {which} (Gratton et al., 1983), with coefficients "
            "from the training trials of each fold."
        )
    if (reference := settings.get("reference")) == "laplacian":
        yield "The signals were converted to a surface Laplacian by spherical splines (Perrin et al., 1989)."
    elif reference == "average":
        yield "The signals were re-referenced to the common average."
    elif reference:
        names = [reference] if isinstance(reference, str) else reference
        yield f"The signals were re-referenced to {'the mean of ' * (len(names) > 1)}{in_prose(names)}."
    if settings.get("reject"):
        yield (
            f"Training trials that exceeded {settings['reject']:g} µV from peak to peak in any channel were "
            "left out of the fit; every test trial was scored."
        )


def _validation(results: "Results") -> Iterator[str]:
    settings = results.settings
    folds = span_of(results.scores.groupby(["subject", "pipeline"])["fold"].nunique())
    split = _SPLITS[settings["split"]].format(folds=folds)
    if settings.get("forward") and settings["split"] != "chronological":
        split = (
            f"within each subject, scoring each {settings['split']} after training on the earlier ones only"
        )
    repeats = f", repeated {settings['repeats']} times" * (settings["repeats"] > 1)
    yield f"Accuracy was estimated {split}{repeats} (random seed {settings['seed']})."
    if settings["split"] == "subject" and (informed := settings.get("knows_hands")):
        yield f"In place of the other subjects, {in_prose(informed)} had only the built-in model."
    if results.scores["pipeline"].nunique() > 1:
        yield "All pipelines had the same folds."
    searched = [
        f"the {kind} (from {in_prose(style.format(*span) for span in spans)})"
        for kind, style in (("band", "{:g}-{:g} Hz"), ("window", "{:g} to {:g} s"))
        if (spans := settings.get(f"search_{kind}s"))
    ]
    if searched:
        yield f"Cross-validation inside each training fold chose {in_prose(searched)}."
    if settings.get("adapt"):
        unable = settings.get("unadapted")
        yield (
            "Each test trial was predicted after adapting to the earlier test trials, without their labels"
            + (f", except by {in_prose(unable)}." if unable else ".")
        )
    if sizes := settings.get("calibration"):
        yield f"For a learning curve, models were also trained on {in_prose(sizes)} labelled trials."
    if settings.get("pairs"):
        yield "Every pair of classes was also fitted and scored by itself."
    if settings.get("time_frequency"):
        yield "Each band and time window was also fitted and scored by itself."
    if settings["shuffle_labels"]:
        yield "As a control, the labels were shuffled within each subject."


def _statistics(results: "Results") -> Iterator[str]:
    n_subjects, n_pipelines = results.scores[["subject", "pipeline"]].nunique()
    if n_subjects > 1:
        yield "Scores were averaged over folds, and are given as mean and standard deviation over subjects."
    yield (
        "Each subject's chance bound (one-sided, 5%) and 95% interval (Clopper and Pearson, 1934) used the "
        f"effective number of trials (Korn and Graubard, 1998), which was divided by {SHARED_LUCK:g} where "
        "folds trained on each other's test trials."
    )
    if n_subjects > 1 and n_pipelines > 1:
        yield "Pipelines were compared over subjects by exact two-sided signed-rank tests (Wilcoxon, 1945)."
    if has_few_subjects(results):
        yield (
            "Within each subject, pipelines were compared by the corrected resampled t-test (Nadeau and "
            "Bengio, 2003), or by the exact test of their errors (McNemar, 1947) where that gave the larger "
            "p or the folds had one model."
        )
    if n_pipelines > 2:
        yield "These tests were corrected for the number of pairs (Holm, 1979)."
    if count := results.settings.get("permutations"):
        yield (
            f"Each subject's accuracy was tested against up to {count} permutations of the labels, within "
            "runs or between whole blocks, each of which was cross-validated anew."
        )


def _physiology(results: "Results") -> Iterator[str]:
    if len(results.erd):
        held = set(results.erd["band"])
        bands = in_prose("{} ({}-{} Hz)".format(band, *BANDS[band]) for band in BANDS if band in held)
        yield (
            "Event-related desynchronisation (Pfurtscheller and Lopes da Silva, 1999) was the percent change "
            f"in each class's mean power between a baseline {_windows(_facts(results, 'baseline'))} and the "
            f"task {_windows(_facts(results, 'task'))}, in the {bands} bands, from Welch spectra of the "
            f"{'re-referenced ' * bool(results.settings.get('reference'))}signals before any filtering or "
            "cleaning of ours."
        )
    if len(sides := results.lateralisation):
        yield (
            "The lateralisation index was the ipsilateral less the contralateral change at "
            f"{', or '.join(sides['channels'].unique())}, averaged over the left and right classes."
        )
    if len(results.regions):
        regions = in_prose(results.regions["region"].unique())
        yield f"The cross-validation was repeated on the {regions} channels alone."


def _audit(results: "Results") -> Iterator[str]:
    audit = results.audit
    if audit.empty:
        yield "The study was not audited for confounds."
        return
    checks = in_prose(f"{_CHECKS.get(check, check)} ({check})" for check in audit["check"].unique())
    yield f"Each subject was audited for {checks}."
    n_subjects = audit["subject"].nunique()
    outcomes = [
        f"{check} {words} in {rows['subject'].nunique()} of {n_subjects} subjects"
        if n_subjects > 1
        else f"{check} {words}"
        for verdict, words in _OUTCOMES.items()
        for check, rows in audit[audit["verdict"] == verdict].groupby("check", sort=False)
    ]
    if n_missing := len(set(results.scores["subject"]) - set(audit["subject"])):
        outcomes.append(f"none could be completed in {counted(n_missing, 'further subject')}")
    passed = results.verdict == "pass"
    yield "Every subject passed every check." if passed else f"Of these checks, {in_prose(outcomes)}."
    if results.verdict == "fail":
        yield "Where a check failed, the accuracy is not evidence of decoding."


def _software(results: "Results") -> Iterator[str]:
    titles = {"mne": "MNE-Python", "pyriemann": "pyRiemann", "numpy": "NumPy", "scipy": "SciPy"}
    titles["moabb"] = "MOABB"
    cited = {"wgtcsp": "The wgtcsp developers", "mne": "Gramfort et al., 2013"}
    cited["scikit-learn"] = "Pedregosa et al., 2011"
    programs = (
        f"{titles.get(name, name)} {version}" + (f" ({cited[name]})" if name in cited else "")
        for name, version in results.settings["versions"].items()
        if name != "code"
    )
    yield f"The analysis used {in_prose(programs)}."
