"""Files that earlier releases wrote must go on loading."""

import numpy as np
import pytest

from tests.storage.examples import KEPT, example, trials, write_examples
from wgtcsp.optimize._methods import resolve
from wgtcsp.spatial import WeightedCSPClassifier
from wgtcsp.storage import load_model, save_model
from wgtcsp.storage._archive import FORMAT_VERSION, read_archive
from wgtcsp.storage._classes import ESTIMATORS, MIGRATIONS, OPTIMIZERS

VERSIONS = range(1, FORMAT_VERSION + 1)
OURS = {"Donors", *(cls.__name__ for cls in (*ESTIMATORS, *OPTIMIZERS))}


@pytest.mark.parametrize("version", VERSIONS)
def test_kept_files_give_the_answers_they_gave_when_written(version):
    folder = KEPT / f"v{version}"
    expected = dict(np.load(folder / "expected.npz"))
    names = [key.removesuffix("-labels") for key in expected if key.endswith("-labels")]
    assert len(names) >= 6
    for name in names:
        model = load_model(folder / f"{name}.wgtcsp")
        np.testing.assert_array_equal(model.predict(expected["X"]), expected[f"{name}-labels"])
        np.testing.assert_allclose(
            model.decision_function(expected["X"]), expected[f"{name}-scores"], atol=1e-4
        )


@pytest.mark.parametrize("version", VERSIONS)
def test_kept_donors_still_teach_a_new_subject(version):
    donors = load_model(KEPT / f"v{version}" / "donors.wgtcsp")
    X, y = trials(4, n_trials=20)
    assert list(donors.names) == ["a", "b"]
    kept, fresh = (WeightedCSPClassifier(2, donors=each).fit(X) for each in (donors, example("donors")))
    # Version 1 kept two bands' covariances, and so has no narrow bands or stretches to teach.
    least = 0.9 if version == 1 else 0.999
    assert np.corrcoef(kept.decision_function(X), fresh.decision_function(X))[0, 1] > least
    assert kept.score(X, y) >= 0.9


@pytest.mark.parametrize("version", VERSIONS)
def test_kept_initializers_can_still_be_built(version):
    steps = load_model(KEPT / f"v{version}" / "initializers.wgtcsp")
    assert len({type(resolve(step.initializer)) for step in steps}) == len(steps) > 10


def layout(node, arrays, path=""):
    """The names, kinds and ranks of what our classes store. scikit-learn's change with its version."""
    if isinstance(node, list):
        return {entry for item in node for entry in layout(item, arrays, f"{path}[]")}
    if not isinstance(node, dict):
        return {f"{path}: {type(node).__name__}"} if path.split(".")[0] in {*OURS, "calibration"} else set()
    if node["type"] == "object":
        fields = (node["params"] | node["state"]).items()
        return {entry for key, item in fields for entry in layout(item, arrays, f"{node['class']}.{key}")}
    if node["type"] == "dict":
        return {entry for key, item in node["items"] for entry in layout(item, arrays, f"{path}.{key}")}
    if "index" in node:
        array = arrays[node["index"]]
        return layout(None, arrays, f"{path} {array.dtype.kind}{array.ndim}")
    return layout(node.get("items"), arrays, path)


def folder_layout(folder):
    entries = set()
    for manifest, arrays in map(read_archive, folder.glob("*.wgtcsp")):
        entries |= layout(manifest["model"], arrays) | layout(manifest["calibration"], arrays, "calibration")
    return entries


def test_what_is_stored_changes_only_with_the_format_version(tmp_path):
    write_examples(tmp_path)
    now = folder_layout(tmp_path)
    assert {entry.split(".")[0] for entry in now} >= OURS
    assert now == folder_layout(KEPT / f"v{FORMAT_VERSION}"), (
        "Saved models would break. Raise FORMAT_VERSION, add to MIGRATIONS, and run "
        "'python -m tests.storage.examples'; see CONTRIBUTING.md."
    )
    assert sorted(MIGRATIONS) == list(VERSIONS)[:-1]


@pytest.mark.parametrize(
    "path", sorted(KEPT.glob("v[12]/*.wgtcsp")), ids=lambda path: "-".join(path.parts[-2:])
)
def test_an_old_file_saved_again_is_current_and_has_lost_nothing(path, tmp_path):
    old = load_model(path)
    save_model(old, tmp_path / "again")
    new = load_model(tmp_path / "again")
    assert read_archive(tmp_path / "again")[0]["version"] == FORMAT_VERSION
    assert repr(new) == repr(old)
    assert getattr(new, "calibration_", None) == getattr(old, "calibration_", None)
    assert hasattr(new, "calibration_") == (path.stem == "command")
    if hasattr(old, "classes_"):
        X = trials(3)[0]
        np.testing.assert_allclose(new.decision_function(X), old.decision_function(X), atol=1e-9)
