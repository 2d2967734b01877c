"""An option is declared once, as a field. Signatures, docstrings and flags must agree with the fields."""

import ast
import inspect
import re
from dataclasses import dataclass

import pytest

from tests.surface import flags_of, help_of
from wgtcsp import LiveDecoder, WeightedCSPClassifier, benchmark_optimizers, evaluate
from wgtcsp._benchmark import BenchmarkOptions
from wgtcsp._options import Options, check_band, declarations, from_arguments, in_signature, option, override
from wgtcsp._validation import check_count
from wgtcsp.cli import _data, _studies
from wgtcsp.datasets import ReadOptions
from wgtcsp.evaluation import ModelOptions, PaperOptions, RunOptions, Settings, reproduce
from wgtcsp.online import (
    CommandStudyOptions,
    DecoderOptions,
    FitOptions,
    PlayOptions,
    PredictOptions,
    StreamOptions,
    collect_donors,
    evaluate_commands,
    fit_model,
    play,
    predict_trials,
    update_model,
)
from wgtcsp.preprocessing import Preprocessing
from wgtcsp.report import write_figure

# Each function's command, and the options that it takes all of, and some of.
FUNCTIONS = {
    evaluate: ("evaluate", [Settings, RunOptions, _studies.PipelineOptions], []),
    reproduce: ("reproduce", [PaperOptions, RunOptions], [Settings]),
    fit_model: ("fit", [FitOptions], []),
    collect_donors: ("fit", [Preprocessing], [FitOptions]),
    update_model: ("fit", [], [FitOptions]),
    evaluate_commands: (
        "evaluate-commands",
        [CommandStudyOptions, Preprocessing, ModelOptions],
        [RunOptions],
    ),
    predict_trials: ("predict", [PredictOptions], []),
    LiveDecoder: ("replay", [DecoderOptions], []),
    LiveDecoder.stream: ("stream", [StreamOptions], []),
    play: ("play", [PlayOptions], []),
    write_figure: ("plot", [_studies.FigureOptions], []),
    benchmark_optimizers: ("benchmark-optimizers", [BenchmarkOptions], [RunOptions]),
    ReadOptions: ("inspect", [ReadOptions], []),
}
# The optional parameters that take a Python object or describe the input, and so have no field.
NOT_OPTIONS = {"data", "classifier", "progress", "sfreq"}

each_function = pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__qualname__)


def declared(function, whole, partial):
    """The declaration of each of the function's options. Those in ``whole`` take precedence."""
    declared = {}
    for options in partial:
        declared |= in_signature(options, function)
    for options in whole:
        declared |= declarations(options)
    return declared


def standard_form(declaration, value):
    if declaration.check is None or (value is None and declaration.default is None):
        return value
    return declaration.check("`name`", value)


def differences_in_signature(function, declared):
    parameters = inspect.signature(function).parameters
    defaults = {name: each.default for name, each in parameters.items() if each.default is not each.empty}
    for name in sorted(defaults.keys() - declared.keys() - NOT_OPTIONS):
        yield f"{name} has no field"
    for name, declaration in declared.items():
        if name not in defaults:
            yield f"{name} is not in the signature"
        elif standard_form(declaration, defaults[name]) != standard_form(declaration, declaration.default):
            yield f"{name} has another default"


def documented(function):
    """The text after the colon of each entry under "Parameters", by name."""
    section = re.search(r"(?ms)^Parameters\n-+\n(.*?)(?:\n\n\S|\Z)", inspect.getdoc(function))[1]
    entries = [line.partition(" : ") for line in section.splitlines() if line and not line.startswith(" ")]
    return {name.strip(" *,"): kind for names, _, kind in entries for name in names.split(", ")}


def differences_in_docstring(function):
    parameters = dict(inspect.signature(function).parameters)
    parameters.pop("self", None)
    entries = documented(function)
    for name in sorted(parameters.keys() ^ entries.keys()):
        yield f"{name} is not documented" if name in parameters else f"{name} is no parameter"
    for name in parameters.keys() & entries.keys():
        # A default in words, such as "all three", is not compared.
        stated = re.search(r'default ([-\d("].*|True|False|None)$', entries[name])
        if stated and ast.literal_eval(stated[1]) != parameters[name].default:
            yield f"{name} has another default"


@each_function
def test_the_signature_has_the_fields_and_their_defaults(function):
    _, whole, partial = FUNCTIONS[function]
    assert list(differences_in_signature(function, declared(function, whole, partial))) == []


@each_function
def test_the_docstring_has_the_parameters_and_their_defaults(function):
    assert list(differences_in_docstring(function)) == []


@each_function
def test_each_option_with_a_help_is_a_flag(function):
    command, whole, partial = FUNCTIONS[function]
    flags = {flag.removeprefix("--").removeprefix("no-") for flag in flags_of(command)}
    options = declared(function, whole, partial)
    expected = {each.flag or name.replace("_", "-") for name, each in options.items() if each.help}
    assert expected - flags == set()
    assert not re.search("SUPPRESS|default: None", help_of(command))


@dataclass(frozen=True, kw_only=True)
class Example(Options):
    size: int = option(2, check=check_count)
    band: tuple = option(None, "in Hz", check=check_band)
    missing: int = option(0)


def drifted(data, *, size=3, band=None, extra=1):
    """Differ from ``Example`` and from this text in every way.

    Parameters
    ----------
    data, gone
        Two at once.
    size : int, default 2
    band : (low, high), optional
    """


def test_the_comparisons_see_a_difference():
    assert list(differences_in_signature(drifted, declarations(Example))) == [
        "extra has no field",
        "size has another default",
        "missing is not in the signature",
    ]
    assert list(differences_in_docstring(drifted)) == [
        "extra is not documented",
        "gone is no parameter",
        "size has another default",
    ]


def test_options_are_checked_and_take_their_standard_form():
    assert from_arguments(Example, {"band": [8, 30], "other": 1}) == Example(size=2, band=(8.0, 30.0))
    assert Example().band is None
    assert list(in_signature(Example, drifted)) == ["size", "band"]
    with pytest.raises(ValueError, match="`size` must be a whole number of at least 1, not None"):
        Example(size=None)


def test_an_overridden_field_keeps_its_check_and_its_help():
    @dataclass(frozen=True, kw_only=True)
    class Derived(Example):
        band: tuple = override(Example, "band", default=(3, 30))

    assert (Derived().band, Example().band, declarations(Derived)["band"].help) == ((3, 30), None, "in Hz")
    with pytest.raises(ValueError, match="`band` takes a low edge"):
        Derived(band=(30, 3))


def test_fit_has_the_classifiers_defaults_and_inspect_those_of_evaluate():
    assert ModelOptions().estimator_options().items() <= WeightedCSPClassifier().get_params().items()
    assert Settings().folds == _data.DEFAULT_FOLDS
    assert Settings().band == Preprocessing().band
