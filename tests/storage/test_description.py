import pytest
from sklearn.pipeline import make_pipeline

from tests.storage.examples import KEPT, trials
from wgtcsp.preprocessing import Decimate
from wgtcsp.spatial import WeightedCSPClassifier
from wgtcsp.storage import describe_model, is_model_file, load_model


def facts(model):
    return {
        name: text.strip()
        for name, text in (line.split(":", 1) for line in describe_model(model).splitlines())
    }


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("command", {"Band": "8-30 Hz, zero-phase", "Window": "0 to 0.99", "Classes": "left, right"}),
        ("live", {"Band": "8-30 Hz, causal", "Window": "unknown", "Channels": "4 (C3, C4, Cz, Pz)"}),
        ("devlaminck", {"Band": "unknown", "Rate": "unknown", "Channels": "4 (no names)"}),
        ("donors", {"Donors": "a, b"}),
        ("initializers", {"State": "not fitted"}),
    ],
)
def test_a_model_says_what_it_knows_and_what_it_does_not(name, expected):
    path = KEPT / "v1" / f"{name}.wgtcsp"
    assert is_model_file(str(path))
    found = facts(load_model(path))
    assert {key: found[key][: len(start)] for key, start in expected.items()} == expected


def test_the_rate_is_the_one_before_decimation():
    model = make_pipeline(Decimate(2), WeightedCSPClassifier(2, sfreq=64)).fit(*trials(0))
    assert facts(model)["Rate"] == "128 Hz"
