import json
import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import wgtcsp
from tests.evaluation.helpers import contents, evaluate, fake_subjects
from wgtcsp.evaluation import load_results, to_moabb
from wgtcsp.evaluation._cache import FORMAT_VERSION, read_cache, write_cached

VERSION_1 = Path(__file__).parent / "results-v1"
DATA = VERSION_1.with_name("synthetic.npz")  # what the v1-resumable and v2 folders were made from


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(VERSION_1, tmp_path / "results"))


def test_results_read_back_exactly_whatever_the_names(tmp_path):
    names = ["007", "=1+1", "../NA"]
    subjects = [
        s.but(name=name) for s, name in zip(fake_subjects(classes=("=1+1", "<b>")), names, strict=True)
    ]
    made = evaluate(subjects, ["wcsp-lda", "raw-lda"], folds=2, calibration=(6,), out=tmp_path)
    read = load_results(tmp_path)
    for table in ("scores", "predictions", "learning_curve"):
        pd.testing.assert_frame_equal(getattr(read, table), getattr(made, table), check_exact=True)
    assert read.settings == made.settings
    assert list(read.diagnostics) == [(name, "wcsp-lda") for name in names]
    for key, diagnostics in made.diagnostics.items():
        np.testing.assert_equal(vars(read.diagnostics[key]), vars(diagnostics))


def test_version_1_stays_readable():
    results = load_results(VERSION_1)
    assert results.scores["subject"].tolist() == ["S1", "S1"]
    assert results.settings["band"] == [8, 30]
    assert results.learning_curve["calibration"].tolist() == [4, 4]
    assert results.diagnostics["S1", "wcsp-lda"].trial_weights.mean() == pytest.approx(1)
    assert results.failures == [("S2", "", "S2.edf is truncated.")]


@pytest.mark.filterwarnings("error:.*lost files")
@pytest.mark.parametrize("version", ["v1-resumable", "v2", "v3"])
def test_each_version_opens_whole_and_gives_a_report(version, tmp_path):
    stored = VERSION_1.with_name(f"results-{version}")
    results = load_results(stored)
    for name in ("summary", "scores"):
        expected = pd.read_csv(stored / f"{name}.csv")
        pd.testing.assert_frame_equal(getattr(results, name)[expected.columns], expected)
    assert results.audit.empty == version.startswith("v1")
    assert results.erd.empty == results.regions.empty == (version != "v3")
    assert results.weights["weight"].mean() == pytest.approx(1)
    assert f"{100 * results.summary['accuracy'][0]:.1f}" in wgtcsp.write_report(results, tmp_path).read_text(
        "utf-8"
    )


def test_a_folder_of_the_current_version_is_kept():
    manifest = VERSION_1.with_name(f"results-v{FORMAT_VERSION}") / "run.json"
    assert json.loads(manifest.read_text())["format"] == FORMAT_VERSION


def test_the_command_that_made_an_earlier_folder_shows_it_and_leaves_it_alone(tmp_path):
    stored = VERSION_1.with_name("results-v1-resumable")
    out = Path(shutil.copytree(stored, tmp_path / "results"))
    rerun = partial(wgtcsp.evaluate, DATA, split="chronological", out=out)
    with pytest.warns(UserWarning, match="not audited"):
        pd.testing.assert_frame_equal(rerun(["wcsp-lda"]).scores, load_results(stored).scores)
    with pytest.raises(ValueError, match="was begun with wgtcsp"):
        rerun(["wcsp-lda", "raw-lda"])
    assert contents(out) == contents(stored)


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_an_earlier_folder_that_lost_its_cache_says_what_is_missing(version, tmp_path):
    stored = VERSION_1.with_name(f"results-{version}")
    shutil.copytree(stored, tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("parts"))
    with pytest.warns(UserWarning, match=r"lost files in parts/.*\(wcsp-lda\).*weights"):
        pd.testing.assert_frame_equal(load_results(tmp_path).scores, load_results(stored).scores)


def test_an_earlier_folder_says_what_it_lacks_and_its_methods_say_what_the_cache_knows():
    results = load_results(VERSION_1.with_name("results-v2"))
    assert results.recordings == {}
    assert "from 0 to 1 s" in results.methods()
    assert f"{results.diagnostics['synthetic', 'wcsp-lda'].sfreq:g} Hz" in results.methods()
    with pytest.raises(ValueError, match="stored by an earlier release"):
        results.to_latex("erd")


