import json
from xml.etree import ElementTree

import pandas as pd
import pytest

from wgtcsp.cli import main


def benchmark(out, *options):
    small = "--methods jade,random,bas --functions sphere,ackley --dims 3 --max-evals 900 --repeats 2"
    return main(
        ["benchmark-optimizers", *small.split(), "--variants", "shifted", "--out", str(out), *options]
    )


def test_prints_a_ranking_and_writes_tables_and_plots(tmp_path, capsys):
    assert benchmark(tmp_path) == 0
    assert "shifted functions" in capsys.readouterr().out
    assert len(pd.read_csv(tmp_path / "runs.csv")) == 12
    assert pd.read_csv(tmp_path / "ranks.csv")["method"].iloc[-1] == "random"
    manifest = json.loads((tmp_path / "benchmark.json").read_text())
    assert (manifest["format"], manifest["settings"]["max_evals"]) == (1, 900)
    labels = set(ElementTree.parse(tmp_path / "convergence-shifted.svg").getroot().itertext())
    assert {"sphere", "ackley", "jade", "bas"} <= labels
    assert not any("$" in label for label in labels)  # no raw TeX on the log axes


def test_the_manifest_names_the_outside_packages_that_ran(tmp_path):
    assert benchmark(tmp_path, "--methods=cma-es", "--functions=cec2017-f1", "--dims=10") == 0
    assert {"cma", "minionpy"} <= set(json.loads((tmp_path / "benchmark.json").read_text())["versions"])


def test_replaces_results_only_when_asked_and_leaves_none_stale(tmp_path, capsys):
    for name in ("runs.csv", "convergence-plain.svg", "notes.txt"):
        (tmp_path / name).write_text("old")
    assert benchmark(tmp_path) == 2
    assert "--overwrite" in capsys.readouterr().err and (tmp_path / "runs.csv").read_text() == "old"
    smallest = "--overwrite --methods pso --functions step --repeats 1 --max-evals 1"
    assert benchmark(tmp_path, *smallest.split()) == 0
    assert [path.name for path in tmp_path.iterdir() if path.read_text() == "old"] == ["notes.txt"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--methods annealing", "choose from ohm-pso"),
        ("--functions cube", "choose from sphere"),
        ("--variants ,", "--variants is empty"),
        ("--dims 1", "--dims must be at least 2"),
        ("--dims 999999", "--dims must be at most"),
        ("--repeats 0", "--repeats"),
        ("--seed -1", "--seed"),
        ("--jobs 0", "--jobs"),
        ("--functions cec2017", "--dims 10, 30"),
    ],
)
def test_a_mistake_is_one_line_and_leaves_nothing(tmp_path, capsys, options, message):
    assert benchmark(tmp_path / "out", *options.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and not (tmp_path / "out").exists()
