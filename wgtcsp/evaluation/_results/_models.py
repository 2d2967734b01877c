"""The sentences of the methods paragraph that say what each pipeline is."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from wgtcsp.evaluation._results._wording import in_prose

if TYPE_CHECKING:
    from wgtcsp.evaluation._results._results import Results

_CSP = "common spatial patterns (CSP; Blankertz et al., 2008)"
_COVARIANCES = "shrunk covariances (Chen et al., 2010)"
_TANGENT = f"{_COVARIANCES} in the Riemannian tangent space (Barachant et al., 2012)"
_RECENTRED = "recentred on its own mean (Zanini et al., 2018)"
_LDA, _SVM = "linear discriminant analysis", "a linear support vector machine"

# What makes the features, for the pipelines whose names end in -lda or -svm.
_FEATURES = {
    "csp": f"the log power of up to {{components}} {_CSP}",
    "raw": "the log power of each channel",
    "wcsp": "the log power of up to {components} weighted common spatial patterns (Moattari et al., 2019)",
    "lotte-guan": "up to {components} CSP filters regularised by other subjects (Lotte and Guan, 2011)",
    "devlaminck": "up to {components} multisubject CSP filters (Devlaminck et al., 2011)",
}
_PIPELINES = {
    **{f"{name}-lda": f"{features}, with {_LDA}" for name, features in _FEATURES.items()},
    **{f"{name}-svm": f"{features}, with {_SVM}" for name, features in _FEATURES.items()},
    "raw-lda": f"{_FEATURES['raw']}, with shrinkage {_LDA}",
    "ts-lr": f"{_TANGENT}, with logistic regression",
    "ts-en": f"{_TANGENT}, with elastic-net logistic regression",
    "fb-ts-lr": f"{_TANGENT} in three sub-bands, with logistic regression",
    "ts-lr-recentred": f"{_TANGENT}, each session {_RECENTRED}, with logistic regression",
    "ts-lr-transfer": f"{_TANGENT}, each subject {_RECENTRED}, with logistic regression on all subjects",
    "fgmdm": f"{_COVARIANCES}, with geodesic filtering and the nearest Riemannian mean "
    "(Barachant et al., 2010)",
    "acm-ts-svm": "covariances of the signals and their delayed copies (Carrara and Papadopoulo, 2023) in "
    f"the Riemannian tangent space (Barachant et al., 2012), with {_SVM}",
    "fbcsp-svm": f"{_CSP} in a bank of sub-bands, selected by mutual information, with {_SVM}",
}
_OURS = ("wcsp-lda", "wcsp-svm", "wcsp-transfer")
_CLASSIFIER = (
    "By default, WeightedCSPClassifier maps each trial's covariances in several sub-bands and stretches of "
    "time to the tangent space at its session's mean (Barachant et al., 2012), repairs dead channels and "
    "loud artefacts, and adds the trial's waveform if the training labels call for it. It regresses the "
    "classes on these features as a Gaussian process with a weighted sum of linear kernels (Rasmussen and "
    "Williams, 2006), learns those weights from the training trials, and calibrates its probabilities on "
    "their leave-one-out scores."
)
PHYSIONET = "PhysioNet's EEG Motor Movement/Imagery Dataset (Schalk et al., 2004; Goldberger et al., 2000)"
_WITH_DONORS = ("wcsp-transfer", "ts-lr-transfer", "lotte-guan", "devlaminck")


def describe_models(results: "Results") -> Iterator[str]:
    """A sentence for each pipeline, and then what several of them share."""
    settings = results.settings
    # Earlier releases stored the names alone, and had another classifier.
    models = {
        name: settings.get("models", {}).get(name, name) for name in results.scores["pipeline"].unique()
    }
    used = [_describe(model, settings) for model in models.values()]
    yield from (f"The pipeline {name} used {what}." for name, what in zip(models, used, strict=True))
    if "models" in settings and any("WeightedCSPClassifier" in each for each in used):
        yield _CLASSIFIER
    if weighted := [name for name, model in models.items() if model in _OURS]:
        yield _trial_weights(in_prose(weighted), settings)
    if learners := [name for name, model in models.items() if model.startswith(_WITH_DONORS)]:
        yield f"The donors of {in_prose(learners)} were {_donors(results)}."
    if informed := settings.get("knows_hands"):
        yield (
            f"In {in_prose(informed)}, the fit started from wgtcsp's built-in model of the left against the "
            f"right hand, which was learned from twelve subjects of {PHYSIONET}."
        )
    if bank := settings.get("filter_bank"):
        yield f"The filter bank had the bands {in_prose(f'{low:g}-{high:g}' for low, high in bank)} Hz."
    if params := settings.get("params"):
        yield f"We set {in_prose(f'{name} = {value}' for name, value in params.items())}."


def _donors(results: "Results") -> str:
    limit, n_others = results.settings.get("max_donors"), results.scores["subject"].nunique() - 1
    if limit and limit < n_others:
        return f"the {limit} subjects that followed each subject in the data"
    return "the other subjects of the study"


def _describe(model: str, settings: Mapping[str, Any]) -> str:
    has_donors = model == "wcsp-transfer"
    if model in _OURS and (settings["protocol"] != "paper" or has_donors):
        ending = {"wcsp-svm": f", ending in {_SVM}", "wcsp-transfer": ", with donors"}
        return f"wgtcsp's WeightedCSPClassifier{ending.get(model, '')}"
    if model in _PIPELINES:
        return _PIPELINES[model].format_map(settings)
    return f"the estimator `{model}`" if "models" in settings else "an estimator of our own"


def _trial_weights(pipelines: str, settings: Mapping[str, Any]) -> str:
    if settings["objective"] == "uniform":
        return f"In {pipelines}, all trials had the same weight."
    start = "" if settings["initializer"] in ("none", None) else f", started by {settings['initializer']}"
    return (
        f"In {pipelines}, each training trial had a learned weight, an idea from weighted CSP "
        f"(Moattari et al., 2019); the weights minimised wgtcsp's {settings['objective']} objective by "
        f"gradient descent{start}."
    )
