import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from wgtcsp import benchmark_optimizers
from wgtcsp._benchmark._compare import best_by

KEPT = Path(__file__).parent / "kept-v1"  # written by wgtcsp 0.1.0
SMALL = {"methods": "pso", "functions": "sphere", "variants": "plain", "max_evals": 20, "repeats": 1}


def test_all_get_one_budget_and_a_run_does_not_depend_on_its_company_or_on_the_workers():
    common = {"variants": "rotated", "dims": 3, "max_evals": 333, "repeats": 2}
    methods = ("scipy-de", "random", "hide")
    together = benchmark_optimizers(methods, ("step", "noisy-quartic"), jobs=2, **common).runs
    alone = benchmark_optimizers("hide", "noisy-quartic", **common).runs
    assert len(together) == 12 and (together["evaluations"] == 333).all()
    assert (
        together["error"].tolist()[-2:] == pytest.approx(alone["error"].tolist())
        and alone["error"].nunique() == 2
    )


def test_curves_never_use_a_value_before_it_was_paid_for():
    curve = best_by(np.array([5, 10, 15, 20]), np.array([10, 20]), np.array([3.0, 1]))
    np.testing.assert_allclose(curve, [np.nan, 3, 3, 1])


def test_nothing_is_written_without_out(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert str(benchmark_optimizers(**SMALL)).startswith("plain functions")
    assert not list(tmp_path.iterdir())


def test_a_second_run_is_kept_out_of_a_folder_in_use(tmp_path):
    def start_another(line):
        with pytest.raises(OSError, match="in use by another run"):
            benchmark_optimizers(**SMALL, out=tmp_path)
        refused.append(line)

    refused = []
    benchmark_optimizers(**SMALL, out=tmp_path, progress=start_another)
    assert refused == ["[1/1] plain sphere"]


def test_numpys_integers_are_stored(tmp_path):
    benchmark_optimizers(**SMALL, dims=np.int64(3), out=str(tmp_path))
    assert json.loads((tmp_path / "benchmark.json").read_text())["settings"]["dims"] == 3


@pytest.mark.parametrize("wrong", [{"dims": 2.5}, {"seed": None}, {"methods": []}, {"variants": "turned"}])
def test_a_mistake_names_the_argument(wrong):
    with pytest.raises(ValueError, match=f"^`{next(iter(wrong))}` "):
        benchmark_optimizers(**SMALL | wrong)


def test_the_settings_of_a_version_1_benchmark_give_its_tables_again(tmp_path):
    manifest = json.loads((KEPT / "benchmark.json").read_text())
    benchmark_optimizers(**manifest["settings"], out=tmp_path)
    assert json.loads((tmp_path / "benchmark.json").read_text()) | {"versions": None} == manifest | {
        "versions": None
    }
    for name in ("runs", "curves", "summary", "ranks", "wilcoxon"):
        old, new = (pd.read_csv(folder / f"{name}.csv") for folder in (KEPT, tmp_path))
        assert list(new) == list(old)
        pd.testing.assert_frame_equal(*(each.drop(columns="seconds", errors="ignore") for each in (new, old)))


def test_a_version_1_benchmark_is_not_overwritten_unasked(tmp_path):
    out = shutil.copytree(KEPT, tmp_path / "kept")
    with pytest.raises(ValueError, match="`overwrite=True`"):
        benchmark_optimizers(**SMALL, out=out)
    assert all((out / path.name).read_bytes() == path.read_bytes() for path in KEPT.iterdir())
