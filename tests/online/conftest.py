import pytest

from tests.online.helpers import recording, saved
from wgtcsp.online import fit_model
from wgtcsp.spatial import WeightedCSPClassifier


@pytest.fixture(scope="session")
def first_day(tmp_path_factory):
    return saved(recording(1), tmp_path_factory.mktemp("online") / "S1")


@pytest.fixture(scope="session")
def causal_model(first_day):
    """Its window has 256 samples."""
    reading = {"events": {"T1": "left", "T2": "right"}, "window": (0.5, 2.49)}
    return fit_model(first_day, WeightedCSPClassifier(2), notch=50, causal=True, **reading)