def test_an_earlier_folder_of_a_moabb_dataset_is_given_its_code(folder):
    manifest = json.loads((folder / "run.json").read_text())
    manifest["settings"]["data"] = "moabb:PhysionetMI"
    (folder / "run.json").write_text(json.dumps(manifest))
    assert set(to_moabb(folder)["dataset"]) == {"PhysionetMotorImagery"}


@pytest.mark.parametrize("version", ["v1", "v2", "v3"])
def test_a_table_of_any_version_that_was_cut_short_is_refused(version, tmp_path):
    shutil.copytree(VERSION_1.with_name(f"results-{version}"), tmp_path, dirs_exist_ok=True)
    path = tmp_path / "predictions.csv"
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:-1]))
    with pytest.raises(ValueError, match=r"predictions\.csv is missing, cut short or edited"):
        load_results(tmp_path)


@pytest.mark.parametrize("version", ["v1", "v2", "v3"])
def test_overwriting_a_released_folder_keeps_all_but_its_cache(version, tmp_path):
    shutil.copytree(VERSION_1.with_name(f"results-{version}"), tmp_path, dirs_exist_ok=True)
    added = ["notes.txt", "parts/mine.npz", "figures/mine.svg", "edited/methods-1.md", "earlier/a/scores.csv"]
    for name in [*added, "summary.csv", "report.html", "latex/summary.tex"]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"my {name}")
    before = {name: text for name, text in contents(tmp_path).items() if not name.startswith("parts/part-")}
    with pytest.warns(UserWarning, match="Moved to .*replaced-1"):
        made = evaluate(fake_subjects(1), ["raw-lda"], folds=2, out=tmp_path, overwrite=True)
    after = contents(tmp_path)
    assert {name: after[name if name in added else f"replaced-1/{name}"] for name in before} == before
    assert not after.keys() & {"report.html", "latex/summary.tex", "learning_curve.csv"}
    pd.testing.assert_frame_equal(load_results(tmp_path).scores, made.scores)


def test_a_newer_format_is_refused(folder):
    (cached,) = read_cache(folder)
    write_cached(replace(cached, format=99), folder)
    with pytest.raises(ValueError, match=r"npz has results format 99.*upgrade"):
        load_results(folder)
    (folder / "run.json").write_text(json.dumps({"format": 99}))
    with pytest.raises(ValueError, match=r"json has results format 99.*upgrade"):
        load_results(folder)


@pytest.mark.parametrize("pattern", ["run.json", "parts/*"])
@pytest.mark.parametrize("fraction", [0, 0.5])
def test_a_truncated_file_is_named(folder, pattern, fraction):
    (path,) = folder.glob(pattern)
    path.write_bytes(path.read_bytes()[: int(fraction * path.stat().st_size)])
    with pytest.raises(ValueError, match=f"{path.name} is damaged"):
        load_results(folder)


def test_a_folder_without_a_run_is_refused(tmp_path):
    with pytest.raises(ValueError, match="holds no finished run"):
        to_moabb(tmp_path)


@pytest.mark.filterwarnings("ignore:The set_(under|over) function:PendingDeprecationWarning")  # in MOABB
@pytest.mark.filterwarnings("ignore:The palette list has more values")  # MOABB's, in seaborn
def test_moabbs_statistics_and_plots_take_our_results(tmp_path):
    from moabb.analysis import meta_analysis, plotting

    results = evaluate(fake_subjects(5, effect=1.2), ["raw-lda", "ts-lr"], folds=2, out=tmp_path)
    frame = to_moabb(tmp_path, metric="roc_auc")
    means = results.scores.groupby(["subject", "pipeline"])["roc_auc"].mean()
    assert frame["score"].tolist() == means.tolist()
    constant = frame[["dataset", "samples", "samples_test", "n_classes", "channels"]].drop_duplicates()
    assert constant.to_numpy().tolist() == [["Epochs", 12, 24, 2, 6]]

    statistics = meta_analysis.compute_dataset_statistics(frame)
    differences = means.unstack().eval("`ts-lr` - `raw-lda`")
    effect = statistics.set_index(["pipe1", "pipe2"]).loc[("ts-lr", "raw-lda"), "smd"]
    assert effect == pytest.approx(differences.mean() / differences.std())
    figures = [
        plotting.score_plot(frame, chance_level="auto")[0],
        plotting.paired_plot(frame, "ts-lr", "raw-lda"),
        plotting.meta_analysis_plot(statistics, "ts-lr", "raw-lda"),
        plotting.summary_plot(*meta_analysis.find_significant_differences(statistics)),
    ]
    assert all(figure.axes[0].has_data() for figure in figures)
    plt.close("all")
