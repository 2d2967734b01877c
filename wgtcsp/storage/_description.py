"""A model in a few lines."""

from collections.abc import Iterator
from typing import Any

from wgtcsp.preprocessing import AmplitudeLimit, ChebyshevBandpass, EOGRegression, Notch, Rereference
from wgtcsp.spatial import Donors
from wgtcsp.storage._calibration import Calibration, as_lines
from wgtcsp.storage._steps import input_channels, input_rate, reference_name, steps_of


def describe_model(model: Any) -> str:
    """Say what a model takes and gives: its band, window, channels and classes, and its verdict.

    Parameters
    ----------
    model : estimator, Pipeline or Donors

    Returns
    -------
    str
        A line for each fact. What the model does not record is said to be unknown.

    See Also
    --------
    load_model
    """
    calibration = getattr(model, "calibration_", None)
    if isinstance(model, Donors):
        facts = [("Donors", ", ".join(model.names)), *(_recorded(calibration) if calibration else ())]
    else:
        reading = _recorded(calibration) if calibration else _from_steps(model)
        facts = [("Model", " > ".join(type(step).__name__ for step in steps_of(model))), *reading]
        facts += [*_cleaning(model), *_fitted(model), *(_control(calibration) if calibration else ())]
    return as_lines(facts)


def _cleaning(model: Any) -> Iterator[tuple[str, str]]:
    for step in steps_of(model):
        if isinstance(step, EOGRegression):
            yield "Cleaning", "the EOG is regressed out"
        elif isinstance(step, Rereference):
            yield "Cleaning", f"reference: {reference_name(step)}"
        elif isinstance(step, AmplitudeLimit):
            yield "Cleaning", f"trials over {step.microvolts:g} microvolts are rejected"


def _control(calibration: Calibration) -> Iterator[tuple[str, str]]:
    if rule := calibration.rule:
        yield (
            "Rule",
            f"a command needs log odds of {rule.threshold:.2f} against rest for {rule.dwell:g} s, "
            f"set for a rate of {rule.false_per_minute:g} false a minute",
        )
    if calibration.verdict:
        yield from calibration.verdict.facts()
    else:
        yield "Commands", "none: the model is from an earlier version, and commands need a new fit"


def _recorded(calibration: Calibration) -> Iterator[tuple[str, str]]:
    yield "Band", _band(*calibration.band, calibration.causal) if calibration.band else "not filtered"
    if calibration.notch:
        yield "Notch", f"{calibration.notch:g} Hz"
    yield "Window", "{:g} to {:g} s after the event".format(*calibration.window)
    if calibration.events:
        yield "Events", ", ".join(f"{event}={label}" for event, label in calibration.events.items())


def _from_steps(model: Any) -> Iterator[tuple[str, str]]:
    steps = steps_of(model)
    bands = [_band(step.low, step.high, step.causal) for step in steps if isinstance(step, ChebyshevBandpass)]
    yield "Band", "; ".join(bands) or "unknown: the model holds no band-pass"
    yield from (("Notch", f"{step.freq:g} Hz") for step in steps if isinstance(step, Notch))
    yield "Window", "unknown: the model was fitted on trials, not on recordings"


def _fitted(model: Any) -> Iterator[tuple[str, str]]:
    steps = steps_of(model)
    if not steps or not hasattr(steps[0], "n_features_in_"):
        yield "State", "not fitted"
        return
    rate, names = input_rate(model), input_channels(model)
    yield "Rate", f"{rate:g} Hz" if rate else "unknown"
    yield "Channels", f"{steps[0].n_features_in_} ({', '.join(names or ['no names'])})"
    if hasattr(steps[-1], "classes_"):
        yield "Classes", ", ".join(map(str, steps[-1].classes_))


def _band(low: float, high: float, causal: bool) -> str:
    return f"{low:g}-{high:g} Hz, {'causal' if causal else 'zero-phase'}"
