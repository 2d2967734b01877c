import pytest

from tests.online.helpers import recording, session
from wgtcsp.online import fit_model
from wgtcsp.spatial import WeightedCSPClassifier


@pytest.fixture(scope="session")
def causal_model():
    """Its window has 256 samples, and it gives no commands."""
    reading = {"events": {"T1": "left", "T2": "right"}, "window": (0.5, 2.49)}
    return fit_model(recording(1), WeightedCSPClassifier(2), notch=50, audit=False, **reading)


@pytest.fixture(scope="session")
def commanding_model():
    return fit_model([session(1), session(2)], events="left,right", window=(0.5, 2.49), audit=False)
